"""A contig's calls of ancestry, which are made by sample and written by site."""

import tempfile
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hapjax.io import ancestries, dosages, tabix
from hapjax.io.ancestries import NO_ANCESTRY
from hapjax.study.contigs import MatchedContig

_CHUNK_CALLS = 1 << 18


class Tracts(NamedTuple):
    """A haplotype's runs of one ancestry. Starts and ends are positions, as in BED."""

    starts: np.ndarray
    ends: np.ndarray
    ancestries: np.ndarray
    probabilities: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray, best: np.ndarray, posterior: np.ndarray) -> "Tracts":
        """A tract reaches up to the first site of the next."""
        firsts = np.flatnonzero(np.diff(best, prepend=NO_ANCESTRY - 1))
        edges = np.append(np.maximum(positions[firsts] - 1, 0), positions[-1])
        stated = posterior[np.arange(len(best)), best]
        means = np.add.reduceat(stated, firsts, dtype=float) / np.diff(firsts, append=len(best))
        is_there = best[firsts] != NO_ANCESTRY
        return cls(*(x[is_there] for x in (edges[:-1], edges[1:], best[firsts], means)))


def _on_disk(shape: tuple[int, ...]) -> np.ndarray:
    with tempfile.TemporaryFile(prefix="hapjax-") as file:
        # Written, and not merely sized, so that a full disk is an error and not a crash.
        row = np.full(shape[1:], NO_ANCESTRY, np.int8).tobytes()
        file.writelines(row for _ in range(shape[0]))
        file.flush()
        return np.memmap(file, np.int8, "r+", shape=shape)


class AncestryCalls:
    """The best ancestry of each haplotype at each typed site, and perhaps each one's percent."""

    def __init__(self, matched: MatchedContig, n_groups: int, with_probabilities: bool) -> None:
        shape = len(matched.typed), matched.call_store.n_samples, 2
        self._matched, self._best = matched, _on_disk(shape)
        self._percents = _on_disk((*shape, n_groups)) if with_probabilities else None

    def add(
        self, samples: np.ndarray, copies: np.ndarray, best: np.ndarray, posterior: np.ndarray
    ) -> None:
        self._best[:, samples, copies] = best.T
        if self._percents is not None:
            self._percents[:, samples, copies] = np.rint(100 * posterior).swapaxes(0, 1)

    def _line_start(self, record: int) -> str:
        sites, assessment = self._matched.records, self._matched.call_store.assessments[record]
        columns = sites.contig, sites.positions[record], sites.ids[record], sites.alleles[record]
        start = dosages.line_start(*columns, sites.extents.get(record), (assessment[0], "PASS"))
        return start + "." if start.endswith("\t") else start.rstrip(";")

    def blocks(self) -> Iterator[tabix.MarkedBlocks]:
        """The target's records that match the panel, as BGZF text."""
        matched, store = self._matched, self._matched.call_store
        links = [verdict.links[0] for verdict in matched.verdicts if verdict.links]
        records = np.array([link.record for link in links])
        sites = np.searchsorted(matched.typed, [link.site for link in links])
        step = 1 + _CHUNK_CALLS // store.n_samples
        for run in (slice(i, i + step) for i in range(0, len(records), step)):
            starts = [self._line_start(record) for record in records[run].tolist()]
            percents = None if self._percents is None else self._percents[sites[run]]
            alleles = store.read(records[run]).alleles
            yield tabix.compress(
                ancestries.lines(starts, alleles, self._best[sites[run]], percents)
            )
