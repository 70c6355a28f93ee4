"""Trace a best pair of paths back, in exact integers, without the score of every pair.

The forward pass keeps only `pairs.inflows`: at each site, the best score of a pair that has just
switched, with its other path on each template. Going back, one path's template is known, and the
other's is not yet. Every candidate for it is followed as if neither path switched, with the score
that the pair must have had. The first whose score equals an inflow is where the pair began.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int32, Integer

from hapjax.core.semirings import LATTICE
from hapjax.ls import loops, pairs
from hapjax.ls.steps import Steps
from hapjax.panel.layouts import Layout, SiteRows

Scores = Int32[Array, "haplotypes lanes"]
_NONE = -1


class _OpenPair(NamedTuple):
    """The `known` template, which of the two paths is on it, and each candidate's score."""

    known: Int32[Array, " lanes"]
    is_second: Bool[Array, " lanes"]
    scores: Scores


def _at(scores: Scores, template: Int32[Array, " lanes"]) -> Int32[Array, " lanes"]:
    return jnp.take_along_axis(scores, template[None], 0, mode="promise_in_bounds")[0]


def _first(mask: Bool[Array, "haplotypes lanes"]) -> Int32[Array, " lanes"]:
    """The first template that is marked, or `_NONE`."""
    first = jnp.where(mask, lax.broadcasted_iota(jnp.int32, mask.shape, 0), len(mask)).min(0)
    return jnp.where(first < len(mask), first, _NONE)


def _emission(
    steps: Steps, alleles: Integer[Array, " haplotypes"], known: Int32[Array, " lanes"]
) -> Scores:
    """At one site, that of the known template beside each other one, in the better order."""
    one, other = (steps.emit(LATTICE, alleles, copy) for copy in (0, 1))
    return jnp.maximum(_at(one, known)[None] + other, _at(other, known)[None] + one)


def _step_back(
    pair: _OpenPair,
    steps: Steps,
    alleles: Integer[Array, " haplotypes"],
    inflow: Scores,
    size: Scores,
) -> tuple[_OpenPair, Int32[Array, " lanes"]]:
    """The pair before a site, and the other path's template if the pair began there."""
    # No score is positive, so a candidate that gets above 0 is out for good.
    scores = jnp.minimum(pair.scores - _emission(steps, alleles, pair.known), 1)
    beside_known = _at(inflow, pair.known)
    other = _first((size == 0) & ((scores == beside_known[None]) | (scores == inflow)))
    candidate = jnp.maximum(other, 0)
    arriving, best = _at(scores, candidate), inflow.max(0)
    known_stays, both_switch = arriving == beside_known, arriving == best + steps.jump
    known = jnp.where(known_stays, pair.known, candidate)
    known = jnp.where(both_switch, _first(inflow == best[None]), known)
    before = (jnp.where(both_switch, best, arriving) - steps.jump)[None]
    begins = other != _NONE
    pair = _OpenPair(
        jnp.where(begins, known, pair.known),
        pair.is_second ^ (begins & ~known_stays),
        jnp.where(begins[None], before, scores),
    )
    return pair, other


def best_paths(
    blocks: Layout, steps: Steps, size: Int32[Array, " haplotypes #lanes"], shape: tuple[int, int]
) -> Int32[Array, "lanes sites 2"]:
    """The arguments are those of `pairs.forward`. A switch must cost something."""
    inflows, last = pairs.inflows(LATTICE, blocks, steps, size, shape)
    rows, size = SiteRows.of(blocks), jnp.broadcast_to(size, last.shape)
    padded = steps.padded(LATTICE, shape[0], len(inflows))
    # Any pair may begin at the first site, for nothing.
    inflows = inflows.at[0].set(size)

    def step(pair: _OpenPair, site: Int32[Array, ""]) -> tuple[_OpenPair, Int32[Array, "3 lanes"]]:
        own_steps, inflow = loops.row((padded, inflows), site)
        before, other = _step_back(pair, own_steps, rows.rows(site), inflow, size)
        return before, jnp.stack([pair.known, pair.is_second.astype(jnp.int32), other])

    best = jnp.broadcast_to(last.max(0, keepdims=True), last.shape)
    end = _OpenPair(_first(last == best), jnp.zeros(shape[1], bool), best)
    sites = jnp.arange(len(inflows), dtype=jnp.int32)
    known, is_second, other = loops.back_over_all_sites(blocks, step, end, sites).transpose(1, 2, 0)
    began = lax.cummax(jnp.where(other == _NONE, 0, sites[None]), axis=1)
    paths = jnp.stack([known, jnp.take_along_axis(other, began, 1)], axis=-1)
    return jnp.where(is_second[..., None] > 0, paths[..., ::-1], paths)[:, : shape[0]]
