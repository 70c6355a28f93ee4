"""Posteriors of relative phase under the diploid Li-Stephens model, by a beam over phases.

Given a phase, the two copying paths are independent, so the diploid forward message is a sum of
products of two haploid ones. The beam keeps the few heaviest products, with each factor as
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
from hapjax.ls.intervals import Site
from hapjax.panel.pbwt import take
from hapjax.phasing import messages
from hapjax.phasing.messages import SLOTS, CopiedHaplotypes, Messages

MEMORY = 24

OPTIONS = np.array([[0, 1], [1, 0], [0, 0], [1, 1]], np.int32)
"""Which of a call's two alleles each haplotype takes."""

HOMOZYGOUS, ANCHOR, FIXED, FREE, HALF_MISSING, UNKNOWN = range(6)
"""Kinds of call. The first haplotype is the one with the first allele of the latest anchor, so an
anchor's second option exchanges the haplotypes. A homozygote has one option, its first allele
twice. Other heterozygotes are fixed by a phase set, or are free."""

_OPTIONS_OPEN = np.array([1, 2, 1, 2, 3, 4], np.int32)
_BITS_REMEMBERED = np.array([0, 1, 0, 1, 2, 2], np.int32)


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
        messages: That of each haplotype of each phase, in the order (2, width, lanes).
        choices: Each phase's latest options, as bits.
        own: Where the sample's own templates now sort.
    """

    messages: Messages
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
    width: int,
) -> tuple[Int32[Array, "width lanes"], Float32[Array, "width lanes"], _Merges]:
    """Merge candidates with the same choices, and give the heaviest with their weights."""
    total, leader = stored(site, _pooled(weight, choices))
    rows = lax.broadcasted_iota(jnp.int32, weight.shape, 0)
    merged = jnp.where(leader == rows, total, 0)
    merged, order = stored(site, (merged, _ordered(merged)))
    rank = stored(site, added((row[None] > order).astype(jnp.int32) for row in order))
    places = jnp.arange(width, dtype=jnp.int32)[:, None]
    chosen = stored(site, added(jnp.where(x[None] == places, i, 0) for i, x in enumerate(rank)))
    place = _rows(rank, leader)
    share = jnp.where((place < width) & (weight > 0), weight / total, 0)
    merges = _Merges(jnp.minimum(place, width - 1).astype(jnp.int8), share)
    return chosen, _rows(merged, chosen), merges


def _lineage(
    chosen: Int32[Array, "width lanes"], call: _CallRules
) -> tuple[Int32[Array, "2 width lanes"], Int32[Array, "2 width lanes"]]:
    """For each haplotype of each chosen candidate: its allele, and the message that it goes on."""
    width, n_lanes = chosen.shape
    option, parent = chosen[None] // width, chosen[None] % width
    exchanged = ((call.kind[None] == ANCHOR) & (option == 1)).astype(jnp.int32)
    side = jnp.arange(2, dtype=jnp.int32)[:, None, None] ^ exchanged
    allele = take(jnp.asarray(OPTIONS).ravel(), 2 * option + side)
    message = (side * width + parent) * n_lanes + lax.broadcasted_iota(jnp.int32, side.shape, 2)
    return jnp.where(call.kind[None] == HOMOZYGOUS, 0, allele), message


def _for_each_message(
    site: Site, values: tuple[Int32[Array, "2 lanes"], ...], width: int
) -> tuple[Int32[Array, "2 messages"], ...]:
    return stored(site, tuple(jnp.tile(x, (1, 2 * width)) for x in stored(site, values)))


def _advance(
    copied: CopiedHaplotypes, site: Site, beam: _Beam, call: _CallRules, n_options: int
) -> tuple[_Beam, _Merges]:
    """One site of the forward recursion: emit, keep the heaviest phases, and switch."""
    width = len(beam.weight)
    own, call = stored(site, (intervals.moved(copied.ranks, site, beam.own), call))
    alleles, before, after = _for_each_message(site, (call.alleles, beam.own, own), width)
    emitted, likelihood = messages.emit(copied, site, beam.messages, alleles, (before, after))
    by_phase = likelihood.reshape(2, 2, width, -1)
    weight, choices = stored(site, _candidates(beam, call, by_phase, n_options))
    chosen, weight, merges = _select(site, weight, choices, width)
    allele, parent = stored(site, _lineage(chosen, call))
    kept = messages.switch(copied, site, emitted, likelihood, allele.ravel(), parent.ravel())
    return _Beam(kept, weight / weight[:1], _rows(choices, chosen), own), merges


def _retreat(
    later: Float32[Array, "width lanes"], merges: _Merges
) -> tuple[Float32[Array, "width lanes"], Float32[Array, "options lanes"]]:
    """From the posteriors of a beam's phases, those of the beam before and of the options."""
    joint = _rows(later, merges.place.astype(jnp.int32)) * merges.share
    joint = joint.reshape(-1, *later.shape)
    return joint.sum(0), joint.sum(1)


def _first_beam(copied: CopiedHaplotypes, own: Int32[Array, "2 lanes"], width: int) -> _Beam:
    """One phase, whose haplotypes may copy any template."""
    choices = jnp.zeros((width, own.shape[1]), jnp.int32)
    weight = jnp.zeros(choices.shape, jnp.float32).at[0].set(1)
    return _Beam(messages.uniform(copied, 2 * choices.size), weight, choices, own)


def bytes_a_sample(n_sites: int, n_options: int, width: int) -> int:
    return n_sites * n_options * (5 * width + 8) + 256 * SLOTS * width


@programs.keepable
def posteriors(
    n_options: int, width: int, copied: CopiedHaplotypes, calls: SampleCalls
) -> Float32[Array, "samples sites options"]:
    """The probability of each of the first 2 or 4 `OPTIONS`, at the first `copied.n_sites`.

    The beam keeps `width` phases, which must be a power of two.
    """
    own, alleles, kinds = (jnp.moveaxis(x, 0, -1) for x in calls)
    size, n_lanes = kinds.shape

    def forwards(site: Site, beam: _Beam) -> tuple[_Beam, _Merges]:
        return _advance(copied, site, beam, _rules(alleles[site], kinds[site]), n_options)

    shape = size, n_options * width, n_lanes
    blank = _Merges(jnp.zeros(shape, jnp.int8), jnp.zeros(shape, jnp.float32))
    last, lattice = intervals.over_sites(
        forwards, _first_beam(copied, own, width), blank, copied.n_sites
    )

    def backwards(site: Site, later: Array) -> tuple[Array, Array]:
        return _retreat(later, _Merges(lattice.place[site], lattice.share[site]))

    end = last.weight / last.weight.sum(0, keepdims=True)
    result = jnp.zeros((size, n_options, n_lanes), jnp.float32)
    _, result = intervals.over_sites(backwards, end, result, copied.n_sites, backwards=True)
    return result.transpose(2, 0, 1)
