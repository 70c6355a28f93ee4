"""Forward-backward on nested blocks, in memory that grows as the square root of the sites.

A member's forward value is a·α + b and its backward value a'·β + b', where α and β are its values
at the block's two edges. So a class's posterior needs only the class totals of α, β and α·β.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hapjax.alleles import MISSING
from hapjax.ls import sparse
from hapjax.ls.semiring import Semiring, gather
from hapjax.ls.sparse import Affine, Chain
from hapjax.ls.weights import Weights, in_ring
from hapjax.panel.blocks import MAX_CHILDREN, MAX_LEAF_SITES, Blocks

Visitor = Callable[[Array, Array, Array, Any], Any]
"""`visit(site, stayed, jumped, result)`: (leaf classes, lanes) posteriors of being in a class
after staying, and after a recombination. Sites come last to first."""


class _Edges(NamedTuple):
    forward: Array
    backward: Array
    product: Array
    size: Array


def _revisit(
    advance: Callable[[Array, Any], Any],
    visit: Callable[[Array, Any, Any], Any],
    span: tuple[Any, Any],
    capacity: int,
    state: Any,
    carry: Any,
) -> Any:
    """Call `visit(i, state before step i, carry)` for the steps of `span`, last to first."""
    first, stop = span

    def keep(saved: Any, value: Any, slot: Any) -> Any:
        update = functools.partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
        return jax.tree.map(update, saved, value)

    def step(i: Array, loop: Any) -> Any:
        state = advance(i, loop[0])
        return state, keep(loop[1], state, i + 1 - first)

    saved = jax.tree.map(lambda x: jnp.broadcast_to(x, (capacity, *x.shape)), state)
    _, saved = lax.fori_loop(first, stop - 1, step, (state, saved))

    def step_back(k: Array, carry: Any) -> Any:
        i = first + stop - 1 - k
        return visit(i, jax.tree.map(lambda x: x[i - first], saved), carry)

    return lax.fori_loop(first, stop, step_back, carry)


def smooth(
    chain: Chain, allowed: Array, visit: Visitor, result: Any, leaf_sites: int = MAX_LEAF_SITES
) -> Any:
    """Show `visit` the posterior of every site, and return what it has gathered."""
    ring = chain.ring
    chain = chain._replace(record=lambda *_: None)

    def here(ahead: Affine, behind: Affine, edges: _Edges) -> _Edges:
        backward = chain.apply(behind, edges.backward, edges.size)
        weighted = chain.apply(behind, edges.product, edges.forward)
        return _Edges(
            chain.apply(ahead, edges.forward, edges.size),
            backward,
            chain.apply(ahead, weighted, backward),
            edges.size,
        )

    def cross_site(site: Array, now: _Edges, behind: Affine, result: Any) -> tuple[Affine, Any]:
        weights, emission = chain.weights.at(site), chain.emission(site)
        onward = ring.mul(emission, now.backward)
        jump = ring.mul(weights.jump, ring.total(now.forward, keepdims=True))
        stayed = ring.mul(weights.stay, ring.mul(emission, now.product))
        jumped = ring.mul(jump, onward)
        stayed, jumped = jnp.split(ring.shares(jnp.concatenate([stayed, jumped])), 2)
        behind = chain.emit(behind, emission)
        behind, _ = chain.transition(site, behind, ring.total(onward, keepdims=True))
        return behind, visit(site, stayed, jumped, result)

    def cross_block(level: int, block: Array, outer: _Edges, result: Any) -> tuple[Affine, Any]:
        edges = _Edges(*chain.segment(level, block, *outer))

        def advance(child: Array, ahead: Affine) -> Affine:
            return chain.advance(level, child, ahead, edges.forward, edges.size, None)[0]

        def cross_child(child: Array, ahead: Affine, carry: Any) -> tuple[Affine, Any]:
            behind, result = carry
            now = here(ahead, behind, edges)
            if not level:
                return cross_site(child, now, behind, result)
            inner, result = cross_block(level - 1, child, now, result)
            return chain.then(behind, inner), result

        identity, capacity = chain.identity(level), MAX_CHILDREN if level else leaf_sites
        behind, result = _revisit(
            advance, cross_child, chain.children(level, block), capacity, identity,
            (identity, result),
        )  # fmt: skip
        return gather(behind, chain.classes(level, block)), result

    start, size = chain.start(allowed)
    top = chain.blocks.depth - 1
    n_top = chain.children(top + 1, 0)[1]
    stride = math.isqrt(len(chain.blocks.classes[top]) - 1) + 1

    def advance_top(block: Array, forward: Array) -> Array:
        return chain.advance_templates(block, forward, size, None)[0]

    def cross_top(block: Array, forward: Array, carry: Any) -> tuple[Array, Any]:
        backward, result = carry
        edges = _Edges(forward, backward, ring.mul(forward, backward), size)
        behind, result = cross_block(top, block, edges, result)
        return chain.apply(behind, backward, size), result

    def span(group: Array) -> tuple[Array, Array]:
        return group * stride, jnp.minimum((group + 1) * stride, n_top)

    return _revisit(
        lambda group, forward: lax.fori_loop(*span(group), advance_top, forward),
        lambda group, *loop: _revisit(advance_top, cross_top, span(group), stride, *loop),
        (jnp.int32(0), -(-n_top // stride)),
        stride,
        start,
        (start, result),
    )[1]


def working_bytes(blocks: Blocks) -> int:
    """About what one lane of `smooth` holds, in float32."""
    stride = math.isqrt(len(blocks.classes[-1])) + 1
    inner = sum(2 * MAX_LEAF_SITES * blocks.width(level) for level in range(blocks.depth))
    return 4 * ((2 * stride + 8) * blocks.n_haplotypes + inner)


def expected_counts(chain: Chain, allowed: Array) -> Weights:
    """(sites, lanes): the posterior probability that a path uses each weight."""

    def visit(site: Array, stayed: Array, jumped: Array, counts: Array) -> Array:
        observed = chain.queries[site][None]
        same = jnp.asarray(chain.blocks.alleles)[site][:, None] == observed
        seen = jnp.where(observed == MISSING, 0, stayed + jumped)
        terms = stayed, jumped, jnp.where(same, seen, 0), jnp.where(same, 0, seen)
        return counts.at[site].set(jnp.stack([term.sum(0) for term in terms]))

    n_sites, n_lanes = chain.queries.shape
    counts = smooth(chain, allowed, visit, chain.ring.full((n_sites, 4, n_lanes), 0))
    return Weights(*counts.transpose(1, 0, 2))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_total(
    ring: Semiring, blocks: Blocks, log_weights: Weights, queries: Array, allowed: Array
) -> Array:
    """`sparse.forward`, with a derivative: that by a log weight is the weight's expected count."""
    return sparse.forward(ring, blocks, in_ring(ring, log_weights), queries, allowed)


@log_total.defjvp
def _log_total_jvp(ring: Semiring, primals: Any, tangents: Any) -> tuple[Array, Array]:
    blocks, log_weights, queries, allowed = primals
    counts = expected_counts(Chain(ring, blocks, in_ring(ring, log_weights), queries.T), allowed)
    changes = [(n * t[:, None]).sum(0) for n, t in zip(counts, tangents[1], strict=True)]
    return log_total(ring, *primals), functools.reduce(jnp.add, changes)
