"""Phase a long contig in overlapping windows."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hapjax.core.alleles import ABSENT
from hapjax.phasing.doubts import other_phasings
from hapjax.study.call_stores import CallStore
from hapjax.study.seams import Join, WindowEnds


class WindowCalls(NamedTuple):
    """A run of records, with (samples, sites, 2) calls and (samples, sites) phase sets.

    A haploid call has its allele twice.
    """

    records: slice
    calls: np.ndarray
    sets: np.ndarray

    @property
    def heterozygous(self) -> np.ndarray:
        return (self.calls[..., 0] != self.calls[..., 1]) & (self.calls.min(axis=2) >= 0)


class PhasedCalls(NamedTuple):
    """Haplotypes, and the probability of each call's phase relative to the one before."""

    haplotypes: np.ndarray
    confidence: np.ndarray

    def joined(self, join: Join) -> "PhasedCalls":
        """A core's calls, in the phase of the whole contig."""
        turned = np.where(join.is_turned[:, None], self.haplotypes[..., ::-1], self.haplotypes)
        return self._replace(haplotypes=turned)


Phaser = Callable[[WindowCalls], PhasedCalls]
"""Its results have samples first, as the window's calls do."""


def _edges(positions: np.ndarray, size: int, flank: int) -> list[int]:
    """Where the windows' cores meet. Records at one position stay in one core."""
    n_sites = len(positions)
    n_windows = 1 if n_sites <= size else -(-n_sites // (size - 2 * flank))
    starts = np.linspace(0, n_sites, n_windows + 1).astype(int)[:-1]
    return [*np.unique(np.searchsorted(positions, positions[starts])).tolist(), n_sites]


def _read(store: CallStore, records: slice, samples: np.ndarray, rephase: bool) -> WindowCalls:
    by_site = store.read(np.arange(records.start, records.stop))
    alleles, sets = (table.swapaxes(0, 1)[samples] for table in by_site)
    calls = np.where(alleles == ABSENT, alleles[..., :1], alleles)
    return WindowCalls(records, calls, sets * (not rephase))


def _side(window: WindowCalls, haplotypes: np.ndarray, seam: int, flank: int) -> np.ndarray:
    """`WindowEnds.left` or `right`. The windows on both sides of a seam choose the same call."""
    sites = np.arange(max(seam - flank, 0), min(seam + flank, haplotypes.shape[1]))
    nearness = window.heterozygous[:, sites] * (flank + 1 - np.abs(sites - seam))
    first, second = haplotypes[np.arange(len(haplotypes)), sites[nearness.argmax(axis=1)]].T
    return np.sign(first - second) * nearness.any(axis=1)


def _outer_sets(window: WindowCalls, haplotypes: np.ndarray, core: slice) -> list[np.ndarray]:
    """The four fields of `WindowEnds` that tell of phase sets."""
    who, sets = np.arange(len(haplotypes)), window.sets * window.heterozygous
    in_set = sets[:, core] != 0
    first, last = core.start + in_set.argmax(axis=1), core.stop - 1 - in_set[:, ::-1].argmax(axis=1)
    is_turned = haplotypes[..., 0] != window.calls[..., 0]
    return [table[who, site] for site in (first, last) for table in (sets, is_turned)]


class WindowedPhasing:
    """The phasing of some samples on a contig. Each window is phased by itself, in any order.

    Attributes:
        cores: The run of records that each window decides.
    """

    def __init__(
        self,
        store: CallStore,
        positions: np.ndarray,
        size: int,
        phaser: Phaser,
        samples: np.ndarray,
        *,
        rephase: bool,
    ) -> None:
        self._store, self._phaser, self._rephase = store, phaser, rephase
        self.samples, self.n_records, self._flank = samples, len(positions), size // 16
        self.cores = list(itertools.pairwise(_edges(positions, size, self._flank)))

    def _calls(self, number: int) -> WindowCalls:
        start, stop = self.cores[number]
        records = slice(max(start - self._flank, 0), min(stop + self._flank, self.n_records))
        return _read(self._store, records, self.samples, self._rephase)

    def phase(self, number: int) -> tuple[PhasedCalls, WindowEnds]:
        """The (sites, samples, 2) haplotypes of a window's core, with their confidences."""
        window = self._calls(number)
        core = slice(*(edge - window.records.start for edge in self.cores[number]))
        haplotypes, confidence = self._phaser(window)
        left, right = (_side(window, haplotypes, x, self._flank) for x in (core.start, core.stop))
        if number:
            # With no heterozygote near the seam, the join is a guess.
            confidence[left == 0, window.heterozygous[left == 0].argmax(axis=1)] = 0.5
        phased = PhasedCalls(haplotypes[:, core].swapaxes(0, 1), confidence[:, core].T)
        sets, others = _outer_sets(window, haplotypes, core), other_phasings(phased.confidence)
        return phased, WindowEnds._make([left, right, *sets, others[-1]])
