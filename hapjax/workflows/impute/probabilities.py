"""Impute every target haplotype in one window, and keep the probabilities on disk."""

from collections.abc import Callable

import numpy as np

from hapjax.core import devices, resources
from hapjax.core.alleles import ABSENT, MISSING
from hapjax.imputation.arrays import keep_observed
from hapjax.imputation.window import LANES, SCALE, Window
from hapjax.io.spool import Spool
from hapjax.study.contigs import MatchedContig
from hapjax.study.exclusions import find_exclusions
from hapjax.study.report import progress
from hapjax.study.targets import haploid_calls
from hapjax.study.windows import Span, WindowModel

NO_HAPLOTYPE = SCALE + 1
"""In place of a probability: the second haplotype of a haploid call."""

Engine = Callable[[np.ndarray], np.ndarray]
"""From (n, typed sites) haplotypes to (n, rows) probabilities."""


class Probabilities:
    """A window's (rows, haplotypes) probabilities, stored `LANES` haplotypes at a time."""

    def __init__(self, n_rows: int) -> None:
        self._spool, self._n_rows, self._n_haplotypes = Spool((LANES,), np.uint16), n_rows, 0

    def append(self, values: np.ndarray) -> None:
        """(haplotypes, rows). Only the last call may have less than whole batches."""
        for start in range(0, len(values), LANES):
            table = np.zeros((self._n_rows, LANES), np.uint16)
            table[:, : len(values) - start] = values[start : start + LANES].T
            self._spool.append(table)
        self._n_haplotypes += len(values)

    def read(self, start: int, stop: int) -> np.ndarray:
        firsts = range(0, self._spool.n_rows, self._n_rows)
        parts = [self._spool.run(first + start, first + stop) for first in firsts]
        return np.hstack(parts)[:, : self._n_haplotypes]

    def close(self) -> None:
        self._spool.close()


def _batch_size(window: Window) -> int:
    """Samples to impute at once: enough for every thread, if memory allows."""
    sample_bytes = 16 * window.n_rows + 32 * len(window.typed)
    enough = 4 * resources.threads() * devices.count()
    n_tiles = max(1, min(enough, resources.memory() // (LANES * sample_bytes)))
    return n_tiles * LANES // 2


def _nearest_typed(window: Window) -> np.ndarray:
    """For each row, the nearest typed site."""
    middles = (window.typed[:-1] + window.typed[1:]) / 2
    return np.searchsorted(middles, window.site)


def _impute_batch(
    window: Window, engine: Engine, calls: np.ndarray, ploidy: np.ndarray
) -> np.ndarray:
    """(haplotypes, rows) probabilities from (typed sites, samples, 2) calls."""
    queries = np.where(calls == ABSENT, np.int8(MISSING), calls).reshape(len(calls), -1).T
    values = engine(queries)
    keep_observed(window, queries, values)
    if calls.min() == ABSENT:
        is_haploid = haploid_calls(calls, ploidy).T[:, _nearest_typed(window)]
        values[1::2][is_haploid] = NO_HAPLOTYPE
    return values


def _excluded_rows(model: WindowModel) -> list[list[int]]:
    """Pairs of a typed site's row and an untyped one's, whose alleles exclude each other.

    The panel has such pairs where it splits a multi-allelic site into several records.
    """
    is_typed = np.isin(np.arange(model.core.start, model.core.stop), model.window.typed)
    beside_typed = np.flatnonzero(np.isin(model.sites.positions, model.sites.positions[is_typed]))
    first_rows = model.window.first_row[model.core][beside_typed]
    sites, is_typed, pairs = model.sites.take(beside_typed), is_typed[beside_typed], []
    for first, second, clashes in find_exclusions(sites, slice(0, len(sites))):
        if is_typed[first] != is_typed[second]:
            rows = first_rows[[first, second]] + np.argwhere(clashes) - 1
            pairs += (rows if is_typed[first] else rows[:, ::-1]).tolist()
    return pairs


def impute_window(
    matched: MatchedContig, span: Span, model: WindowModel, engine: Engine, into: Probabilities
) -> None:
    ploidy, size = matched.call_store.ploidy, _batch_size(model.window)
    excluded = _excluded_rows(model)
    label = f"Imputing {matched.name}:{model.sites.positions[0]:,}"
    with progress(label, "samples", len(ploidy)) as bar:
        for start in range(0, len(ploidy), size):
            samples = slice(start, start + size)
            calls = matched.calls(span.typed, samples).alleles
            values = _impute_batch(model.window, engine, calls, ploidy[samples])
            for typed, untyped in excluded:
                values[values[:, typed] == SCALE, untyped] = 0
            into.append(values[:, model.rows])
            bar.update(calls.shape[1])
