"""One Gibbs sweep over a sample's phase, under the diploid Li-Stephens model.

Given a phase, the two copying paths are independent. So the exact diploid posterior of a
heterozygote's phase relative to all before it, summed over its phase relative to all after it,
takes two forward and two backward messages: the cost is linear in the templates, not quadratic.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hapjax.alleles import MISSING
from hapjax.ls.semiring import SUM

ALONE, OPENS, LINKED, INSIDE = range(4)
"""A site is in no phase set; is a set's first; is a later one; or lies within a set's span."""


class Sites(NamedTuple):
    """(segments, sites a segment, ...), with a lane for each sample.

    Attributes:
        calls: (2, lanes), the alleles in their current phase.
        cut: The site is turned round if the probability of that is greater.
        doubt: The chance, looking ahead, that the current phase switches here. Above 0 the sweep
            is no longer exact, but it sees past the errors of a poor start.
        stay: The weight of keeping a template.
        jump: The weight of switching to each one.
        mismatch: The weight of a wrong allele, relative to the right one.
    """

    calls: Any
    role: Any
    cut: Any
    doubt: Any
    stay: Any
    jump: Any
    mismatch: Any


def _carried(message: Array, old: Array, new: Array, n_haplotypes: int) -> Array:
    """A message over new templates. One that was not there before starts from nothing."""
    slots = (
        jnp.zeros(n_haplotypes + 1, jnp.int32).at[old].set(jnp.arange(len(old), dtype=jnp.int32))
    )
    source = slots[new]
    return jnp.where((old[source] == new)[None], message[:, source], 0)


def sweep(
    sites: Sites, templates: Array, planes: Array, n_alleles: int
) -> tuple[Array, Array | None]:
    """(segments, sites, lanes): the probability that each site is turned round, given those before.

    Args:
        templates: (segments, lanes, k), or (1, lanes, haplotypes) for all of them in order;
            -1 is no template.
        planes: (segments, bits, haplotypes): a word of each bit of the alleles, a bit a site.
        n_alleles: If not 0, also give each path's likeliest allele, as (segments, sites, 2, lanes).
    """
    (n_segments, length, n_lanes), n = sites.role.shape, planes.shape[2]
    changing, offsets = len(templates) > 1, jnp.arange(length, dtype=jnp.int32)

    def enter(message: Array, left: Array, segment: Array) -> tuple[Array, Array, Array, Sites]:
        """In a new segment: the message, the templates' words, which are there, and the sites."""
        chosen, words = templates[0], planes[segment][:, None]
        if changing:
            chosen = templates[segment]
            carry = jax.vmap(_carried, (1, 0, 0, None), 1)
            message, words = carry(message, templates[left], chosen, n), planes[segment][:, chosen]
        here = jax.tree.map(lambda x: x[segment], sites)
        return message, words, (chosen >= 0).astype(message.dtype), here

    def alleles(words: Array, offset: Array) -> Array:
        return jnp.asarray(sum((word >> offset & 1) << bit for bit, word in enumerate(words)))

    def emission(
        words: Array, present: Array, offset: Array, calls: Array, mismatch: Array
    ) -> Array:
        calls = calls[..., None].astype(jnp.int32)
        wrong = jnp.where(calls == MISSING, 1, mismatch)
        return jnp.where(alleles(words, offset)[None] == calls, 1, wrong) * present[None]

    def retreat_segment(carry: Any, segment: Array) -> tuple[Any, Array]:
        def retreat(carry: Any, step: tuple[Array, Sites]) -> tuple[Any, Array]:
            (message, scale, jump), (offset, site) = carry, step
            beyond = message * scale[0] + message[::-1] * scale[1] + jump
            message = beyond * emission(words, present, offset, site.calls, site.mismatch)
            shares = site.stay / message.sum(2, keepdims=True)
            doubt = site.doubt[None, :, None]
            return (
                message,
                jnp.stack([(1 - doubt) * shares, doubt * shares[::-1]]),
                site.jump,
            ), beyond

        later = jnp.minimum(segment + 1, n_segments - 1)
        message, words, present, here = enter(carry[0], later, segment)
        return lax.scan(retreat, (message, *carry[1:]), (offsets, here), reverse=True)

    def advance_segment(carry: Any, step: tuple[Array, Any]) -> tuple[Any, Any]:
        segment, checkpoint = step

        def advance(carry: Any, step: tuple[Array, Sites, Array]) -> tuple[Any, Any]:
            (message, inverse, held), (offset, site, beyond) = carry, step
            before = message * (site.stay * inverse) + site.jump
            ways = [
                before * emission(words, present, offset, x, site.mismatch)
                for x in (site.calls, site.calls[::-1])
            ]
            ends = beyond, beyond[::-1]
            # joined[turned, swapped, path, lane]
            joined = jnp.array([[(way * end).sum(2) for end in ends] for way in ways])
            odds = (joined / joined.max((0, 1), keepdims=True)).prod(2)
            turned, swapped = jnp.arange(2)[:, None, None] > 0, jnp.arange(2)[None, :, None] > 0
            odds += 1e-35
            rules = {
                OPENS: turned == swapped,
                LINKED: turned == held[None, None],
                INSIDE: swapped == held[None, None],
            }
            for role, rule in rules.items():
                odds = jnp.where((site.role == role)[None, None] & ~rule, 0, odds)
            probability = jnp.where(
                site.calls[0] == site.calls[1], 0, odds[1].sum(0) / odds.sum((0, 1))
            )
            turns, filled = probability > site.cut, None
            message = jnp.where(turns[None, :, None], ways[1], ways[0])
            if n_alleles:
                options = jnp.where(turns[None], odds[1], odds[0])[:, None, :, None]
                posterior, own = (
                    message * jnp.where(options[1] > options[0], *ends[::-1]),
                    alleles(words, offset),
                )
                votes = [
                    jnp.where(own[None] == allele, posterior, 0).sum(2)
                    for allele in range(n_alleles)
                ]
                filled = jnp.stack(votes).argmax(0).astype(jnp.int8)
            held = jnp.where(site.role == OPENS, turns, held)
            return (message, 1 / message.sum(2, keepdims=True), held), (probability, filled)

        message, words, present, here = enter(carry[0], jnp.maximum(segment - 1, 0), segment)
        steps = offsets, here, retreat_segment(checkpoint, segment)[1]
        return lax.scan(advance, (message, *carry[1:]), steps)

    segments, ones = jnp.arange(n_segments), SUM.full((2, *templates.shape[1:]), 1)
    last = ones, SUM.full((2, 2, n_lanes, 1), 0), SUM.full((), 1)
    checkpoints = lax.scan(
        lambda c, i: (retreat_segment(c, i)[0], c), last, segments, reverse=True
    )[1]
    first = ones, ones[..., :1], jnp.zeros(n_lanes, bool)
    return lax.scan(advance_segment, first, (segments, checkpoints))[1]
