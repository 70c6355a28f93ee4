"""Phase a long contig in overlapping windows, and join them into one phase."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hapjax.core.alleles import ABSENT
from hapjax.study.targets import CallStore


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


Phaser = Callable[[WindowCalls], PhasedCalls]
"""Its results have samples first, as the window's calls do."""


class _Seam(NamedTuple):
    """What the next window must agree with.

    Attributes:
        tail: The (samples, sites, 2) haplotypes at the sites that it begins with.
        last_set: Each sample's latest phase set.
        last_turn: Whether that set's calls were turned.
    """

    tail: np.ndarray
    last_set: np.ndarray
    last_turn: np.ndarray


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


def _turns_by_overlap(
    window: WindowCalls, core: slice, phased: PhasedCalls, tail: np.ndarray
) -> np.ndarray:
    """Whose haplotypes disagree with the window before, at the heterozygote nearest to the seam.

    That is the one that both windows know best. Where there is none the join is a guess, and
    `phased.confidence` is made to say so.
    """
    heterozygous, who = window.heterozygous, np.arange(len(tail))
    n_overlap = min(tail.shape[1], heterozygous.shape[1])
    distance = np.abs(np.arange(n_overlap) - core.start)
    nearness = heterozygous[:, :n_overlap] * (2 * n_overlap - distance)
    unlinked = ~nearness.any(axis=1)
    phased.confidence[unlinked, heterozygous[unlinked].argmax(axis=1)] = 0.5
    nearest = nearness.argmax(axis=1)
    return phased.haplotypes[who, nearest, 0] != tail[who, nearest, 0]


def _join(
    seam: _Seam, window: WindowCalls, core: slice, phased: PhasedCalls
) -> tuple[np.ndarray, _Seam]:
    """A window's haplotypes, turned to go on from a seam, and the phase sets that they end in.

    A phase set that crosses the seam decides the turn. The first window keeps the order of its
    first set.
    """
    who, in_set = np.arange(len(seam.tail)), (window.heterozygous & (window.sets != 0))[:, core]
    has_set = in_set.any(axis=1)
    first, last = core.start + in_set.argmax(axis=1), core.stop - 1 - in_set[:, ::-1].argmax(axis=1)
    first_is_turned = phased.haplotypes[who, first, 0] != window.calls[who, first, 0]
    if seam.tail.shape[1]:
        set_goes_on = has_set & (window.sets[who, first] == seam.last_set)
        by_overlap = _turns_by_overlap(window, core, phased, seam.tail)
        turns = np.where(set_goes_on, seam.last_turn != first_is_turned, by_overlap)
    else:
        turns = has_set & first_is_turned
    haplotypes = np.where(turns[:, None, None], phased.haplotypes[..., ::-1], phased.haplotypes)
    last_is_turned = haplotypes[who, last, 0] != window.calls[who, last, 0]
    return haplotypes, seam._replace(
        last_set=np.where(has_set, window.sets[who, last], seam.last_set),
        last_turn=np.where(has_set, last_is_turned, seam.last_turn),
    )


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

    def phase(self, number: int) -> PhasedCalls:
        return self._phaser(self._calls(number))

    def joined(self, windows: Iterable[PhasedCalls]) -> Iterator[PhasedCalls]:
        """From what `phase` gives for each window: (sites, samples, 2) haplotypes in one phase,
        and their confidences, a core at a time."""
        n = len(self.samples)
        seam = _Seam(np.zeros((n, 0, 2), np.int8), np.zeros(n, np.int32), np.zeros(n, bool))
        for number, phased in enumerate(windows):
            window, (start, stop) = self._calls(number), self.cores[number]
            first = window.records.start
            core = slice(start - first, stop - first)
            haplotypes, seam = _join(seam, window, core, phased)
            seam = seam._replace(tail=haplotypes[:, max(stop - self._flank, 0) - first :])
            yield PhasedCalls(haplotypes[:, core].swapaxes(0, 1), phased.confidence[:, core].T)
