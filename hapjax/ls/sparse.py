"""The forward recursion on nested blocks.

Across a block, every member of a class moves by the same map, p → a·p + b. So a block costs one
segmented reduction into its classes, the same recursion over those classes, and one gather back.
Arrays are (classes, lanes), with a lane for each query.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hapjax.core.semirings import Semiring, Trace, Traced, gather
from hapjax.ls.weights import Weights
from hapjax.panel.blocks import Blocks

LANES = 128
"""On a CPU, enough lanes to hide a step's fixed cost, and few enough to stay in cache."""


class Affine(NamedTuple):
    """The map p → a·p + b of each class, from a block's edge to the current site."""

    a: Any
    b: Any


class Chain(NamedTuple):
    """A panel and (sites, lanes) queries, with weights in the arithmetic of `ring`.

    `record(log, site, total, shift)` sees the total before each site and the rescaling there.
    """

    ring: Semiring
    blocks: Blocks
    weights: Weights
    queries: Array
    record: Callable[[Any, Array, Any, Array], Any] = lambda log, site, total, shift: log + shift

    def identity(self, level: int) -> Affine:
        ring, shape = self.ring, (self.blocks.width(level), self.queries.shape[1])
        nothing = ring.full(shape, ring.zero)
        if isinstance(ring, Traced):
            nothing = Trace(nothing, None, jnp.zeros(shape, jnp.int32))
        return Affine(ring.full(shape, ring.one), nothing)

    def apply(self, affine: Affine, mass: Any, size: Any) -> Any:
        """What classes of `size` members, which entered with `mass` in all, hold now."""
        return self.ring.add(self.ring.mul(affine.a, mass), self.ring.mul(affine.b, size))

    def then(self, first: Affine, second: Affine) -> Affine:
        ring = self.ring
        b = ring.add(ring.mul(first.b, second.a), second.b)
        return Affine(ring.bounded(ring.mul(first.a, second.a)), ring.bounded(b))

    def children(self, level: int, block: Any) -> tuple[Array, Array]:
        edges = jnp.asarray(self.blocks.bounds[level])
        return edges[block], edges[block + 1]

    def classes(self, level: int, block: Array) -> Array:
        return jnp.asarray(self.blocks.classes[level])[block].astype(jnp.int32)

    def segment(self, level: int, block: Array, *values: Any) -> list[Any]:
        classes, width = self.classes(level, block), self.blocks.width(level)
        return [self.ring.segment(x, classes, width) for x in values]

    def weights_at(self, site: Array) -> Weights:
        return jax.tree.map(lambda x: x.reshape(1, -1), self.weights.at(site))

    def emission(self, site: Array) -> Array:
        alleles = jnp.asarray(self.blocks.alleles)[site][:, None]
        return self.weights_at(site).emission(self.ring, alleles, self.queries[site][None])

    def transition(self, site: Array, affine: Affine, total: Any) -> tuple[Affine, Array]:
        """Stay or switch just before a site, and rescale. `total` is (1, lanes)."""
        ring, weights = self.ring, self.weights_at(site)
        factor, shift = ring.rescale(total)
        stay = ring.mul(weights.stay, factor)
        jump = ring.mul(weights.jump, ring.mul(ring.restart(total, site), factor))
        return self.then(affine, Affine(stay, jump)), shift

    def emit(self, affine: Affine, emission: Array) -> Affine:
        return Affine(self.ring.mul(affine.a, emission), self.ring.mul(affine.b, emission))

    def advance(
        self, level: int, child: Array, affine: Affine, mass: Any, size: Any, log: Any
    ) -> tuple[Affine, Any]:
        """Extend a block's map across one child: a site, or a block of the level below."""
        now = self.apply(affine, mass, size)
        if level:
            inner, log = self.across(level - 1, child, now, size, log)
            return self.then(affine, inner), log
        total = self.ring.fold(now)
        affine, shift = self.transition(child, affine, total)
        return self.emit(affine, self.emission(child)), self.record(log, child, total, shift)

    def across(
        self, level: int, block: Array, mass: Any, size: Any, log: Any
    ) -> tuple[Affine, Any]:
        """The map across a block, for each class of its parent."""
        mass, size = self.segment(level, block, mass, size)
        affine, log = lax.fori_loop(
            *self.children(level, block),
            lambda child, carry: self.advance(level, child, carry[0], mass, size, carry[1]),
            (self.identity(level), log),
        )
        return gather(affine, self.classes(level, block)), log

    def advance_templates(self, block: Array, state: Any, size: Any, log: Any) -> tuple[Any, Any]:
        """Move the state of every template across a top-level block."""
        affine, log = self.across(self.blocks.depth - 1, block, state, size, log)
        return self.apply(affine, state, size), log

    def run(self, state: Any, size: Any, log: Any) -> tuple[Any, Any]:
        """The (1, lanes) total after the last site, and the log."""
        state, log = lax.fori_loop(
            *self.children(self.blocks.depth, 0),
            lambda block, carry: self.advance_templates(block, carry[0], size, carry[1]),
            (state, log),
        )
        return self.ring.total(state, keepdims=True), log

    def start(self, allowed: Array) -> tuple[Array, Array]:
        """The first state, and each template's size: one if it may be copied, else zero."""
        size = self.ring.indicator(allowed)
        return jnp.broadcast_to(size, (len(size), self.queries.shape[1])), size


def forward(
    ring: Semiring, blocks: Blocks, weights: Weights, queries: Array, allowed: Array
) -> Array:
    """The log of the total over paths, for each of (n, sites) queries."""
    chain = Chain(ring, blocks, weights, queries.T)
    total, shift = chain.run(*chain.start(allowed), ring.full((1, len(queries)), 0))
    return ring.log_total(total, shift)[0]


def best_paths(
    scores: Semiring, blocks: Blocks, weights: Weights, queries: Array, allowed: Array
) -> tuple[Array, Array]:
    """The best path (n, sites) of each query in a max-plus semiring, and its score."""
    n_queries, n_sites = queries.shape

    def record(log: Any, site: Array, best: Trace, shift: Array) -> Any:
        shifts, ends = log
        ends = [
            lax.dynamic_update_index_in_dim(table, row, site, 0)
            for table, row in zip(ends, best[1:], strict=True)
        ]
        return shifts + shift, ends

    chain = Chain(Traced(scores), blocks, weights, queries.T, record)
    state, size = chain.start(allowed)
    state_ids, size_ids = (lax.broadcasted_iota(jnp.int32, x.shape, 0) for x in (state, size))
    table = jnp.zeros((n_sites, n_queries), jnp.int32)
    best, (shift, ends) = chain.run(
        Trace(state, state_ids, jnp.zeros_like(state_ids)),
        Trace(size, size_ids),
        (scores.full((1, n_queries), 0), [table, table]),
    )

    def step_back(segment: Any, row: Any) -> tuple[Any, Array]:
        site, before = row
        begins_here = segment[1] == site
        return jax.tree.map(lambda x, y: jnp.where(begins_here, x, y), before, segment), segment[0]

    sites = jnp.arange(n_sites, dtype=jnp.int32)
    _, path = lax.scan(step_back, [best.template[0], best.start[0]], (sites, ends), reverse=True)
    return path.T, chain.ring.log_total(best, shift)[0]
