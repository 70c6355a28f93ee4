"""Posteriors of relative phase under the diploid Li-Stephens model, by a beam over phases.

Given a phase, the two copying paths are independent, so the diploid forward message is a sum of
products of two haploid ones. The beam keeps the `WIDTH` heaviest products, with each factor as
PBWT intervals. Phases that agree at their last `MEMORY` choices are merged, which makes a lattice;
a pass back through it gives each choice's posterior.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hapjax.ls import intervals
from hapjax.panel.pbwt import FORWARDS, Ranks, stored, take

WIDTH = 16
SLOTS = 8
MEMORY = 24

OPTIONS = np.array([[0, 1], [1, 0], [0, 0], [1, 1]], np.int32)
"""Which of a call's two candidate alleles each haplotype takes."""

HOMOZYGOUS, ANCHOR, FIXED, FREE, HALF_MISSING, UNKNOWN = range(6)
"""Kinds of call. The first haplotype is the one with the first allele of the latest anchor, so an
anchor's second option exchanges the haplotypes. A homozygote has one option, its first allele
twice. Other heterozygotes are fixed by a phase set, or are free."""

_OPTIONS_OPEN = np.array([1, 2, 1, 2, 3, 4], np.int32)
_BITS_REMEMBERED = np.array([0, 1, 0, 1, 2, 2], np.int32)


class Templates(NamedTuple):
    """What all samples share. Tables may be longer than `n_sites`.

    Attributes:
        switch: The probability of a switch just after each site.
        mismatch: The weight of a wrong allele, relative to the right one.
    """

    ranks: Ranks
    switch: Any
    mismatch: Any
    n_sites: Any


class _Beam(NamedTuple):
    """(slots, 2, width, lanes) intervals and masses; (width, lanes) weights and recent choices."""

    low: Array
    high: Array
    mass: Array
    weight: Array
    choices: Array
    own: Array


def _emit(
    templates: Templates, site: Array, beam: _Beam, alleles: Array, own: Array
) -> tuple[Array, Array, Array]:
    """(candidate alleles, slots, 2, width, lanes) intervals and masses after a site.

    A slot takes a mismatch only if none of its templates matches. It then goes on with the other
    candidate, or, if it has neither, starts again with all templates.
    """
    ranks, wanted = templates.ranks, alleles[:, None, None, None]
    low, high = stored(site, [ranks.move(FORWARDS, site, wanted, x[None])[0] for x in beam[:2]])
    before = intervals.sizes(beam.low, beam.high, beam.own)
    before, after = stored(site, (before, intervals.sizes(low, high, own)))
    low, high = (
        jnp.where(after > 0, x, jnp.where(after[::-1] > 0, x[::-1], whole))
        for x, whole in ((low, 0), (high, ranks.offsets[0, -1]))
    )
    kept = jnp.where(after > 0, intervals.ratio(after, before[None]), templates.mismatch[site])
    return stored(site, (low, high, beam.mass[None] * kept))


def _rows(table: Array, rows: Array) -> Array:
    """`table[rows[..., lane], lane]`."""
    lanes = lax.broadcasted_iota(jnp.int32, rows.shape, rows.ndim - 1)
    return take(table.ravel(), rows * table.shape[-1] + lanes)


def _ordered(weight: Array) -> Array:
    """Distinct integers in the order of (rows, lanes) weights, with the row in the low bits."""
    rows = lax.broadcasted_iota(jnp.int32, weight.shape, 0)
    return lax.bitcast_convert_type(weight, jnp.int32) & -len(weight) | rows


def _select(site: Array, weight: Array, choices: Array) -> tuple[Array, Array, Array, Array]:
    """Merge (candidates, lanes) with the same choices, and keep the heaviest.

    Returns:
        The candidate and the weight at each place of the new beam; and for each candidate, the
        place that it went to and its share of that place's weight.
    """
    # Written out, these reductions vectorise.
    same = [choices == row[None] for row in choices]
    total = sum(jnp.where(x, y[None], 0) for x, y in zip(same, weight, strict=True))
    keys = (jnp.where(x, y[None], 0) for x, y in zip(same, _ordered(weight), strict=True))
    total, leader = stored(site, (total, functools.reduce(jnp.maximum, keys) & (len(weight) - 1)))
    rows = lax.broadcasted_iota(jnp.int32, weight.shape, 0)
    merged = jnp.where(leader == rows, total, 0)
    merged, order = stored(site, (merged, _ordered(merged)))
    rank = stored(site, sum((row[None] > order).astype(jnp.int32) for row in order))
    places = jnp.arange(WIDTH, dtype=jnp.int32)[:, None]
    chosen = stored(site, sum(jnp.where(x[None] == places, i, 0) for i, x in enumerate(rank)))
    place = _rows(rank, leader)
    share = jnp.where((place < WIDTH) & (weight > 0), weight / total, 0)
    return chosen, _rows(merged, chosen), jnp.minimum(place, WIDTH - 1), share


