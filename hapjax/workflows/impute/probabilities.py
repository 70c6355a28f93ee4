"""Impute every target haplotype in one window, and keep the probabilities on disk."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hapjax.core import devices, resources, schedules, tiles
from hapjax.core.alleles import ABSENT, MISSING
from hapjax.imputation.arrays import keep_observed
from hapjax.imputation.window import LANES, SCALE, Window
from hapjax.io.spool import Spool
from hapjax.phasing.doubts import N_PHASINGS
from hapjax.study.call_stores import haploid_calls
from hapjax.study.contigs import MatchedContig
from hapjax.study.exclusions import find_exclusions
from hapjax.study.report import progress
from hapjax.study.windows import Span, WindowModel

NO_HAPLOTYPE = SCALE + 1
"""In place of a probability: the second haplotype of a haploid call."""

Engine = Callable[[np.ndarray], np.ndarray]
"""From (n, typed sites) haplotypes to (n, rows) probabilities."""

_GROUP = LANES // 2
_ROWS_A_MARK = 64
_SAMPLES_A_READ = 16 * _GROUP


class Probabilities:
    """A window's (rows, haplotypes) probabilities. Only calls that are not 0 and 0 are stored.

    For each group of samples, the spool has the cell and the two values of such calls, row by row.
    """

    def __init__(self, n_rows: int) -> None:
        self._spool, self._n_haplotypes = Spool((2,), np.uint32), 0
        self._marked_cells = np.arange(0, n_rows + _ROWS_A_MARK, _ROWS_A_MARK) * _GROUP
        self._marks: list[np.ndarray] = []

    def append(self, values: np.ndarray) -> None:
        """(haplotypes, rows). Only the last call may have other than a multiple of `LANES`."""
        for start in range(0, len(values), LANES):
            group = values[start : start + LANES].T
            group = np.pad(group, [(0, 0), (0, n)]) if (n := LANES - group.shape[1]) else group
            calls = np.ascontiguousarray(group, np.uint16).view(np.uint32).ravel()
            cells = np.flatnonzero(calls != 0)
            self._marks.append(self._spool.n_rows + np.searchsorted(cells, self._marked_cells))
            self._spool.append(np.stack([cells.astype(np.uint32), calls.take(cells)], axis=1))
        self._n_haplotypes += len(values)

    def read(self, start: int, stop: int) -> np.ndarray:
        first, last = start // _ROWS_A_MARK, -(-stop // _ROWS_A_MARK)
        runs = [self._spool.run(marks[first], marks[last]) for marks in self._marks]
        cells, calls = np.concatenate(runs).T
        row, column = np.divmod(cells - np.uint32(self._marked_cells[first]), np.uint32(_GROUP))
        table = np.zeros(((last - first) * _ROWS_A_MARK, len(runs) * _GROUP), np.uint32)
        firsts = np.repeat(np.arange(len(runs)) * _GROUP, list(map(len, runs)))
        table.ravel()[row * np.intp(table.shape[1]) + column + firsts] = calls
        rows = slice(start - first * _ROWS_A_MARK, stop - first * _ROWS_A_MARK)
        return table.view(np.uint16)[rows, : self._n_haplotypes]

    def close(self) -> None:
        self._spool.close()


def has_spare_thread() -> bool:
    """Whether the host may work beside a kernel."""
    return resources.threads() > 1 or schedules.on_gpu()


def _batching(window: Window, lane_bytes: int | None) -> tuple[int, int]:
    """The samples to impute at once, and the threads that each take such a batch.

    A CPU's thread takes one tile. Anything else takes as many as memory allows, up to a point.
    """
    if lane_bytes is not None and not schedules.on_gpu() and devices.count() == 1:
        n_tiles, workers = 1, min(resources.threads(), resources.memory() // (LANES * lane_bytes))
    else:
        sample_bytes = 16 * window.n_rows + 32 * len(window.typed)
        enough = 64 * devices.count() if schedules.on_gpu() else 4 * resources.threads()
        n_tiles, workers = min(enough, resources.memory() // (LANES * sample_bytes)), 1
    return max(n_tiles, 1) * _GROUP, max(workers, 1) * has_spare_thread()


class _CalledBatch(NamedTuple):
    """Some samples' (typed sites, samples, 2) calls, their ploidy, and their other phasings."""

    calls: np.ndarray
    ploidy: np.ndarray
    turns: np.ndarray | None


