"""A first guess at the phase, and the templates for each segment of a sample in a large panel."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

WORD = 16
GROUPS = 1024
"""Templates are dealt into this many groups; each of a sample's haplotypes keeps a group's best."""

_PLACE_BITS = 14


def packed(alleles: np.ndarray) -> np.ndarray:
    """(words, haplotypes) from (sites, haplotypes) booleans, padded to whole words and groups."""
    n = alleles.shape[1]
    words = np.zeros((len(alleles) // WORD, -(-n // GROUPS) * GROUPS), np.int32)
    for bit in range(WORD):
        words[:, :n] |= alleles[bit::WORD].astype(np.int32) << bit
    return words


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


def choose(words: Array, n_haplotypes: int, own: Array, places: Array) -> Array:
    """(segments, 2 · `GROUPS`) templates, or -1, for the sample whose two haplotypes are `own`.

    A template scores by the run of words around each segment's place in which it fits the sample's
    genotypes, and more for words that equal either haplotype. Unlike PBWT neighbours, such runs
    survive errors in the current phase, and so do not keep those errors in place.
    """
    index = jnp.arange(words.shape[1], dtype=jnp.int32)
    usable = (index < n_haplotypes) & (index != own[0]) & (index != own[1])

    def run(length: Array, word: Array) -> tuple[Array, Array]:
        one, other = word ^ word[own[0]], word ^ word[own[1]]
        gain = jnp.where((one == 0) | (other == 0), 4, 1)
        length = jnp.where(one & other == 0, length + gain, length >> 2)
        return length, length

    def pick(before: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        word, onward, later = step
        after = run(before, word)[0]
        score = 4 * (jnp.maximum(before, after) + jnp.maximum(onward, later) + 1)
        best = []
        for haplotype in own:
            rank = score >> lax.population_count(word ^ word[haplotype])
            keys = jnp.where(usable, rank << _PLACE_BITS | index // GROUPS, -1)
            top = keys.reshape(-1, GROUPS).max(0)
            best.append(
                jnp.where(top < 0, -1, (top & (1 << _PLACE_BITS) - 1) * GROUPS + index[:GROUPS])
            )
        return after, jnp.concatenate([best[0], jnp.where(best[1] == best[0], -1, best[1])])

    ahead = lax.scan(run, 0 * index, words, reverse=True)[1]
    chosen = lax.scan(pick, 0 * index, (words, ahead, jnp.roll(ahead, -1, 0)))[1]
    return chosen[jnp.minimum(places, len(words) - 1)]
