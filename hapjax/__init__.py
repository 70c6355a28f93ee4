"""Haplotype models in JAX.

Names load on first use, so that the command line starts without importing JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.core.limits import limits
from hapjax.core.version import VERSION

if TYPE_CHECKING:
    from hapjax import ancestry, ls, mpsc, probhap, surface, vmm
    from hapjax.core.likelihoods import Likelihoods
    from hapjax.imputation.arrays import impute
    from hapjax.panel.core import Panel
    from hapjax.panel.pbwt import PBWT
    from hapjax.probhap.fragments import Fragments
    from hapjax.study.panels import read_panel, read_pbwt
    from hapjax.workflows.impute.run import impute_files
    from hapjax.workflows.index import write_index

__version__ = VERSION

__all__ = [
    "MISSING",
    "PBWT",
    "Fragments",
    "InputError",
    "Likelihoods",
    "Panel",
    "ancestry",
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
    "Fragments": "probhap.fragments",
    "Likelihoods": "core.likelihoods",
    "PBWT": "panel.pbwt",
    "Panel": "panel.core",
    "impute": "imputation.arrays",
    "impute_files": "workflows.impute.run",
    "read_pbwt": "study.panels",
    "read_panel": "study.panels",
    "write_index": "workflows.index",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"hapjax.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"hapjax.{name}")
    raise AttributeError(f"module 'hapjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
