"""The same recursions over all pairs of states, for genotypes that are traced.

Nothing can then be listed on the host. The two haplotypes move independently, so a site moves the
first by each allele, keeps the pairs of alleles that the genotype allows, and moves the second.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, Int8, Shaped

from hapjax.core import tiles
from hapjax.core.frozen import HostOrDevice
from hapjax.core.semirings import LOG_ZERO, MAX, SUM, Semiring
from hapjax.vmm import messages
from hapjax.vmm.lattice import allowed_pairs
from hapjax.vmm.messages import Table
from hapjax.vmm.model import FragmentSet

Pairs = Float[Array, "slots slots"]


class SiteStates(NamedTuple):
    """The states that a haplotype can be in before each site, in order, each in a slot.

    Attributes:
        state: The state in each slot. Spare slots hold one of the table's padding.
        successor: The slot at the next site that each allele leads to.
    """

    state: Int[HostOrDevice, "sites slots"]
    successor: Int[HostOrDevice, "sites slots alleles"]
    n_alleles: Int[HostOrDevice, " sites"]


class _Transitions(NamedTuple):
    """One site, for one individual."""

    weight: Float[Array, "slots alleles"]
    successor: Int[Array, "slots alleles"]
    allowed: Bool[Array, "alleles alleles"]


class _Visited(NamedTuple):
    """The best scores before a site or a chunk, and what each of its sites took out of them."""

    before: Pairs
    top: Float[Array, "..."]


@functools.lru_cache(8)
def site_states(fragments: FragmentSet) -> SiteStates:
    model = fragments.with_probability(np.zeros(0))
    successors, reached = model.successors(), [np.zeros(1, int)]
    for n_alleles in model.n_alleles:
        reached.append(np.unique(successors[reached[-1], :n_alleles]))
    shape = len(model.n_alleles), tiles.bucket(max(map(len, reached)), 8)
    state = np.full(shape, len(successors), np.int32)
    successor = np.zeros((*shape, successors.shape[1]), np.int32)
    for site, n_alleles in enumerate(model.n_alleles):
        here = reached[site]
        state[site, : len(here)] = here
        slots = np.searchsorted(reached[site + 1], successors[here, :n_alleles])
        successor[site, : len(here), :n_alleles] = slots
    return SiteStates(state, successor, model.n_alleles.astype(np.int32))


def _chunk_length(n_sites: int) -> int:
    """A gradient or a traceback keeps the pairs before each chunk of sites, and computes the rest
    again. This length keeps fewest."""
    return math.isqrt(n_sites - 1) + 1


def _transitions(
    ring: Semiring, states: SiteStates, table: Table, genotype: Int8[Array, "sites 2"]
) -> _Transitions:
    """With the leading axes (chunks, sites). Sites that fill the last chunk change nothing."""
    length, n_alleles = _chunk_length(len(genotype)), table.shape[1]
    only_zeros = np.arange(n_alleles**2).reshape(n_alleles, n_alleles) == 0

    def in_chunks(values: HostOrDevice, filler: ArrayLike) -> Array:
        spare = jnp.full((-len(values) % length, *values.shape[1:]), filler, values.dtype)
        return jnp.concatenate([values, spare]).reshape(-1, length, *values.shape[1:])

    return _Transitions(
        weight=in_chunks(table[states.state], ring.one),
        successor=in_chunks(states.successor, 0),
        allowed=in_chunks(allowed_pairs(genotype, states.n_alleles, n_alleles), only_zeros),
    )


def _start(ring: Semiring, states: SiteStates) -> Pairs:
    is_empty = jnp.arange(states.state.shape[1]) == 0
    return ring.indicator(is_empty[:, None] & is_empty[None])


def _advance(ring: Semiring, pairs: Pairs, site: _Transitions) -> Pairs:
    """Appendix A.2's α, with P(s' | s) as the product of two haplotypes' (section 5.3)."""
    (n_slots, n_alleles), weight = site.weight.shape, site.weight[:, :, None]
    by_allele = site.successor + n_slots * jnp.arange(n_alleles, dtype=jnp.int32)[None]
    leaving = ring.mul(pairs[:, None], weight).reshape(-1, n_slots)
    first_moved = ring.segment(leaving, by_allele.ravel(), n_alleles * n_slots)

    # Axes become (second haplotype's slot, its allele, first haplotype's new slot).
    first_moved = first_moved.reshape(n_alleles, n_slots, 1, n_slots).transpose(0, 3, 2, 1)
    options = [
        jnp.where(allowed[None, :, None], moved, ring.zero)
        for allowed, moved in zip(site.allowed, first_moved, strict=True)
    ]
    leaving = ring.mul(functools.reduce(ring.add, options), weight).reshape(-1, n_slots)
    return ring.segment(leaving, site.successor.ravel(), n_slots).T


