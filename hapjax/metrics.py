"""Accuracy of dosages and of phase, on the host."""

from typing import NamedTuple

import numpy as np

MAF_BINS = {"<0.1%": 0.001, "0.1-1%": 0.01, "1-5%": 0.05, ">5%": 1.0}


def _moments(x: np.ndarray, y: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each site: whether any sample is known, how many are, and Σx, Σy, Σx², Σy² and Σxy."""
    n_known = np.broadcast_to(known.sum(axis=-1), len(x))
    products = (np.vecdot(a, b) for a, b in ((x, known), (y, known), (x, x), (y, y), (x, y)))
    return np.stack([n_known > 0, n_known, *products], axis=1)


class DosageSums:
    """Running sums for the r² of minor-allele dosages, pooled over the sites of each MAF bin."""

    def __init__(self) -> None:
        self._sums = np.zeros((len(MAF_BINS), 7))

    def add(
        self, frequency: np.ndarray, truth: np.ndarray, dosage: np.ndarray, ploidy: np.ndarray
    ) -> None:
        """(sites,) ALT frequencies, and (sites, samples) ALT dosages, NaN where unknown."""
        major = np.flatnonzero(frequency > 0.5)
        x, y = np.array(truth, float), np.array(dosage, float)
        for copies in (x, y):
            copies[major] = np.broadcast_to(ploidy, x.shape)[major] - copies[major]
        moments = _moments(x, y, np.ones(x.shape[1]))
        if (gappy := np.flatnonzero(~np.isfinite(moments).all(axis=1))).size:
            known = np.isfinite(x[gappy] + y[gappy])
            x, y = np.where(known, x[gappy], 0), np.where(known, y[gappy], 0)
            moments[gappy] = _moments(x, y, known)
        minor = np.minimum(frequency, 1 - frequency)
        bins = np.searchsorted(list(MAF_BINS.values()), minor)
        in_bin = (bins == np.arange(len(MAF_BINS))[:, None]) & (minor > 0)
        self._sums += np.einsum("bs,sm->bm", in_bin.astype(float), moments)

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
