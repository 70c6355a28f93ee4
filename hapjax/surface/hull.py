"""The single pass of Jin and Terhorst (2023), Algorithms 1 and 2.

A hull is a pair of (capacity, ...) int32 buffers, padded with -1. Slopes are compared by products
of a switch count and a mismatch count, so a pass is flagged once such a product could reach 2³⁰.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hapjax.ls import lattice
from hapjax.ls.factors import allowed
from hapjax.panel.layouts import Layout, SiteRows
from hapjax.surface.probe import LIMIT, Vertices


class Points(NamedTuple):
    switches: Array
    mismatches: Array

    def moved(self, switches: int, mismatches: Array | int) -> "Points":
        real = self.switches >= 0
        return Points(
            jnp.where(real, self.switches + switches, -1),
            jnp.where(real, self.mismatches + mismatches, -1),
        )


def _steepest(spent: Array, saved: Array) -> tuple[Array, Array]:
    """Along the first axis, the step that saves most a switch; of equals, the longest."""
    while len(spent) > 1:
        half = (len(spent) + 1) // 2
        (k0, m0), (k1, m1) = (spent[:half], saved[:half]), (spent[-half:], saved[-half:])
        first = (m0 * k1 > m1 * k0) | ((m0 * k1 == m1 * k0) & (k0 >= k1))
        spent, saved = jnp.where(first, k0, k1), jnp.where(first, m0, m1)
    return spent[0], saved[0]


def lower_hull(points: Points, capacity: int) -> tuple[Points, Array]:
    """The hull of the points along the first axis, by gift wrapping, and whether it was cut.

    Every set holds a point with no switch, unless it is empty.
    """
    k, m = points
    start = jnp.where(k == 0, m, LIMIT).min(0)
    first = Points(
        jnp.where(start < LIMIT, 0, -1).astype(k.dtype), jnp.where(start < LIMIT, start, -1)
    )

    def wrap(state: tuple[Array, Points, Points]) -> tuple[Array, Points, Points]:
        slot, vertex, hull = state
        hull = jax.tree.map(lambda buffer, x: buffer.at[slot].set(x), hull, vertex)
        spent, saved = k - vertex.switches[None], vertex.mismatches[None] - m
        useful = (spent > 0) & (saved > 0)
        spent, saved = _steepest(jnp.where(useful, spent, 1), jnp.where(useful, saved, 0))
        following = Points(vertex.switches + spent, vertex.mismatches - saved)
        return slot + 1, jax.tree.map(lambda x: jnp.where(saved > 0, x, -1), following), hull

    empty = jnp.full((capacity, *k.shape[1:]), -1, jnp.int32)
    _, beyond, hull = lax.while_loop(
        lambda state: (state[0] < capacity) & (state[1].switches >= 0).any(),
        wrap,
        (jnp.int32(0), first, Points(empty, empty)),
    )
    return hull, (beyond.switches >= 0).any()


def _one(capacity: int, blocks: Layout, query: Array, mask: Array) -> Vertices:
    n, ploidy = blocks.n_haplotypes, query.ndim
    rows = SiteRows.of(blocks)
    present = mask if ploidy == 1 else mask[:, None] & mask[None, :]

    def merged(hulls: Points) -> tuple[Points, Array]:
        """The hull over the first axis of templates."""
        return lower_hull(jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), hulls), capacity)

    def step(state: tuple[Points, Array, Array], site: Array) -> tuple[tuple, None]:
        local, cut, large = state
        wrong = lattice.mismatches(rows.rows(site), query[site])
        margin, cut_margin = merged(local)
        if ploidy == 1:
            arrivals = [jax.tree.map(lambda x: x[:, None], margin.moved(1, 0))]
        else:
            overall, cut_overall = merged(margin)
            cut |= cut_overall
            arrivals = [
                jax.tree.map(lambda x: x[:, :, None], margin.moved(1, 0)),
                jax.tree.map(lambda x: x[:, None, :], margin.moved(1, 0)),
                jax.tree.map(lambda x: x[:, None, None], overall.moved(2, 0)),
            ]
        shape = local.switches.shape
        points = jax.tree.map(
            lambda *parts: jnp.concatenate([jnp.broadcast_to(x, shape) for x in parts]),
            local,
            *arrivals,
        )
        local, cut_local = lower_hull(points, capacity)
        local = local.moved(0, wrong[None])
        large |= local.switches.max() + 3 > LIMIT // (local.mismatches.max() + 1)
        return (local, cut | cut_margin | cut_local, large), None

    origin = (
        jnp.full((capacity, *(n,) * ploidy), -1, jnp.int32)
        .at[0]
        .set(jnp.where(present, 0, -1).astype(jnp.int32))
    )
    start = Points(origin, origin), jnp.bool_(False), jnp.bool_(False)
    (local, cut, large), _ = lax.scan(step, start, jnp.arange(len(query)))
    hull, cut_last = lower_hull(jax.tree.map(jnp.ravel, local), capacity)
    return Vertices(*hull, cut | cut_last, large)


def vertices(capacity: int, blocks: Layout, batch: tuple[Array, Array]) -> Vertices:
    queries, exclude = batch
    mask = allowed(exclude, blocks.n_haplotypes)
    masks = jnp.ones((len(queries), blocks.n_haplotypes), bool) if mask is None else mask.T
    return jax.vmap(lambda query, mask: _one(capacity, blocks, query, mask))(queries, masks)
