"""Phase a cohort in rounds, in each of which a sample copies the others' latest haplotypes.

A thread takes a run of samples through a whole round. Only the PBWT needs all of them at once.
"""

import functools
import operator

import numpy as np
from jaxtyping import Float, Float32, Int8, Integer

from hapjax.core import resources, tiles
from hapjax.ls.params import Params
from hapjax.phasing.calibration import LeftOut, calibrated, fitted_curve
from hapjax.phasing.cohort import Census, Cohort, Posterior
from hapjax.phasing.first_guess import first_guess
from hapjax.phasing.messages import CopiedHaplotypes
from hapjax.phasing.passes import Sweep, samples_at_once

Haplotypes = Int8[np.ndarray, "samples sites 2"]
ByCall = Float32[np.ndarray, "samples sites"]

BYTES_A_CALL = 96
"""The most that is held for each call, with the caller's copies."""


def _cuts(uniform: ByCall) -> ByCall:
    """Thresholds that turn posteriors into a draw with its odds squared.

    The best phase would hand a sample its own errors back, and a fair draw would add more.
    """
    root = np.sqrt(uniform)
    return root / (root + np.sqrt(1 - root**2))


def _effort(n_samples: int, share: float) -> tuple[int, int]:
    """The number of rounds, and the beam's width, if the samples are a `share` of the templates.

    The more that samples copy from each other, the longer their phases take to settle. The mean of
    many rounds then makes up for a narrow beam.
    """
    rounds = 2 * round(2 + 4 * share) if n_samples > 1 else 2
    return rounds, 8 if rounds > 4 else 16


class _SampleRun:
    """Some samples' sweeps in both directions, and the mean posterior of each of their groups."""

    def __init__(self, sweeps: list[Sweep]) -> None:
        self.sweeps, self.cohort = sweeps, sweeps[0].cohort
        shapes = ((*x.missing.shape, x.census.n_options) for x in sweeps[0].groups)
        self.means = [np.zeros(shape, np.float32) for shape in shapes]
        self._latest: Posterior | None = None

    def advance(
        self, number: int, copied: CopiedHaplotypes, weight: np.float32, uniform: ByCall
    ) -> Haplotypes:
        """Take round `number` into the means, and draw the haplotypes to pass on."""
        posteriors = self.sweeps[number % 2].posteriors(copied)
        for mean, posterior in zip(self.means, posteriors, strict=True):
            mean += (posterior - mean) * weight
        before, self._latest = self._latest, posteriors[0]
        # A narrow beam errs in different places each way, so both ways are passed on.
        both_ways = self._latest if before is None else (before + self._latest) / 2
        return self.cohort.haplotypes(both_ways, _cuts(uniform))

    def result(self, curve: Float[np.ndarray, " 2"] | None) -> tuple[Haplotypes, ByCall]:
        confidence = self.cohort.confidence(self.means[0])
        if curve is not None:
            confidence = np.where(self.cohort.in_doubt, calibrated(confidence, curve), confidence)
        return self.cohort.haplotypes(self.means[0]), confidence


def _take_rounds(
    runs: list[_SampleRun],
    haplotypes: Haplotypes | None,
    weights: Float32[np.ndarray, " rounds"],
    rng: np.random.Generator,
    workers: int,
) -> None:
    """Random numbers are drawn here, in order, so that threads change nothing."""
    for number, weight in enumerate(weights):
        copied = runs[0].sweeps[number % 2].copied(haplotypes)
        draws = (rng.random(run.cohort.missing.shape, np.float32) for run in runs)
        jobs = (
            functools.partial(run.advance, number, copied, weight, uniform)
            for run, uniform in zip(runs, draws, strict=True)
        )
        drawn = tiles.ahead(operator.call, jobs, workers * (workers > 1), lead=2 * workers)
        with resources.bounded(1, None):
            haplotypes = np.concatenate(list(drawn))


def _guess(
    reference: Integer[np.ndarray, "sites haplotypes"],
    cohorts: list[Cohort],
    rng: np.random.Generator,
) -> Haplotypes:
    """A missing allele starts as the first of its candidates."""
    parts = [np.where(x.heterozygous[..., None], x.alleles, x.alleles[..., :1]) for x in cohorts]
    return first_guess(reference, np.concatenate(parts), rng)


def phase_cohort(
    reference: Integer[np.ndarray, "sites haplotypes"],
    calls: Haplotypes,
    sets: Integer[np.ndarray, "samples sites"],
    params: Params,
    seed: int,
    n_panel: int = 0,
) -> tuple[Haplotypes, ByCall]:
    """The haplotypes and confidences of `sweeps.phase`, with nothing checked.

    Confidences are calibrated on the reference's first `n_panel` haplotypes.
    """
    rng, census = np.random.default_rng(seed), Census.of(reference, calls)
    share = 2 * len(calls) / (2 * len(calls) + reference.shape[1])
    rounds, width = _effort(len(calls), share)
    size, workers = samples_at_once(census, width)
    cohorts = Cohort.in_runs(census, calls, sets, size)
    left_out = LeftOut.beside(cohorts[-1], reference, n_panel)

    def prepared(cohort: Cohort) -> _SampleRun:
        beside = left_out if cohort is cohorts[-1] else None
        ways = False, True
        return _SampleRun([Sweep(cohort, reference, params, way, width, beside) for way in ways])

    runs = tiles.thread_map(prepared, cohorts, workers)
    # Rounds that follow a guess count for more as they go on.
    weights = ((1 + share) / (np.arange(1, rounds + 1) + share)).astype(np.float32)
    guess = _guess(reference, cohorts, rng) if share > 2 / 3 else None
    _take_rounds(runs, guess, weights, rng, workers)
    curve = None if left_out is None else fitted_curve(*left_out.outcomes(runs[-1].means[1]))
    results = tiles.thread_map(lambda run: run.result(curve), runs, workers)
    return np.concatenate([x for x, _ in results]), np.concatenate([x for _, x in results])
