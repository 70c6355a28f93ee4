"""Choose rates and a calibration on left-out panel samples, with simulated reads."""

import numpy as np
from jaxtyping import Float, Float32, Integer

from hapjax.imputation import tuning as rate_search
from hapjax.imputation.low_coverage import odds
from hapjax.imputation.low_coverage.model import LANES, LikelihoodModel
from hapjax.imputation.low_coverage.odds import OddsCalibration
from hapjax.imputation.low_coverage.sampler import SWEEPS_A_RUN
from hapjax.imputation.tuning import Tuning

_READ_ERROR, _MOST_DEPTH = 0.005, 30
_CALIBRATION_CASES = 1 << 20
_MOST_ROWS, _LEAST_ROWS, _MOST_CELLS = 40_000, 16_000, 1 << 27
"""Tuning takes a stretch of so many rows, or in a large panel, of so many cells."""

_LEAST_HAPLOTYPES = 8


def sequenced(
    copies: Integer[np.ndarray, "samples rows"],
    reads: Integer[np.ndarray, "samples rows"],
    seed: int,
) -> Float32[np.ndarray, "samples rows 3"]:
    """The likelihoods that so many reads would give, for these true copies of each allele."""
    shown = np.array([_READ_ERROR, 0.5, 1 - _READ_ERROR])
    counts = np.arange(reads.max(initial=0) + 1)[:, None]
    table = shown ** counts[:, None] * (1 - shown) ** counts[None]
    table = (table / table.max(axis=2, keepdims=True)).astype(np.float32)
    alts = np.random.default_rng(seed).binomial(reads, shown[copies])
    return table[alts, reads - alts]


class _SequencedTrial:
    """Panel samples as targets. Each loses its own two haplotypes, and takes a target's depths."""

    def __init__(
        self, model: LikelihoodModel, depths: Integer[np.ndarray, "targets rows"], seed: int
    ) -> None:
        self.window, self._model, self._seed = model.window, model, seed
        window, n = model.window, model.window.n_haplotypes
        count = np.clip(_CALIBRATION_CASES // window.n_rows // (2 * LANES), 1, 2) * 2 * LANES
        pairs = np.random.default_rng(seed).permutation(n // 2)[:count]
        self._own = 2 * pairs[:, None] + np.arange(2)
        carries = window.blocks.columns(self._own.ravel())[window.site] == window.allele[:, None]
        copies = carries.reshape(window.n_rows, -1, 2).sum(axis=2, dtype=np.int8).T
        reads = depths[np.arange(len(pairs)) % len(depths)].clip(0, _MOST_DEPTH)
        self._likelihoods = sequenced(copies, reads, seed)
        self._truth = np.where(2 * window.counts > n, 2 - copies, copies)

    def _chances(
        self, who: Integer[np.ndarray, " n"], rates: Float[np.ndarray, "... 2"]
    ) -> Float32[np.ndarray, "n 2 rows"]:
        # Whole tiles, which share one program.
        lanes = np.arange(-(-len(who) // LANES) * LANES) % len(who)
        rates = np.broadcast_to(rates, (len(who), 2))[lanes]
        batch = self._model.batch(self._likelihoods[who[lanes]], rates, self._own[who[lanes]])
        found, _ = self._model.chances(batch, self._seed, SWEEPS_A_RUN)
        return np.asarray(found)[: len(who), :, : self.window.n_rows]

    def losses(self, *candidates: tuple[float, float]) -> list[float]:
        """Of the dosages that each row would get from all the others."""
        who = np.arange(max(len(self._own) // 4, min(len(self._own), LANES // 2)))
        stated = self._chances(
            np.tile(who, len(candidates)), np.repeat(candidates, len(who), axis=0)
        )
        dosages = stated.sum(axis=1).reshape(len(candidates), len(who), -1)
        rows = np.flatnonzero(self._model.minor_counts)
        truth, minor = self._truth[who].T[rows], self._model.minor_counts[rows]
        return [rate_search.banded_loss(x.T[rows], truth, minor) for x in dosages]

    def calibrate(self, rates: Float[np.ndarray, " 2"]) -> OddsCalibration:
        stated, minor = self._chances(np.arange(len(self._own)), rates), self._model.minor_counts
        counts = minor - self._truth
        # In a panel filtered by count, a lower one arises only where a carrier was left out. And
        # of an allele that it lacks, a panel can tell nothing.
        fair = counts >= minor[minor > 0].min()
        cases = counts[fair], stated.swapaxes(0, 1)[:, fair], self._truth[fair]
        return odds.fit(*cases, self.window.n_haplotypes)


def tune(
    model: LikelihoodModel,
    depths: Integer[np.ndarray, "targets rows"],
    *,
    seed: int = 0,
    fixed: Tuning | None = None,
) -> Tuning:
    """The rates with the least loss, unless they are `fixed`, and a calibration.

    It sees the panel and how many reads some targets have at each row, but not their alleles.
    """
    window = model.window
    n_rows = np.clip(_MOST_CELLS // window.n_haplotypes, _LEAST_ROWS, _MOST_ROWS)
    if window.n_rows > n_rows:
        reads = np.append(0, depths.sum(axis=0).cumsum())
        first = int((reads[n_rows:] - reads[:-n_rows]).argmax())
        start, stop = window.site[first], window.site[first + n_rows - 1] + 1
        model = LikelihoodModel(window.between(start, stop))
        depths = depths[:, window.first_row[start] : window.first_row[stop]]
    if window.n_haplotypes < _LEAST_HAPLOTYPES or not model.minor_counts.any() or not len(depths):
        return fixed or Tuning()
    trial = _SequencedTrial(model, depths, seed)
    tuning = fixed or rate_search.best_rates(trial.losses, window.n_haplotypes)
    return tuning._replace(calibration=trial.calibrate(tuning.rates))
