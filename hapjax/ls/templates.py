"""The PBWT's part in phasing: a first guess, and the templates for each segment of a sample."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hapjax.panel import ordering
from hapjax.panel.nesting import nest

SPACING = 16
_NEIGHBOURS = 32
_AHEAD = 0, 1, 3, 6
COUNT = 4 * _NEIGHBOURS * len(_AHEAD)


class Library(NamedTuple):
    """(2, samples, haplotypes): the forward and backward orders at every `SPACING`th guiding
    site, and each haplotype's place in them."""

    orders: Any
    ranks: Any


def library(alleles: np.ndarray) -> Library:
    """From (sites, haplotypes) booleans; the number of sites is a multiple of `SPACING`."""
    n_sites, n = alleles.shape
    blocks, bits = nest([alleles.view(np.int8)], n), np.zeros((n_sites, n // 32 + 1), "<u4")
    orders = np.zeros((2, n_sites // SPACING + 1, n), np.int32)
    for way, order in enumerate(orders):
        ordering.sweep(
            blocks, np.arange(n_sites + 1), bits, SPACING, backwards=bool(way), prefix=order
        )
    ranks = np.empty_like(orders)
    np.put_along_axis(ranks, orders, np.arange(n, dtype=np.int32), axis=2)
    return Library(orders, ranks)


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


def choose(library: Library, own: Array, places: Array) -> Array:
    """(segments, `COUNT`) templates, or -1, for the sample whose two haplotypes are `own`.

    They are its neighbours in the orders just beyond each segment's place, on both sides, and
    further on: a template needs to be there from the start of its match.
    """
    _, n_samples, n = library.orders.shape
    proposed, steps = [], jnp.arange(_NEIGHBOURS, dtype=jnp.int32)[None, None]
    for way, edge in [(0, places + 1 + i) for i in _AHEAD] + [(1, places - i) for i in _AHEAD]:
        edge = jnp.clip(edge, 0, n_samples - 1)[:, None]
        first = jnp.clip(library.ranks[way, edge, own[None]] - _NEIGHBOURS // 2, 0, n - _NEIGHBOURS)
        proposed.append(library.orders[way, edge[..., None], first[..., None] + steps])
    slots = jnp.arange(COUNT, dtype=jnp.int32)

    def distinct(chosen: Array) -> Array:
        holder = jnp.zeros(n, jnp.int32).at[chosen].max(slots).at[own].set(-1)
        return jnp.where(holder[chosen] == slots, chosen, -1)

    return lax.map(distinct, jnp.stack(proposed, 1).reshape(len(places), COUNT))
