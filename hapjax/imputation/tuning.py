"""Choose rates and a calibration by imputing the panel's own samples, each left out in turn."""

import bisect
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Integer, Real, Shaped, UInt16

from hapjax.imputation import calibration
from hapjax.imputation.calibration import IDENTITY, Calibration
from hapjax.imputation.window import LANES, SCALE, SMALL, CopyingModel

_MANY_ROWS = 16_000, 48_000, 128_000
"""Past each of these, a window is calibrated on two tiles of haplotypes fewer."""

_PART_COST, _LEAST_TYPED = 1_000_000, 300
_NE_STEP, _NE_RANGE = 3.0, (10.0, 1e9)
# The rate is only ever raised. A lower one gains little, and is costly when the targets have more
# errors than the panel.
_MISMATCH_STEP = 10.0


class Tuning(NamedTuple):
    """Nₑ, which scales the map; the mismatch probability; and the calibration."""

    ne: float = 1e5
    mismatch: float = 1e-3
    calibration: Calibration = IDENTITY

    @property
    def rates(self) -> Float[np.ndarray, " 2"]:
        return np.array([self.ne, self.mismatch])


def _affordable(window: CopyingModel) -> CopyingModel:
    """The window, or as much of it around its middle typed site as tuning can afford."""
    n_sites, typed = window.blocks.n_sites, window.typed
    if window.cost <= SMALL or len(typed) <= _LEAST_TYPED:
        return window
    middle, half = len(typed) // 2, int(n_sites * _PART_COST / window.cost / 2)
    start = min(typed[middle] - half, typed[middle - _LEAST_TYPED // 2])
    stop = max(typed[middle] + half, typed[middle + _LEAST_TYPED // 2 - 1] + 1)
    return window.between(max(start, 0), min(stop, n_sites))


def banded_loss(
    stated: Real[np.ndarray, "rows queries"],
    truth: Shaped[np.ndarray, "rows queries"],
    minor: Integer[np.ndarray, " rows"],
) -> float:
    """Squared errors, weighted so that rare and common alleles both count.

    Calibration comes later, so each band of minor allele counts is first given its best scale.
    """
    x, y, band = stated.astype(np.float32), truth.astype(np.float32), np.log2(minor).astype(int)

    def by_band(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.bincount(band, np.einsum("rq,rq->r", one, other) / np.sqrt(minor))

    return float((by_band(y, y) - by_band(x, y) ** 2 / by_band(x, x).clip(1e-30)).sum())


class _Trial:
    """Panel haplotypes as targets. Each loses itself and its neighbour, its sample's other one."""

    def __init__(self, window: CopyingModel, seed: int) -> None:
        # A window that costs more has more to tell, so fewer haplotypes do.
        n, self.effort = window.n_haplotypes, LANES // (2 if window.cost > 2 * _PART_COST else 1)
        n_tiles = 8 - 2 * bisect.bisect(_MANY_ROWS, window.n_rows)
        count = min(n_tiles * LANES, 8 * self.effort)
        pairs = np.random.default_rng(seed).permutation(n // 2)[: count // 2]
        own = (2 * pairs[:, None] + np.arange(2)).ravel()
        alleles = window.blocks.columns(own)
        self.window, self.exclude = window, np.stack([own, own ^ 1], axis=1)
        self.queries = alleles[window.typed].T
        minor = np.minimum(window.counts, n - window.counts)
        self.rows = np.flatnonzero(~np.isin(window.site, window.typed) & (minor > 0))
        self.minor, self.is_major = minor[self.rows], 2 * window.counts[self.rows] > n
        self.truth = alleles[window.site[self.rows]] == window.allele[self.rows, None]
        self.truth[self.is_major] ^= True

    def stated(
        self, who: Int[np.ndarray, " queries"], rates: Float[np.ndarray, "... 2"]
    ) -> UInt16[np.ndarray, "untyped queries"]:
        """Minor-allele probabilities at the untyped rows, in units of 1/SCALE."""
        found = self.window.impute(self.queries[who], rates, exclude=self.exclude[who]).T[self.rows]
        found[self.is_major] = SCALE - found[self.is_major]
        return found

    def losses(self, *candidates: tuple[float, float]) -> list[float]:
        who = np.arange(min(self.effort, len(self.queries)))
        stated = self.stated(np.tile(who, len(candidates)), np.repeat(candidates, len(who), axis=0))
        truth = self.truth[:, : len(who)]
        return [banded_loss(x, truth, self.minor) for x in np.hsplit(stated, len(candidates))]

    def calibrate(self, rates: Float[np.ndarray, " 2"]) -> Calibration:
        """Cases with the same band, outcome and probability are counted, and fitted as one."""
        n, stated = self.window.n_haplotypes, self.stated(np.arange(len(self.queries)), rates)
        cases = np.flatnonzero(stated > SCALE // 5000)
        truth, other = (self.truth.ravel().take(x) for x in (cases, cases ^ 1))
        counts = self.minor.take(cases // stated.shape[1]) - truth - other
        # In a panel filtered by count, a lower one arises only where a carrier was left out.
        fair = counts >= self.minor.min()
        bands, band_of = calibration.bands_of(n)
        kinds = (2 * band_of.take(counts) + truth) << 16 | stated.ravel().take(cases)
        repeats = np.bincount(kinds[fair])
        kinds = np.flatnonzero(repeats)
        stated, truth = (kinds & 0xFFFF) / SCALE, (kinds >> 16 & 1).astype(bool)
        return calibration.fit(bands[kinds >> 17], stated, truth, n, repeats[kinds])


def _parabola_least(below: float, here: float, above: float) -> float:
    """Where the parabola through losses at -1, 0 and 1 is least, or 0 if it has no such place."""
    bend = below + above - 2 * here
    return (below - above) / (2 * bend) if 0 < bend < math.inf else 0


def best_rates(losses_of: Callable[..., list[float]], n_haplotypes: int) -> Tuning:
    """Walk Nₑ downhill by factors until the least loss is bracketed, and then fit a parabola."""
    # Only a start: a larger sample sees more of a population's recent growth.
    start, mismatch = 1e5 * math.sqrt(n_haplotypes / 1000), Tuning().mismatch

    def candidates(*steps: int) -> list[tuple[float, float]]:
        return [(start * _NE_STEP**step, mismatch) for step in steps]

    *first, noisy = losses_of(*candidates(-1, 0, 1), (start, _MISMATCH_STEP * mismatch))
    losses = dict(zip((-1, 0, 1), first, strict=True))
    while True:
        best = min(losses, key=lambda step: (losses[step], abs(step)))
        way = 1 if best + 1 not in losses else -1 if best - 1 not in losses else 0
        if not way or not _NE_RANGE[0] < start * _NE_STEP**best < _NE_RANGE[1]:
            break
        steps = best + way, best + 2 * way
        losses.update(zip(steps, losses_of(*candidates(*steps)), strict=True))
    around = (losses.get(best + step, math.inf) for step in (-1, 0, 1))
    ne = start * _NE_STEP ** (best + _parabola_least(*around))
    # The loss is flat in the mismatch rate, so that goes only as far as the evidence does.
    lean = np.clip((losses[0] - noisy) / (0.01 * max(losses[0], 1e-30)), 0, 1)
    return Tuning(float(f"{ne:.3g}"), float(f"{mismatch * _MISMATCH_STEP**lean:.2g}"))


def tune(window: CopyingModel, *, seed: int = 0, fixed: Tuning | None = None) -> Tuning:
    """The rates with the least masked-dosage loss, unless they are `fixed`, and a calibration.

    It sees the panel and which sites are typed, and nothing of the targets.
    """
    tuning = fixed or Tuning()
    if window.n_haplotypes < 8 or len(window.typed) < 2:
        return tuning
    trial = _Trial(_affordable(window), seed)
    if not len(trial.rows):
        return tuning
    tuning = fixed or best_rates(trial.losses, window.n_haplotypes)
    return tuning._replace(calibration=trial.calibrate(tuning.rates))
