"""Posteriors of relative phase under the diploid Li-Stephens model, by a beam over phases.

Given a phase, the two copying paths are independent, so the diploid forward message is a sum of
products of two haploid ones. The beam keeps the `WIDTH` heaviest products, with each factor as
PBWT intervals. Phases that agree at their last `MEMORY` choices are merged, which makes a lattice;
a pass back through it gives each choice's posterior.

A lane is a sample. A candidate is a phase of the beam that has taken one of a call's options.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float32, Int8, Int32, Shaped

from hapjax.core import programs
from hapjax.core.schedules import added, stored
from hapjax.ls import intervals
from hapjax.ls.intervals import Site, Slots
from hapjax.panel.pbwt import FORWARDS, Ranks, take

WIDTH = 16
SLOTS = 8
MEMORY = 24

OPTIONS = np.array([[0, 1], [1, 0], [0, 0], [1, 1]], np.int32)
"""Which of a call's two alleles each haplotype takes."""

HOMOZYGOUS, ANCHOR, FIXED, FREE, HALF_MISSING, UNKNOWN = range(6)
"""Kinds of call. The first haplotype is the one with the first allele of the latest anchor, so an
anchor's second option exchanges the haplotypes. A homozygote has one option, its first allele
twice. Other heterozygotes are fixed by a phase set, or are free."""

_OPTIONS_OPEN = np.array([1, 2, 1, 2, 3, 4], np.int32)
_BITS_REMEMBERED = np.array([0, 1, 0, 1, 2, 2], np.int32)


class CopiedHaplotypes(NamedTuple):
    """What all samples copy. Tables may be longer than `n_sites`.

    Attributes:
        switch: The probability of a switch just after each site.
        mismatch: The weight of a wrong allele, relative to the right one.
    """

    ranks: Ranks
    switch: Float32[Array, " sites"]
    mismatch: Float32[Array, " sites"]
    n_sites: Site


class SampleCalls(NamedTuple):
    """The samples of one sweep.

    Attributes:
        own: The numbers of each sample's own templates, which it may not copy, or -1.
        alleles: The two alleles that each call chooses from.
    """

    own: Int32[Array, "samples 2"]
    alleles: Int8[Array, "samples sites 2"]
    kinds: Int8[Array, "samples sites"]


class _Beam(NamedTuple):
    """The phases that are kept, heaviest first.

    Attributes:
        slots: (slots, 2, width, lanes), the forward message of each haplotype of each phase.
        choices: Each phase's latest options, as bits.
        own: Where the sample's own templates now sort.
    """

    slots: Slots
    weight: Float32[Array, "width lanes"]
    choices: Int32[Array, "width lanes"]
    own: Int32[Array, "2 lanes"]


class _CallRules(NamedTuple):
    """One site's calls, with the options that are open to each and the bits that record one."""

    alleles: Int32[Array, "2 lanes"]
    kind: Int32[Array, "1 lanes"]
    n_open: Int32[Array, "1 lanes"]
    bits: Int32[Array, "1 lanes"]


class _Merges(NamedTuple):
    """The place in the next beam that each candidate went to, and its share of the weight there."""

    place: Int8[Array, "candidates lanes"]
    share: Float32[Array, "candidates lanes"]


def _rows(table: Shaped[Array, "... lanes"], rows: Int32[Array, "*rows lanes"]) -> Array:
    """`table[rows[..., lane], lane]`, with the table's leading axes taken as one."""
    lanes = lax.broadcasted_iota(jnp.int32, rows.shape, rows.ndim - 1)
    return take(table.ravel(), rows * table.shape[-1] + lanes)


def _rules(alleles: Int8[Array, "2 lanes"], kinds: Int8[Array, " lanes"]) -> _CallRules:
    kind = kinds[None].astype(jnp.int32)
    n_open, bits = (take(jnp.asarray(x), kind) for x in (_OPTIONS_OPEN, _BITS_REMEMBERED))
    return _CallRules(alleles.astype(jnp.int32), kind, n_open, bits)


