"""Make confidences honest, by phasing a few of the panel's own samples beside the targets.

The beam forgets unlikely phases, and a panel's phase has errors of its own, so the posteriors are
too sure. Their log odds are mapped by a curve, which is fitted where the true phase is known.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Float32, Int8, Int32, Integer

from hapjax.phasing.cohort import Census, Cohort, Posterior

_FEWEST_SAMPLES, _MOST_SAMPLES = 3, 16
_LEAST_PANEL = 64
_SUREST = 1 - 1e-6
_PRIOR_WEIGHT = 2.0
_NEWTON_STEPS = 30


class LeftOut(NamedTuple):
    """Pairs of the panel's haplotypes, each phased as one sample that may not copy itself.

    What they find is passed on to no one, so the targets' phase does not depend on them.
    """

    columns: Int32[np.ndarray, "samples 2"]
    truth: Int8[np.ndarray, "samples sites 2"]
    cohort: Cohort

    @classmethod
    def beside(
        cls, targets: Cohort, reference: Integer[np.ndarray, "sites haplotypes"], n_panel: int
    ) -> "LeftOut | None":
        """Samples spread over the first `n_panel` haplotypes, if those are enough to spare some."""
        if n_panel < _LEAST_PANEL:
            return None
        count = np.clip(targets.census.n_samples, _FEWEST_SAMPLES, _MOST_SAMPLES)
        firsts = 2 * np.linspace(0, n_panel // 2 - 1, count).astype(np.int32)
        columns = np.stack([firsts, firsts + 1], axis=1)
        truth = reference[:, columns].swapaxes(0, 1).astype(np.int8)
        # A sweep steps only at the targets' telling sites.
        truth[:, ~targets.telling, 1] = truth[:, ~targets.telling, 0]
        census = Census.of(reference, truth)._replace(n_options=targets.census.n_options)
        cohort = Cohort(census, np.sort(truth), np.zeros(truth.shape[:2], np.int8))
        cohort.telling = targets.telling
        return cls(columns, truth, cohort)

    def outcomes(
        self, posterior: Posterior
    ) -> tuple[Float32[np.ndarray, " pairs"], Bool[np.ndarray, " pairs"]]:
        """The stated confidence of each pair of neighbouring heterozygotes, and whether it held."""
        who, site = np.nonzero(self.cohort.heterozygous)
        as_truth = self.cohort.haplotypes(posterior)[who, site, 0] == self.truth[who, site, 0]
        is_pair = who[1:] == who[:-1]
        stated = self.cohort.confidence(posterior)[who, site]
        return stated[1:][is_pair], (as_truth[1:] == as_truth[:-1])[is_pair]


def _features(stated: Float32[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape 2"]:
    """The log odds, and a bend that is flat at high odds. Even odds stay even."""
    stated = stated.astype(float).clip(0.5, _SUREST)
    log_odds = np.log(stated / (1 - stated))
    return np.stack([log_odds, np.tanh(log_odds / 2)], axis=-1)


def fitted_curve(
    stated: Float32[np.ndarray, " pairs"], is_right: Bool[np.ndarray, " pairs"]
) -> Float[np.ndarray, " 2"]:
    """The weights of a logistic regression of the outcomes, drawn towards changing nothing."""
    features, unchanged = _features(stated), np.array([1.0, 0.0])
    weights = np.zeros(2)
    for _ in range(_NEWTON_STEPS):
        right = 1 / (1 + np.exp(-features @ weights))
        slope = features.T @ (is_right - right) - _PRIOR_WEIGHT * (weights - unchanged)
        curvature = (features.T * right * (1 - right)) @ features + _PRIOR_WEIGHT * np.eye(2)
        weights += np.linalg.solve(curvature, slope)
    return weights


def calibrated(
    confidence: Float32[np.ndarray, "samples sites"], curve: Float[np.ndarray, " 2"]
) -> Float32[np.ndarray, "samples sites"]:
    log_odds = (_features(confidence) @ curve).clip(0)
    return (1 / (1 + np.exp(-log_odds))).astype(np.float32)
