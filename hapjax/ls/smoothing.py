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

from hapjax.core.alleles import MISSING
from hapjax.core.semirings import Semiring, gather
from hapjax.ls import sparse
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


def _keep(saved: Any, value: Any, slot: Any) -> Any:
    update = functools.partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
    return jax.tree.map(update, saved, value)


def _slots(count: int, like: Any) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), like)


def _revisit(
    advance: Callable[[Array, Any], Any],
    visit: Callable[[Array, Any, Any], Any],
    span: tuple[Any, Any],
    saved: Any,
    state: Any,
    carry: Any,
) -> tuple[Any, Any]:
    """Call `visit(i, state before step i, carry)` for the steps of `span`, last to first.

    `saved` has room for the states. It is handed back, since clearing a new one would cost more
    than the steps do.
    """
    first, stop = span

    def load(saved: Any, i: Array) -> Any:
        return jax.tree.map(lambda x: x[i - first], saved)

    def step(i: Array, loop: Any) -> Any:
        state = advance(i, loop[0])
        return state, _keep(loop[1], state, i + 1 - first)

    _, saved = lax.fori_loop(first, stop - 1, step, (state, _keep(saved, state, 0)))

    def step_back(k: Array, carry: Any) -> Any:
        i = first + stop - 1 - k
        return visit(i, load(saved, i), carry)

    return saved, lax.fori_loop(first, stop, step_back, carry)


def smooth(
    chain: Chain, allowed: Array, visit: Visitor, result: Any, leaf_sites: int = MAX_LEAF_SITES
) -> Any:
    """Show `visit` the posterior of every site, and return what it has gathered."""
    ring, top = chain.ring, chain.blocks.depth - 1
    start, size = chain.start(allowed)
    n_top = chain.children(top + 1, 0)[1]
    stride = math.isqrt(len(chain.blocks.classes[top]) - 1) + 1

    def span(group: Array) -> tuple[Array, Array]:
        return group * stride, jnp.minimum((group + 1) * stride, n_top)

    # One true forward pass keeps each site's total, and the state before each group of blocks.
    recording = chain._replace(record=lambda totals, site, total, _: _keep(totals, total, site))

    def across_group(carry: Any, group: Array) -> tuple[Any, Array]:
        def step(block: Array, loop: Any) -> Any:
            return recording.advance_templates(block, loop[0], size, loop[1])

        return lax.fori_loop(*span(group), step, carry), carry[0]

    totals = _slots(chain.blocks.n_sites, start[:1])
    groups = jnp.arange(stride, dtype=jnp.int32)
    (_, totals), checkpoints = lax.scan(across_group, (start, totals), groups)

    def replay(level: int, child: Array, ahead: Affine) -> Affine:
        """`Chain.advance`, which needs no sums now that the totals are known."""
        if level:
            return chain.then(ahead, replay_block(level - 1, child))
        return chain.emit(chain.transition(child, ahead, totals[child])[0], chain.emission(child))

    def replay_block(level: int, block: Array) -> Affine:
        step = functools.partial(replay, level)
        affine = lax.fori_loop(*chain.children(level, block), step, chain.identity(level))
        return gather(affine, chain.classes(level, block))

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
        weights, emission = chain.weights_at(site), chain.emission(site)
        onward = ring.mul(emission, now.backward)
        stayed = ring.mul(weights.stay, ring.mul(emission, now.product))
        jumped = ring.mul(ring.mul(weights.jump, totals[site]), onward)
        total = ring.fold(ring.add(stayed, jumped))
        behind, _ = chain.transition(site, chain.emit(behind, emission), ring.fold(onward))
        return behind, visit(site, ring.share(stayed, total), ring.share(jumped, total), result)

    def cross_block(level: int, block: Array, outer: _Edges, room: Any, result: Any) -> Any:
        """The backward map across a block. `room` has a buffer for this level and each below."""
        edges = _Edges(*chain.segment(level, block, *outer))

        def cross_child(child: Array, ahead: Affine, carry: Any) -> Any:
            behind, below, result = carry
            now = here(ahead, behind, edges)
            if level:
                inner, below, result = cross_block(level - 1, child, now, below, result)
                return chain.then(behind, inner), below, result
            behind, result = cross_site(child, now, behind, result)
            return behind, below, result

        advance, identity = functools.partial(replay, level), chain.identity(level)
        carry = identity, room[:-1], result
        saved, (behind, below, result) = _revisit(
            advance, cross_child, chain.children(level, block), room[-1], identity, carry
        )
        return gather(behind, chain.classes(level, block)), [*below, saved], result

    def advance_top(block: Array, forward: Array) -> Array:
        return chain.apply(replay_block(top, block), forward, size)

    def cross_top(block: Array, forward: Array, carry: Any) -> Any:
        backward, room, result = carry
        edges = _Edges(forward, backward, ring.mul(forward, backward), size)
        behind, room, result = cross_block(top, block, edges, room, result)
        return chain.apply(behind, backward, size), room, result

    def cross_group(loop: Any, inputs: tuple[Array, Array]) -> tuple[Any, None]:
        return _revisit(advance_top, cross_top, span(inputs[0]), loop[0], inputs[1], loop[1]), None

    room = [_slots(MAX_CHILDREN if k else leaf_sites, chain.identity(k)) for k in range(top + 1)]
    loop = _slots(stride, start), (start, room, result)
    return lax.scan(cross_group, loop, (groups, checkpoints), reverse=True)[0][1][2]


def working_bytes(blocks: Blocks) -> int:
    """About what one lane of `smooth` holds, in float32."""
    stride = math.isqrt(len(blocks.classes[-1])) + 1
    inner = sum(2 * (MAX_CHILDREN + 8) * blocks.width(level) for level in range(blocks.depth))
    return 4 * ((2 * stride + 6) * blocks.n_haplotypes + inner + blocks.n_sites)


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
