"""Correct a haplotype's chance of a minor allele, before the site's own reads are counted.

Reads can multiply that chance by thousands, so it matters whether it is 1e-5 or 1e-3. The map is
therefore piecewise linear in the log-odds. There is one for each band of minor allele counts.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Float32, Integer

from hapjax.imputation import calibration
from hapjax.imputation.calibration import Calibration

LOG_ODDS = np.array([-14, -10, -7, -4.5, -2.5, -1, 1, 2.5, 4.5, 7, 10])
CHANCES = np.concatenate([[0], 1 / (1 + np.exp(-LOG_ODDS)), [1]])

# The cost of a squared change of log-odds, and of its differences between bands and between knots.
_TOWARDS_IDENTITY, _TOWARDS_BANDS, _TOWARDS_KNOTS = 0.01, 20.0, 1.0
_BIN_WIDTH, _NEWTON_STEPS = 0.25, 25


class OddsCalibration(Calibration):
    """A calibration whose `values` are those at `CHANCES`."""

    __slots__ = ()

    def slopes(
        self, counts: Integer[np.ndarray, " rows"], n_haplotypes: int
    ) -> tuple[Bool[np.ndarray, " rows"], Float32[np.ndarray, "rows pieces"]]:
        values = np.array([np.interp(calibration.KNOTS, CHANCES, band) for band in self.values])
        return Calibration(self.counts, values).slopes(counts, n_haplotypes)


def _logit(chances: np.ndarray) -> np.ndarray:
    chances = chances.clip(1e-12, 1 - 1e-7)
    return np.log(chances) - np.log1p(-chances)


def by_row(
    correction: Calibration, minor_counts: Integer[np.ndarray, " rows"], mismatch: float
) -> Float32[np.ndarray, "rows knots"]:
    """The corrected log-odds at each of `LOG_ODDS`. Uncalibrated, there is only the mismatch."""
    if not isinstance(correction, OddsCalibration):
        values = mismatch + (1 - 2 * mismatch) * CHANCES[None]
        correction = OddsCalibration(np.array([0]), values)
    band = (np.searchsorted(correction.counts, minor_counts, "right") - 1).clip(0)
    return _logit(correction.values[:, 1:-1]).astype(np.float32)[band]


def apply(
    table: Float32[Array, "rows knots"], chances: Float32[Array, "rows lanes"]
) -> Float32[Array, "rows lanes"]:
    """The corrected odds."""
    stated, corrected = jnp.log(chances / (1 - chances)), table[:, :1]
    for i, (low, high) in enumerate(zip(LOG_ODDS.tolist(), LOG_ODDS[1:].tolist(), strict=False)):
        slope = (table[:, i + 1, None] - table[:, i, None]) / (high - low)
        corrected = corrected + slope * (jnp.clip(stated, low, high) - low)
    return jnp.exp(corrected)


def _penalty(n_bands: int) -> Float[np.ndarray, "values values"]:
    bands, knots = np.eye(n_bands), np.eye(len(LOG_ODDS))
    between_bands, between_knots = (
        np.diff(x, axis=0).T @ np.diff(x, axis=0) for x in (bands, knots)
    )
    return (
        _TOWARDS_IDENTITY * np.kron(bands, knots)
        + _TOWARDS_BANDS * np.kron(between_bands, knots)
        + _TOWARDS_KNOTS * np.kron(bands, between_knots)
    )


def _changes(
    stated: Float[np.ndarray, " bins"],
    events: Float[np.ndarray, "bands bins"],
    cases: Float[np.ndarray, "bands bins"],
) -> Float[np.ndarray, "bands knots"]:
    """Penalised logistic regression, by Newton's method with short steps."""
    hats = np.stack([np.interp(stated, LOG_ODDS, x) for x in np.eye(len(LOG_ODDS))], axis=1)
    changes, penalty = np.zeros((len(cases), len(LOG_ODDS))), _penalty(len(cases))
    for _ in range(_NEWTON_STEPS):
        chances = 1 / (1 + np.exp(-stated - changes @ hats.T))
        slope = ((events - cases * chances) @ hats).ravel() - penalty @ changes.ravel()
        blocks = (cases * chances * (1 - chances))[:, None] * hats.T @ hats
        bend = np.einsum("ab,ajk->ajbk", np.eye(len(cases)), blocks).reshape(penalty.shape)
        step = np.linalg.solve(bend + penalty, slope).reshape(changes.shape)
        changes += step.clip(-1, 1)
    return changes


def fit(
    counts: Integer[np.ndarray, " cases"],
    stated: Float[np.ndarray, "2 cases"],
    copies: Integer[np.ndarray, " cases"],
    n_haplotypes: int,
) -> OddsCalibration:
    """From each case's minor allele count, its two haplotypes' chances, and its true copies.

    A single copy is shared between the haplotypes in proportion to their odds.
    """
    bands, band_of = calibration.bands_of(n_haplotypes)
    middles = np.arange(LOG_ODDS[0], LOG_ODDS[-1] + _BIN_WIDTH / 2, _BIN_WIDTH)
    log_odds = _logit(stated).clip(middles[0], middles[-1])
    carries = np.where(copies == 1, 1 / (1 + np.exp(log_odds[::-1] - log_odds)), copies / 2)
    cells = band_of[counts] * len(middles) + np.rint((log_odds - middles[0]) / _BIN_WIDTH).astype(
        int
    )
    events, cases = (
        np.bincount(cells.ravel(), weights, len(bands) * len(middles)).reshape(len(bands), -1)
        for weights in (carries.ravel(), None)
    )
    corrected = LOG_ODDS + _changes(middles, events.astype(float), cases.astype(float))
    values = 1 / (1 + np.exp(-np.maximum.accumulate(corrected, axis=1)))
    return OddsCalibration(bands, np.hstack([0 * values[:, :1], values, values[:, -1:]]))