def _step(
    templates: Templates, site: Array, beam: _Beam, alleles: Array, kind: Array, n_options: int
) -> tuple[_Beam, Array, Array]:
    own, kind = intervals.moved(templates.ranks, site, beam.own), kind[None].astype(jnp.int32)
    bits, n_open = (take(jnp.asarray(x), kind) for x in (_BITS_REMEMBERED, _OPTIONS_OPEN))
    own, alleles, kind, bits, n_open = stored(
        site, (own, alleles.astype(jnp.int32), kind, bits, n_open)
    )
    low, high, mass = _emit(templates, site, beam, alleles, own)
    likelihood = stored(site, sum(mass[:, slot] for slot in range(SLOTS)))
    weights, choices = [], []
    for number, (first, second) in enumerate(OPTIONS[:n_options].tolist()):
        other = jnp.where(kind == HOMOZYGOUS, likelihood[0, 1], likelihood[second, 1])
        weights.append(jnp.where(number < n_open, beam.weight * likelihood[first, 0] * other, 0))
        choices.append((beam.choices << bits | number & (1 << bits) - 1) & (1 << MEMORY) - 1)
    weight, history = stored(site, (jnp.concatenate(weights), jnp.concatenate(choices)))
    chosen, weight, place, share = _select(site, weight, history)

    option, parent = chosen[None] // WIDTH, chosen[None] % WIDTH
    exchanged = ((kind[None] == ANCHOR) & (option == 1)).astype(jnp.int32)
    side = jnp.arange(2, dtype=jnp.int32)[:, None, None] ^ exchanged
    allele = take(jnp.asarray(OPTIONS).ravel(), 2 * option + side)
    allele = jnp.where(kind[None] == HOMOZYGOUS, 0, allele)
    rate = templates.switch[site]
    stays = (1 - rate) / _rows(likelihood, (allele * 2 + side) * WIDTH + parent)
    source, stays = stored(site, ((allele * SLOTS * 2 + side) * WIDTH + parent, stays))
    slots = jnp.arange(SLOTS, dtype=jnp.int32)[:, None, None, None]
    source = stored(site, source[None] + slots * 2 * WIDTH)
    low, high, mass = stored(site, [_rows(x, source) for x in (low, high, mass)])
    pair = stored(site, intervals.closest_pair(low, high, mass))
    low, high, mass = intervals.merged(pair, 0.5, mass, low, high)
    is_new = slots == SLOTS - 1
    after = _Beam(
        jnp.where(is_new, 0, low),
        jnp.where(is_new, templates.ranks.offsets[0, -1], high),
        jnp.where(is_new, rate, mass * stays[None]),
        weight / weight[:1],
        _rows(history, chosen),
        own,
    )
    return after, place, share


def posteriors(n_options: int, templates: Templates, batch: tuple[Array, Array, Array]) -> Array:
    """(samples, sites, options): the probability of each of the first 2 or 4 `OPTIONS`.

    Args:
        batch: (samples, 2) numbers of each sample's own templates, or -1; (samples, sites, 2)
            candidate alleles; and (samples, sites) kinds of call.
    """
    own, alleles, kinds = (jnp.moveaxis(x, 0, -1) for x in batch)
    n_sites, n_lanes = kinds.shape

    def advance(site: Array, carry: tuple[_Beam, Array, Array]) -> tuple[_Beam, Array, Array]:
        beam, place, share = _step(templates, site, carry[0], alleles[site], kinds[site], n_options)
        return beam, carry[1].at[site].set(place.astype(jnp.int8)), carry[2].at[site].set(share)

    zeros = jnp.zeros((SLOTS, 2, WIDTH, n_lanes), jnp.int32)
    start = _Beam(
        zeros,
        zeros + templates.ranks.offsets[0, -1],
        jnp.full(zeros.shape, 1 / SLOTS, jnp.float32),
        jnp.zeros((WIDTH, n_lanes), jnp.float32).at[0].set(1),
        zeros[0, 0],
        own,
    )
    lattice = (jnp.zeros((n_sites, n_options * WIDTH, n_lanes), x) for x in (jnp.int8, jnp.float32))
    last, places, shares = lax.fori_loop(0, templates.n_sites, advance, (start, *lattice))

    def retreat(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        site = templates.n_sites - 1 - count
        joint = _rows(carry[0], places[site].astype(jnp.int32)) * shares[site]
        joint = joint.reshape(n_options, WIDTH, n_lanes)
        return joint.sum(0), carry[1].at[site].set(joint.sum(1))

    end = last.weight / last.weight.sum(0, keepdims=True)
    result = jnp.zeros((n_sites, n_options, n_lanes), jnp.float32)
    return lax.fori_loop(0, templates.n_sites, retreat, (end, result))[1].transpose(2, 0, 1)
