"""Haplotype models in JAX.

Names load on first use, so that the command line starts without importing JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hapjax.alleles import MISSING
from hapjax.errors import InputError
from hapjax.resources import limits

if TYPE_CHECKING:
    from hapjax import ls, mpsc, probhap, surface, vmm
    from hapjax.fragments import Fragments
    from hapjax.imputation.arrays import impute
    from hapjax.panel.core import Panel
    from hapjax.panel.pbwt import PBWT
    from hapjax.tasks.imputation import impute_files
    from hapjax.tasks.panels import read_panel, read_pbwt, write_index

__version__ = "0.1.0"

__all__ = [
    "MISSING",
    "PBWT",
    "Fragments",
    "InputError",
    "Panel",
    "impute",
    "impute_files",
    "limits",
    "ls",
    "mpsc",
    "probhap",
    "read_panel",
    "read_pbwt",
    "surface",
    "vmm",
    "write_index",
]

_HOMES = {
    "Fragments": "fragments",
    "PBWT": "panel.pbwt",
    "Panel": "panel.core",
    "impute": "imputation.arrays",
    "impute_files": "tasks.imputation",
    "read_pbwt": "tasks.panels",
    "read_panel": "tasks.panels",
    "write_index": "tasks.panels",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"hapjax.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"hapjax.{name}")
    raise AttributeError(f"module 'hapjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
