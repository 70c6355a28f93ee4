"""Count phase errors as the sites go by, holding one summary for each block of heterozygotes.

`metrics.phase_errors` counts the same from all the heterozygotes at once.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hapjax import metrics

_LEAST_BACKLOG = 1 << 15

Row = tuple[str, str, float, int]
"""A metric, its bin, its value, and the count behind it."""


class _Stretches(NamedTuple):
    """Stretches of heterozygotes in a block, which is a sample's phase set in result and truth.

    Attributes:
        n_straight: How many of its `n_sites` have their alleles in the truth's order.
        ends_straight: Whether its last does.
        may_flip: Whether its last is alone after a switch error, so that the next makes a flip.
    """

    sample: np.ndarray
    phase_set: np.ndarray
    true_set: np.ndarray
    first: np.ndarray
    last: np.ndarray
    n_sites: np.ndarray
    n_straight: np.ndarray
    ends_straight: np.ndarray
    may_flip: np.ndarray

    def take(self, index: np.ndarray) -> "_Stretches":
        return _Stretches(*(column[index] for column in self))


def _opens(*keys: np.ndarray) -> np.ndarray:
    """Where a run of equal keys begins."""
    opens = np.zeros(len(keys[0]), bool)
    opens[0] = True
    for key in keys:
        opens[1:] |= key[1:] != key[:-1]
    return opens


def _last_of(firsts: np.ndarray, size: int) -> np.ndarray:
    return np.append(firsts[1:], size) - 1


def _unpaired(is_error: np.ndarray, follows_error: np.ndarray) -> np.ndarray:
    """The first, third and so on of each run of errors. Each of the others completes a flip."""
    index = np.arange(len(is_error))
    run_start = np.maximum.accumulate(np.where(is_error & follows_error, 0, index))
    return is_error & ((index - run_start) % 2 == 0)


class PhaseTally:
    def __init__(self, n_samples: int) -> None:
        self.n_phased = 0
        self._n_pairs = self._n_errors = self._n_flips = self._n_ambiguous = self._n_misphased = 0
        self._is_ambiguous, self._is_wrong = np.zeros((2, n_samples), bool)
        self._lengths = [np.zeros(0, int)]
        self._stretches: list[_Stretches] = []
        self._backlog = 0

    def add(
        self,
        positions: np.ndarray,
        is_phased: np.ndarray,
        is_straight: np.ndarray,
        sets: np.ndarray,
        true_sets: np.ndarray,
    ) -> None:
        """The next sites of a contig, as (sites, samples). `is_phased` marks the heterozygotes."""
        n_sites, n_samples = is_phased.shape
        sample, site = np.divmod(np.flatnonzero(is_phased.T).astype(np.int32), n_sites)
        if not len(site):
            return
        self.n_phased += len(site)
        cell = site * n_samples + sample
        phase_set, true_set, straight = (x.take(cell) for x in (sets, true_sets, is_straight))
        firsts = np.flatnonzero(_opens(sample, phase_set, true_set, straight))
        lasts = _last_of(firsts, len(site))
        sizes, straight = lasts - firsts + 1, straight[firsts]
        stretches = _Stretches(
            sample=sample[firsts],
            phase_set=phase_set[firsts],
            true_set=true_set[firsts],
            first=positions[site[firsts]],
            last=positions[site[lasts]],
            n_sites=sizes,
            n_straight=sizes * straight,
            ends_straight=straight,
            may_flip=np.zeros(len(firsts), bool),
        )
        self._stretches.append(stretches)
        self._backlog += len(firsts)
        if self._backlog > max(_LEAST_BACKLOG, 2 * len(self._stretches[0].sample)):
            self._join()

    def _join(self) -> _Stretches:
        """Make one stretch of each block, counting the errors where stretches meet."""
        parts = _Stretches(*map(np.concatenate, zip(*self._stretches, strict=True)))
        parts = parts.take(np.lexsort((parts.true_set, parts.phase_set, parts.sample)))
        opens = _opens(parts.sample, parts.phase_set, parts.true_set)
        # Only a block's first stretch can have been joined before, so the others have one order.
        is_switch = ~opens & _opens(parts.ends_straight) & (parts.true_set > 0)
        is_alone = parts.may_flip | (is_switch & (parts.n_sites == 1))
        unpaired = _unpaired(is_switch | parts.may_flip, ~opens & np.roll(is_alone, 1))
        self._n_errors += int(is_switch.sum())
        self._n_flips += int((is_switch & ~unpaired).sum())
        firsts = np.flatnonzero(opens)
        lasts = _last_of(firsts, len(opens))
        blocks = parts.take(lasts)._replace(
            first=parts.first[firsts],
            n_sites=np.add.reduceat(parts.n_sites, firsts),
            n_straight=np.add.reduceat(parts.n_straight, firsts),
            may_flip=(unpaired & is_alone)[lasts],
        )
        self._stretches, self._backlog = [blocks], 0
        return blocks

    def end_contig(self) -> None:
        if not self._stretches:
            return
        blocks, self._stretches = self._join(), []
        firsts = np.flatnonzero(_opens(blocks.sample, blocks.phase_set))
        starts = np.minimum.reduceat(blocks.first, firsts)
        self._lengths.append(np.maximum.reduceat(blocks.last, firsts) - starts)
        judged = blocks.take((blocks.true_set > 0) & (blocks.n_sites > 1))
        misphased = np.minimum(judged.n_straight, judged.n_sites - judged.n_straight)
        self._n_pairs += int((judged.n_sites - 1).sum())
        self._n_ambiguous += int(judged.n_sites.sum())
        self._n_misphased += int(misphased.sum())
        self._is_ambiguous[judged.sample] = True
        self._is_wrong[judged.sample[misphased > 0]] = True

    def rows(self) -> Iterator[Row]:
        lengths, n_pairs = np.concatenate(self._lengths), self._n_pairs
        yield "n50", "all", metrics.n50(lengths), len(lengths)
        if n_pairs:
            n_samples = int(self._is_ambiguous.sum())
            yield "switch_error", "all", self._n_errors / n_pairs, n_pairs
            yield "long_switches", "all", self._n_errors - 2 * self._n_flips, n_pairs
            yield "flips", "all", self._n_flips, n_pairs
            yield "ihp", "all", int(self._is_wrong.sum()) / n_samples, n_samples
            yield "igp", "all", self._n_misphased / self._n_ambiguous, self._n_ambiguous