def log_likelihood(
    states: SiteStates, probability: Table, genotype: Int8[Array, "sites 2"]
) -> Float[Array, ""]:
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(alpha: Pairs, site: _Transitions) -> tuple[Pairs, Float[Array, ""]]:
        alpha = _advance(SUM, alpha, site)
        scale = alpha.sum()
        return alpha * messages.reciprocal(scale), scale

    across_chunk = jax.checkpoint(functools.partial(lax.scan, step), prevent_cse=False)
    chunks = _transitions(SUM, states, probability, genotype)
    _, scales = lax.scan(across_chunk, _start(SUM, states), chunks)
    return messages.log_total(scales.ravel())


def _best_edge(
    before: Pairs, top: Float[Array, ""], site: _Transitions, target: Int[Array, " 2"]
) -> tuple[Int[Array, " 2"], Int[Array, " 2"]]:
    """The slots and the alleles of the best way into a pair of slots.

    Scores are added up, and ties are broken, just as they are on a lattice.
    """
    first, second = (jnp.where(site.successor == slot, site.weight, LOG_ZERO) for slot in target)

    def scores(rows: Float[Array, "rows slots"], first: Float[Array, "rows alleles"]) -> Array:
        total = rows[:, None, None] + first[:, :, None, None] + second.T[None, None]
        return jnp.where(site.allowed[None, :, :, None], total - top, LOG_ZERO)

    row = scores(before, first).max(axis=(1, 2, 3)).argmax()
    in_row = scores(before[row][None], first[row][None])[0].transpose(2, 0, 1)
    column, *alleles = jnp.unravel_index(in_row.argmax(), in_row.shape)
    return jnp.stack([row, column]).astype(jnp.int32), jnp.stack(alleles)


def best_configuration(
    states: SiteStates, log_probability: Table, genotype: Int8[Array, "sites 2"]
) -> Int8[Array, "sites 2"]:
    """Appendix A.1's dynamic programme."""

    def step(before: Pairs, site: _Transitions) -> tuple[Pairs, _Visited]:
        best = _advance(MAX, before, site)
        top = best.max()
        return best - top, _Visited(before, top)

    def step_back(target: Array, inputs: tuple[Pairs, Array, _Transitions]) -> tuple[Array, Array]:
        return _best_edge(*inputs, target)

    def across_chunk(before: Pairs, sites: _Transitions) -> tuple[Pairs, _Visited]:
        after, visited = lax.scan(step, before, sites)
        return after, _Visited(before, visited.top)

    def back_across_chunk(target: Array, inputs: tuple[Pairs, _Transitions]) -> tuple[Array, Array]:
        before, sites = inputs
        _, visited = lax.scan(step, before, sites)
        return lax.scan(step_back, target, (*visited, sites), reverse=True)

    chunks = _transitions(MAX, states, log_probability, genotype)
    _, visited = lax.scan(across_chunk, _start(MAX, states), chunks)
    _, alleles = lax.scan(
        back_across_chunk, jnp.zeros(2, jnp.int32), (visited.before, chunks), reverse=True
    )
    return messages.if_possible(alleles.reshape(-1, 2), visited.top.ravel())[: len(genotype)]


Recursion = Callable[[SiteStates, Table, Array], Array]


def _for_tile(
    recursion: Recursion, shared: tuple[SiteStates, Table], genotypes: Int8[Array, "tile sites 2"]
) -> Shaped[Array, " tile ..."]:
    return jax.vmap(functools.partial(recursion, *shared))(genotypes)


def for_each(
    recursion: Recursion,
    fragments: FragmentSet,
    table: Table,
    genotypes: Int8[Array, "individuals sites 2"],
) -> Shaped[Array, " individuals ..."]:
    """One of this module's recursions, on each individual."""
    states = site_states(fragments)
    n_sites, n_slots, n_alleles = states.successor.shape
    pair_bytes = table.dtype.itemsize * n_slots**2
    item_bytes = pair_bytes * (2 * _chunk_length(n_sites) + 8 * n_alleles)
    kernel, shape = tiles.kernel(_for_tile, recursion), genotypes.shape[:1]
    hot_bytes = 4 * n_alleles * pair_bytes
    return tiles.map_tiles(
        kernel, (states, table), genotypes, shape, item_bytes, hot_bytes=hot_bytes
    )
