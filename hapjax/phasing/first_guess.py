"""A quick phase for a cohort to start from."""

import numpy as np
from jaxtyping import Bool, Int, Int8, Integer

_NEIGHBOURS = np.array([-4, -3, -2, -1, 1, 2, 3, 4])
_NEIGHBOUR_WEIGHTS = np.array([1, 2, 4, 8, 8, 4, 2, 1])
_BALLOTS = 4


def _is_turned(
    alleles: Integer[np.ndarray, " haplotypes"],
    order: Int[np.ndarray, " haplotypes"],
    own: Int[np.ndarray, "unsure 2"],
    rng: np.random.Generator,
) -> Bool[np.ndarray, " unsure"]:
    """Whether each heterozygote's first haplotype should have its higher allele.

    Neighbours in the PBWT's `order` vote. Those that are unsure too lean further with each ballot.
    """
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    neighbours = order[(place[own][..., None] + _NEIGHBOURS).clip(0, len(order) - 1)]
    votes = np.sign(alleles) * 2.0 - 1
    votes[own] = rng.normal(0, 0.01, own.shape)
    for _ in range(_BALLOTS):
        lead = np.diff(votes[neighbours] @ _NEIGHBOUR_WEIGHTS, axis=1)
        votes[own] = np.tanh(lead / 10) * [-1, 1] * 0.5 + votes[own] * 0.5
    return votes[own[:, 0]] > 0


def first_guess(
    reference: Integer[np.ndarray, "sites haplotypes"],
    calls: Int8[np.ndarray, "samples sites 2"],
    rng: np.random.Generator,
) -> Int8[np.ndarray, "samples sites 2"]:
    """Phase calls in one PBWT sweep (Durbin 2014), each by the votes of its neighbours."""
    n_reference, result = reference.shape[1], calls.copy()
    order = np.arange(n_reference + 2 * len(calls))
    for known, pairs in zip(reference, result.transpose(1, 0, 2), strict=True):
        pairs.sort(axis=1)
        unsure = np.flatnonzero(pairs[:, 0] != pairs[:, 1])
        own = n_reference + 2 * unsure[:, None] + np.arange(2)
        turned = unsure[_is_turned(np.append(known, pairs), order, own, rng)]
        pairs[turned] = pairs[turned, ::-1]
        alternate = (np.append(known, pairs) > 0)[order]
        order = np.concatenate([order[~alternate], order[alternate]])
    return result