def _emit(
    copied: CopiedHaplotypes,
    site: Site,
    beam: _Beam,
    alleles: Int32[Array, "2 lanes"],
    own: Int32[Array, "2 lanes"],
) -> Slots:
    """(alleles, slots, 2, width, lanes): each message after it emits each of the call's alleles.

    This is equation 4 of Rosen and Paten (2019), but that a slot takes a mismatch only if none of
    its templates matches. It then goes on with the other allele, or, if it has neither, starts
    again with all templates.
    """
    ranks, wanted = copied.ranks, alleles[:, None, None, None]
    ends = [ranks.move(FORWARDS, site, wanted, end[None])[0] for end in beam.slots[:2]]
    low, high = stored(site, ends)
    before = intervals.sizes(beam.slots.low, beam.slots.high, beam.own)
    before, after = stored(site, (before, intervals.sizes(low, high, own)))
    low, high = (
        jnp.where(after > 0, end, jnp.where(after[::-1] > 0, end[::-1], whole))
        for end, whole in ((low, 0), (high, ranks.offsets[0, -1]))
    )
    kept = jnp.where(after > 0, intervals.ratio(after, before[None]), copied.mismatch[site])
    return stored(site, Slots(low, high, beam.slots.mass[None] * kept))


def _candidates(
    beam: _Beam, call: _CallRules, likelihood: Float32[Array, "2 2 width lanes"], n_options: int
) -> tuple[Float32[Array, "candidates lanes"], Int32[Array, "candidates lanes"]]:
    """Each candidate's weight and choices, from the likelihood of each allele on each haplotype."""
    weights, choices = [], []
    for option, (first, second) in enumerate(OPTIONS[:n_options].tolist()):
        other = jnp.where(call.kind == HOMOZYGOUS, likelihood[0, 1], likelihood[second, 1])
        weight = beam.weight * likelihood[first, 0] * other
        weights.append(jnp.where(option < call.n_open, weight, 0))
        latest = option & (1 << call.bits) - 1
        choices.append((beam.choices << call.bits | latest) & (1 << MEMORY) - 1)
    return jnp.concatenate(weights), jnp.concatenate(choices)


def _ordered(weight: Float32[Array, "rows lanes"]) -> Int32[Array, "rows lanes"]:
    """Distinct integers in the order of the weights, with the row in the low bits."""
    rows = lax.broadcasted_iota(jnp.int32, weight.shape, 0)
    return lax.bitcast_convert_type(weight, jnp.int32) & -len(weight) | rows


def _pooled(
    weight: Float32[Array, "candidates lanes"], choices: Int32[Array, "candidates lanes"]
) -> tuple[Float32[Array, "candidates lanes"], Int32[Array, "candidates lanes"]]:
    """The total weight of the candidates with each one's choices, and the heaviest of them."""
    same = [choices == row[None] for row in choices]
    total = added(jnp.where(x, row[None], 0) for x, row in zip(same, weight, strict=True))
    keys = (jnp.where(x, key[None], 0) for x, key in zip(same, _ordered(weight), strict=True))
    return total, functools.reduce(jnp.maximum, keys) & (len(weight) - 1)


def _select(
    site: Site,
    weight: Float32[Array, "candidates lanes"],
    choices: Int32[Array, "candidates lanes"],
) -> tuple[Int32[Array, "width lanes"], Float32[Array, "width lanes"], _Merges]:
    """Merge candidates with the same choices, and give the heaviest with their weights."""
    total, leader = stored(site, _pooled(weight, choices))
    rows = lax.broadcasted_iota(jnp.int32, weight.shape, 0)
    merged = jnp.where(leader == rows, total, 0)
    merged, order = stored(site, (merged, _ordered(merged)))
    rank = stored(site, added((row[None] > order).astype(jnp.int32) for row in order))
    places = jnp.arange(WIDTH, dtype=jnp.int32)[:, None]
    chosen = stored(site, added(jnp.where(x[None] == places, i, 0) for i, x in enumerate(rank)))
    place = _rows(rank, leader)
    share = jnp.where((place < WIDTH) & (weight > 0), weight / total, 0)
    merges = _Merges(jnp.minimum(place, WIDTH - 1).astype(jnp.int8), share)
    return chosen, _rows(merged, chosen), merges


def _lineage(
    chosen: Int32[Array, "width lanes"], call: _CallRules
) -> tuple[Int32[Array, "2 width lanes"], Int32[Array, "2 width lanes"]]:
    """For each haplotype of each chosen candidate: its allele, and the message that it goes on."""
    option, parent = chosen[None] // WIDTH, chosen[None] % WIDTH
    exchanged = ((call.kind[None] == ANCHOR) & (option == 1)).astype(jnp.int32)
    side = jnp.arange(2, dtype=jnp.int32)[:, None, None] ^ exchanged
    allele = take(jnp.asarray(OPTIONS).ravel(), 2 * option + side)
    return jnp.where(call.kind[None] == HOMOZYGOUS, 0, allele), side * WIDTH + parent


