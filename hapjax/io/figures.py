"""Save pictures as safely as other output."""

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from hapjax.core.errors import InputError
from hapjax.io import output
from hapjax.io.streams import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")


def _format(path: PathLike) -> str:
    return Path(path).suffix.lower().lstrip(".")


def check(path: PathLike | None) -> None:
    """Refuse, before any work, a picture that could not be made."""
    if path is None:
        return
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("--plot needs matplotlib: install hapjax with its 'plot' extra")
    if _format(path) not in _FORMATS:
        raise InputError(f"--plot {path}: the name must end in .png, .pdf, .svg or .jpg")


def save(path: PathLike | None, draw: Callable[[], "Figure"]) -> None:
    if path is not None:
        with output.aside(path) as partial:
            draw().savefig(partial, format=_format(path), dpi=130)
