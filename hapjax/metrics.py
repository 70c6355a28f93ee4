"""Accuracy of dosages and of phase, on the host."""

from typing import NamedTuple

import numpy as np

MAF_BINS = {"<0.1%": 0.001, "0.1-1%": 0.01, "1-5%": 0.05, ">5%": 1.0}


class DosageSums:
    """Running sums for the r² of minor-allele dosages, pooled over the sites of each MAF bin."""

    def __init__(self) -> None:
        self._sums = np.zeros((len(MAF_BINS), 7))

    def add(
        self, frequency: np.ndarray, truth: np.ndarray, dosage: np.ndarray, ploidy: np.ndarray
    ) -> None:
        """(sites,) ALT frequencies, and (sites, samples) ALT dosages, NaN where unknown."""
        known = np.isfinite(truth + dosage) & ((frequency > 0) & (frequency < 1))[:, None]
        x, y = (
            np.where(known, np.where(frequency[:, None] > 0.5, ploidy - v, v), 0)
            for v in (truth, dosage)
        )
        terms = [
            known.any(axis=1),
            *(v.sum(axis=1, dtype=float) for v in (known, x, y, x * x, y * y, x * y)),
        ]
        bins = np.searchsorted(list(MAF_BINS.values()), np.minimum(frequency, 1 - frequency))
        np.add.at(self._sums, bins, np.stack(terms, axis=1))

    def r2(self) -> dict[str, tuple[float, int]]:
        """For each bin that has sites: r², and their number."""
        result = {}
        for name, (sites, n, x, y, xx, yy, xy) in zip(MAF_BINS, self._sums.tolist(), strict=True):
            spread = (n * xx - x * x) * (n * yy - y * y)
            if sites:
                result[name] = (n * xy - x * y) ** 2 / spread if spread > 0 else np.nan, int(sites)
        return result


class PhaseErrors(NamedTuple):
    """Errors between consecutive heterozygotes of a block.

    Two switch errors in a row are one flip, and the rest are long switches. `misphased` counts the
    heterozygotes that are wrong when each block is turned the better way.
    """

    pairs: int
    switch_errors: int
    long_switches: int
    flips: int
    misphased: int
    wrong_blocks: np.ndarray


def phase_errors(block: np.ndarray, side: np.ndarray) -> PhaseErrors:
    """From each heterozygote's block, numbered from 0, and whether it is as in the truth."""
    order = np.argsort(block, kind="stable")
    paired = np.diff(block[order]) == 0
    errors = paired & (side[order][1:] != side[order][:-1])
    edges = np.flatnonzero(np.diff(errors, prepend=False, append=False))
    runs = edges[1::2] - edges[::2]
    same = np.bincount(block, side)
    misphased = np.minimum(same, np.bincount(block) - same)
    pairs, wrong, switches, flips, calls = (
        int(x.sum()) for x in (paired, errors, runs % 2, runs // 2, misphased)
    )
    return PhaseErrors(pairs, wrong, switches, flips, calls, np.flatnonzero(misphased))


def n50(lengths: np.ndarray) -> int:
    """The greatest length such that blocks at least that long make up half the total."""
    ordered = np.sort(lengths)[::-1]
    return int(ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)]) if len(ordered) else 0
