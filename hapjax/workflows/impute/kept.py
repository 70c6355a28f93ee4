"""Keep what depends only on the panel and the array, for later batches of targets.

A file's name is a digest of all that its content follows from, so none is ever out of date.
"""

import contextlib
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hapjax.core import keeping, schedules
from hapjax.core.errors import InputError
from hapjax.imputation.calibration import IDENTITY, Calibration
from hapjax.imputation.sampled import SampledModel
from hapjax.imputation.tuning import Tuning, tune
from hapjax.imputation.window import CopyingModel, Window
from hapjax.io.streams import PathLike
from hapjax.study.report import log

_SIGNS_OF_DAMAGE = OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile


def as_arrays(tuning: Tuning) -> dict[str, np.ndarray]:
    tables = {} if tuning.calibration is IDENTITY else tuning.calibration._asdict()
    return {"rates": tuning.rates, **tables}


def as_tuning(arrays: Mapping[str, np.ndarray]) -> Tuning:
    ne, mismatch = arrays["rates"].tolist()
    has_tables = "values" in arrays
    return Tuning(
        ne, mismatch, Calibration(arrays["counts"], arrays["values"]) if has_tables else IDENTITY
    )


def _name(kind: str, window: Window, *facts: object) -> str:
    alleles, bounds, classes = window.blocks
    panel = alleles, *bounds, *classes, window.n_alleles, window.typed
    return f"{kind}-{keeping.digest(keeping.code(), *panel, *facts)}{keeping.SUFFIX}"


class Shelf:
    """Tunings go to `folder`, or else to the user's cache. PBWTs go only to `folder`: they are
    large, and hold the panel's genotypes."""

    def __init__(self, folder: PathLike | None) -> None:
        self._folder = None if folder is None else Path(folder)
        if self._folder is not None:
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"--keep needs a folder, not {folder}: {error.strerror}") from None

    def _save(self, path: Path, arrays: Mapping[str, np.ndarray]) -> None:
        try:
            with keeping.writing(path) as stream:
                np.savez(stream, allow_pickle=False, **arrays)
        except OSError as error:
            if self._folder is not None:
                log.warning("cannot keep a result in %s: %s", self._folder, error.strerror)

    def tuning(self, window: CopyingModel, seed: int, given: Tuning | None) -> tuple[Tuning, bool]:
        """`tune`, and whether an earlier run did the work."""
        if (folder := self._folder or keeping.cache) is None:
            return tune(window, seed=seed, fixed=given), False
        facts = type(window).__name__, schedules.current(), seed, given and given.rates
        path = folder / _name("tuning", window, window.centimorgans, *facts)
        with contextlib.suppress(*_SIGNS_OF_DAMAGE), np.load(path) as arrays:
            return as_tuning(arrays), True
        self.give_orders(window)
        tuning = tune(window, seed=seed, fixed=given)
        self._save(path, as_arrays(tuning))
        return tuning, False

    def give_orders(self, window: Window) -> None:
        """Give a window the PBWT of its typed sites, if it needs one and they are being kept."""
        if self._folder is None or not isinstance(window, SampledModel) or window.has_orders:
            return
        path = self._folder / _name("pbwt", window)
        with contextlib.suppress(*_SIGNS_OF_DAMAGE), np.load(path) as arrays:
            window.adopt_orders(arrays["bits"], arrays["prefix"])
        if not window.has_orders:
            self._save(path, window.orders._asdict())
