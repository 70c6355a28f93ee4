"""Correct allele probabilities by how often they came true for left-out panel haplotypes.

The model is most overconfident about rare alleles, since a close template may still be older than
the mutation. So there is one piecewise-linear map for each band of minor allele counts.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Float32, Integer

KNOTS = np.array([0, 0.002, 0.01, 0.04, 0.12, 0.3, 0.5, 0.7, 0.9, 1])

# Pseudo-events that pull each value towards no correction, and towards the neighbouring bands.
_TOWARDS_IDENTITY, _TOWARDS_NEIGHBOURS = 2.0, 20.0


class Calibration(NamedTuple):
    """`values[band, knot]` is the corrected minor-allele probability at each of `KNOTS`.

    Band i holds minor allele counts from `counts[i]` up to the next band's.
    """

    counts: Integer[np.ndarray, " bands"]
    values: Float[np.ndarray, "bands knots"]

    def slopes(
        self, counts: Integer[np.ndarray, " rows"], n_haplotypes: int
    ) -> tuple[Bool[np.ndarray, " rows"], Float32[np.ndarray, "rows pieces"]]:
        """For alleles with these counts: whether each is the major one, and its map's slopes."""
        band = np.searchsorted(self.counts, np.minimum(counts, n_haplotypes - counts), "right") - 1
        table = (np.diff(self.values) / np.diff(KNOTS)).astype(np.float32)
        return 2 * counts > n_haplotypes, table[band.clip(0)]


IDENTITY = Calibration(np.array([0]), KNOTS[None])


def apply(
    is_major: Bool[np.ndarray, " rows"],
    slopes: Float32[np.ndarray, "rows pieces"],
    probabilities: Float[Array, "rows lanes"],
) -> Float[Array, "rows lanes"]:
    """The corrected probabilities."""
    minor = jnp.where(is_major[:, None], 1 - probabilities, probabilities)
    corrected = jnp.zeros_like(minor)
    for i, (low, high) in enumerate(zip(KNOTS.tolist(), KNOTS[1:].tolist(), strict=False)):
        corrected += slopes[:, i, None].astype(minor.dtype) * (jnp.clip(minor, low, high) - low)
    return jnp.where(is_major[:, None], 1 - corrected, corrected)


def _normal_equations(
    band: Integer[np.ndarray, " cases"],
    stated: Float[np.ndarray, " cases"],
    truth: Bool[np.ndarray, " cases"],
    repeats: Integer[np.ndarray, " cases"] | int,
    n_bands: int,
) -> tuple[Float[np.ndarray, "values values"], Float[np.ndarray, " values"]]:
    """For the change at each knot of each band. A case counts for the two knots around it."""
    n_knots = len(KNOTS)
    piece = (np.searchsorted(KNOTS, stated, "right") - 1).clip(0, n_knots - 2)
    upper = (stated - KNOTS[piece]) / np.diff(KNOTS)[piece]
    lower, cell, residual = 1 - upper, band * n_knots + piece, truth - stated

    def sums(weights: np.ndarray, shift: int = 0) -> np.ndarray:
        return np.bincount(cell + shift, weights * repeats, n_bands * n_knots).astype(float)

    between = np.diag(sums(lower * upper)[:-1], 1)
    normal = np.diag(sums(lower**2) + sums(upper**2, 1)) + between + between.T
    return normal, sums(lower * residual) + sums(upper * residual, 1)


def _penalty(n_bands: int) -> Float[np.ndarray, "values values"]:
    steps = np.diff(np.eye(n_bands), axis=0)
    events = _TOWARDS_IDENTITY * np.eye(n_bands) + _TOWARDS_NEIGHBOURS * steps.T @ steps
    # An event at probability p stands for 1/p cases. The map always keeps 0 at 0.
    cases_an_event = np.append(1e15, 1 / np.minimum(KNOTS[1:], 0.5))
    return np.kron(events, np.diag(cases_an_event))


def bands_of(n_haplotypes: int) -> tuple[Integer[np.ndarray, " bands"], Integer[np.ndarray, " n"]]:
    """The least minor allele count of each band, and the band of each count."""
    bands = np.unique(np.ceil(1.5 ** np.arange(60)).astype(np.int64))
    bands = bands[bands <= max(1, n_haplotypes // 2)]
    return bands, (np.searchsorted(bands, np.arange(n_haplotypes + 1), "right") - 1).clip(0)


def fit(
    counts: Integer[np.ndarray, " cases"],
    stated: Float[np.ndarray, " cases"],
    truth: Bool[np.ndarray, " cases"],
    n_haplotypes: int,
    repeats: Integer[np.ndarray, " cases"] | int = 1,
) -> Calibration:
    """Penalised least squares, from each case's minor allele count, probability and outcome."""
    bands, band_of = bands_of(n_haplotypes)
    normal, right = _normal_equations(band_of[counts], stated, truth, repeats, len(bands))
    change = np.linalg.solve(normal + _penalty(len(bands)), right).reshape(len(bands), -1)
    values = np.maximum.accumulate((KNOTS + change).clip(0, 1), axis=1)
    values[:, 0] = 0
    return Calibration(bands, values.round(6))