def _batches(
    matched: MatchedContig, span: Span, size: int, averages: bool
) -> Iterator[_CalledBatch]:
    ploidy, step = matched.call_store.ploidy, size * -(-_SAMPLES_A_READ // size)
    for samples in (slice(first, first + step) for first in range(0, len(ploidy), step)):
        calls = matched.calls(span.typed, samples).alleles
        turns = matched.turns(span.typed, samples) if averages else None
        for own in (slice(start, start + size) for start in range(0, calls.shape[1], size)):
            own_turns = None if turns is None else turns[:, own]
            yield _CalledBatch(calls[:, own], ploidy[samples][own], own_turns)


def _nearest_typed(window: Window) -> np.ndarray:
    """For each row, the nearest typed site."""
    middles = (window.typed[:-1] + window.typed[1:]) / 2
    return np.searchsorted(middles, window.site)


def _haplotypes(calls: np.ndarray) -> np.ndarray:
    return np.where(calls == ABSENT, np.int8(MISSING), calls).reshape(len(calls), -1).T


def _mean_over_phasings(
    window: Window, engine: Engine, calls: np.ndarray, turns: np.ndarray
) -> np.ndarray:
    """Each result is turned back to the best phasing, as at a row's nearest typed site."""
    nearest = _nearest_typed(window)
    total = engine(_haplotypes(calls)).T.astype(np.uint32, order="C")
    for other in range(N_PHASINGS - 1):
        is_turned = (turns >> other & 1).view(bool) & (calls[..., 1] != ABSENT)
        values = engine(_haplotypes(np.where(is_turned[..., None], calls[..., ::-1], calls)))
        pairs = np.ascontiguousarray(values.T).view(np.uint32)
        total += np.where(is_turned[nearest], pairs << 16 | pairs >> 16, pairs).view(np.uint16)
    return ((total + N_PHASINGS // 2) // N_PHASINGS).astype(np.uint16).T


def _impute_batch(window: Window, engine: Engine, batch: _CalledBatch) -> np.ndarray:
    """(haplotypes, rows) probabilities."""
    (calls, ploidy, turns), queries = batch, _haplotypes(batch.calls)
    if turns is None or not turns.any():
        values = engine(queries)
    else:
        values = _mean_over_phasings(window, engine, calls, turns)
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
    matched: MatchedContig,
    span: Span,
    model: WindowModel,
    engine: Engine,
    into: Probabilities,
    lane_bytes: int | None = None,
) -> None:
    """A copying model gives its `lane_bytes`. It is called for a tile at a time, on every thread,
    and its results are averaged over an unphased sample's phasings."""
    n_samples, excluded = matched.call_store.n_samples, _excluded_rows(model)
    size, workers = _batching(model.window, lane_bytes)

    def in_whole_tiles(queries: np.ndarray) -> np.ndarray:
        """A short last tile would need a program of its own."""
        more = -len(queries) % LANES * (n_samples > _GROUP)
        return engine(np.pad(queries, [(0, more), (0, 0)], "edge"))[: len(queries)]

    def impute(batch: _CalledBatch) -> np.ndarray:
        values = _impute_batch(model.window, in_whole_tiles, batch)
        for typed, untyped in excluded:
            values[values[:, typed] == SCALE, untyped] = 0
        return values[:, model.rows]

    label = f"Imputing {matched.name}:{model.sites.positions[0]:,}"
    batches = _batches(matched, span, size, averages=lane_bytes is not None)
    results = tiles.ahead(impute, batches, workers, lead=2 * workers - 1)
    with progress(label, "samples", n_samples) as bar, contextlib.closing(results):
        for values in results:
            into.append(values)
            bar.update(len(values) // 2)