def _switch(
    copied: CopiedHaplotypes,
    site: Site,
    emitted: Slots,
    likelihood: Float32[Array, "2 2 width lanes"],
    allele: Int32[Array, "2 width lanes"],
    message: Int32[Array, "2 width lanes"],
) -> Slots:
    """The chosen messages, normalised, with a slot made for the paths that switch (equation 3)."""
    rate, n_messages = copied.switch[site], 2 * WIDTH
    stays = (1 - rate) / _rows(likelihood, allele * n_messages + message)
    first, stays = stored(site, (allele * SLOTS * n_messages + message, stays))
    slot = jnp.arange(SLOTS, dtype=jnp.int32)[:, None, None, None]
    source = stored(site, first[None] + slot * n_messages)
    slots = stored(site, Slots(*(_rows(table, source) for table in emitted)))
    slots, _ = intervals.merged(slots, stored(site, intervals.closest_pair(slots)), 0.5)
    return Slots(
        intervals.with_newest(slots.low, 0),
        intervals.with_newest(slots.high, copied.ranks.offsets[0, -1]),
        intervals.with_newest(slots.mass * stays[None], rate),
    )


def _advance(
    copied: CopiedHaplotypes, site: Site, beam: _Beam, call: _CallRules, n_options: int
) -> tuple[_Beam, _Merges]:
    """One site of the forward recursion: emit, keep the heaviest phases, and switch."""
    own, call = stored(site, (intervals.moved(copied.ranks, site, beam.own), call))
    emitted = _emit(copied, site, beam, call.alleles, own)
    likelihood = stored(site, added(emitted.mass[:, slot] for slot in range(SLOTS)))
    weight, choices = stored(site, _candidates(beam, call, likelihood, n_options))
    chosen, weight, merges = _select(site, weight, choices)
    slots = _switch(copied, site, emitted, likelihood, *_lineage(chosen, call))
    return _Beam(slots, weight / weight[:1], _rows(choices, chosen), own), merges


def _retreat(
    later: Float32[Array, "width lanes"], merges: _Merges
) -> tuple[Float32[Array, "width lanes"], Float32[Array, "options lanes"]]:
    """From the posteriors of a beam's phases, those of the beam before and of the options."""
    joint = _rows(later, merges.place.astype(jnp.int32)) * merges.share
    joint = joint.reshape(-1, *later.shape)
    return joint.sum(0), joint.sum(1)


def _first_beam(copied: CopiedHaplotypes, own: Int32[Array, "2 lanes"]) -> _Beam:
    """One phase, whose haplotypes may copy any template."""
    zeros = jnp.zeros((SLOTS, 2, WIDTH, own.shape[1]), jnp.int32)
    mass = jnp.full(zeros.shape, 1 / SLOTS, jnp.float32)
    weight = jnp.zeros(zeros.shape[2:], jnp.float32).at[0].set(1)
    return _Beam(Slots(zeros, zeros + copied.ranks.offsets[0, -1], mass), weight, zeros[0, 0], own)


def bytes_a_sample(n_sites: int, n_options: int) -> int:
    return n_sites * n_options * (5 * WIDTH + 8) + 256 * SLOTS * WIDTH


@programs.keepable
def posteriors(
    n_options: int, copied: CopiedHaplotypes, calls: SampleCalls
) -> Float32[Array, "samples sites options"]:
    """The probability of each of the first 2 or 4 `OPTIONS`, at the first `copied.n_sites`."""
    own, alleles, kinds = (jnp.moveaxis(x, 0, -1) for x in calls)
    size, n_lanes = kinds.shape

    def forwards(site: Site, beam: _Beam) -> tuple[_Beam, _Merges]:
        return _advance(copied, site, beam, _rules(alleles[site], kinds[site]), n_options)

    shape = size, n_options * WIDTH, n_lanes
    blank = _Merges(jnp.zeros(shape, jnp.int8), jnp.zeros(shape, jnp.float32))
    last, lattice = intervals.over_sites(forwards, _first_beam(copied, own), blank, copied.n_sites)

    def backwards(site: Site, later: Array) -> tuple[Array, Array]:
        return _retreat(later, _Merges(lattice.place[site], lattice.share[site]))

    end = last.weight / last.weight.sum(0, keepdims=True)
    result = jnp.zeros((size, n_options, n_lanes), jnp.float32)
    _, result = intervals.over_sites(backwards, end, result, copied.n_sites, backwards=True)
    return result.transpose(2, 0, 1)
