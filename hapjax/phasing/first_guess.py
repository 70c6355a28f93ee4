"""A quick phase for a cohort to start from."""

import numpy as np


def first_guess(reference: np.ndarray, calls: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Phase (samples, sites, 2) calls in one PBWT sweep, each by the votes of its neighbours."""
    n_reference, result = reference.shape[1], calls.copy()
    order = np.arange(n_reference + 2 * len(calls))
    steps, weights = np.array([-4, -3, -2, -1, 1, 2, 3, 4]), np.array([1, 2, 4, 8, 8, 4, 2, 1])
    place = np.empty_like(order)
    for known, pairs in zip(reference, result.transpose(1, 0, 2), strict=True):
        pairs.sort(axis=1)
        unsure = np.flatnonzero(pairs[:, 0] != pairs[:, 1])
        own = n_reference + 2 * unsure[:, None] + np.arange(2)
        place[order] = np.arange(len(order))
        neighbours = order[(place[own][..., None] + steps).clip(0, len(order) - 1)]
        votes = np.sign(np.append(known, pairs)) * 2.0 - 1
        votes[own] = rng.normal(0, 0.01, own.shape)
        for _ in range(4):
            lead = np.diff(votes[neighbours] @ weights, axis=1)
            votes[own] = np.tanh(lead / 10) * [-1, 1] * 0.5 + votes[own] * 0.5
        turned = unsure[votes[own[:, 0]] > 0]
        pairs[turned] = pairs[turned, ::-1]
        alternate = (np.append(known, pairs) > 0)[order]
        order = np.concatenate([order[~alternate], order[alternate]])
    return result
