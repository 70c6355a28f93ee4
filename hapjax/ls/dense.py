"""The textbook recursions, for one query: a state for every template, or for every pair.

Sites run in about √sites chunks, and only the state at the start of each chunk is kept, so
gradients, posteriors and tracebacks all need memory that grows as √sites.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hapjax.core.alleles import MISSING
from hapjax.core.semirings import Semiring, gather
from hapjax.ls.weights import Weights
from hapjax.panel.blocks import Blocks


def leaf_classes(blocks: Blocks, leaf: Array) -> Array:
    """The class of every haplotype in a leaf."""
    labels, block = jnp.asarray(blocks.classes[0])[leaf], leaf
    for level in range(1, blocks.depth):
        block = _parent(blocks, level, block)
        labels = gather(labels, jnp.asarray(blocks.classes[level])[block].astype(jnp.int32))
    return labels.astype(jnp.int32)


def _parent(blocks: Blocks, level: int, child: Array) -> Array:
    return jnp.searchsorted(jnp.asarray(blocks.bounds[level]), child, side="right") - 1


def row(blocks: Blocks, site: Array) -> Array:
    """The allele of every haplotype at a site."""
    alleles = jnp.asarray(blocks.alleles)[site]
    return gather(alleles, leaf_classes(blocks, _parent(blocks, 0, site)))


def chunking(n_sites: int) -> tuple[int, int]:
    """The number of chunks, and the sites in each."""
    length = math.isqrt(n_sites - 1) + 1
    return -(-n_sites // length), length


def working_bytes(n_sites: int, n_states: int) -> int:
    """About what one query needs when states are kept or recomputed, in float32."""
    return 4 * n_states * (sum(chunking(n_sites)) + 4)


class _Step(NamedTuple):
    site: Array
    weights: Weights
    observed: Array


class Chain(NamedTuple):
    """A panel and one query, (sites,) or (sites, 2). `allowed` is a mask of templates, or None."""

    ring: Semiring
    blocks: Blocks
    weights: Weights
    query: Array
    allowed: Array | None

    @property
    def ploidy(self) -> int:
        return self.query.ndim

    def masked(self, values: Array) -> Array:
        if self.allowed is None:
            return values
        mask = self.allowed if self.ploidy == 1 else self.allowed[:, None] & self.allowed[None, :]
        return jnp.where(mask, values, self.ring.zero)

    def start(self) -> Array:
        return self.masked(self.ring.full((self.blocks.n_haplotypes,) * self.ploidy, self.ring.one))

    def transition(self, state: Array, weights: Weights) -> tuple[Array, Array]:
        """Each path stays or switches on its own; then the state is rescaled."""
        ring = self.ring
        margin = ring.total(state, keepdims=True)
        factor, shift = ring.rescale(ring.total(margin, None))
        margin = ring.mul(margin, factor)
        if self.ploidy == 1:
            stayed = ring.mul(ring.mul(weights.stay, factor), state)
            return ring.add(stayed, ring.mul(weights.jump, margin)), shift
        # The state is symmetric, so one margin serves both paths.
        stayed = ring.mul(ring.mul(ring.mul(weights.stay, weights.stay), factor), state)
        moved = pair_inflow(ring, weights, margin, ring.total(margin, None))
        return ring.add(stayed, ring.add(moved, moved.T)), shift

    def emit(self, state: Array, step: _Step) -> Array:
        ring, alleles = self.ring, row(self.blocks, step.site)
        if self.ploidy == 1:
            emission = step.weights.emission(ring, alleles, step.observed)
        else:
            emission = step.weights.pair_emission(ring, alleles, step.observed)
        return self.masked(ring.mul(state, emission))

    def advance(self, state: Array, step: _Step) -> tuple[Array, Array]:
        state, shift = self.transition(state, step.weights)
        return self.emit(state, step), shift

    def steps(self) -> _Step:
        """Every site as (chunks, length), after some steps that change nothing."""
        n_sites, ring = len(self.query), self.ring
        shape = chunking(n_sites)

        def padded(x: Array, value: float) -> Array:
            front = jnp.full((math.prod(shape) - n_sites, *x.shape[1:]), value, x.dtype)
            x = jnp.broadcast_to(x, (n_sites, *x.shape[1:]))
            return jnp.concatenate([front, x]).reshape(shape + x.shape[1:])

        idle = Weights(ring.one, ring.zero, ring.one, ring.one)
        weights = jax.tree.map(padded, self.weights, idle)
        return _Step(padded(jnp.arange(n_sites), 0), weights, padded(self.query, MISSING))

    def forward(self) -> tuple[Array, Array]:
        """The log of the total over paths, and the state before each chunk."""

        @jax.checkpoint
        def chunk(state: Array, steps: _Step) -> tuple[Array, tuple[Array, Array]]:
            after, shifts = lax.scan(self.advance, state, steps)
            return after, (state, shifts.sum(dtype=shifts.dtype))

        state, (checkpoints, shifts) = lax.scan(chunk, self.start(), self.steps())
        total = self.ring.total(state, None)
        return self.ring.log_total(total, shifts.sum(dtype=shifts.dtype)), checkpoints

    def sweep_back(
        self, visit: Callable[[Any, Array, _Step], tuple[Any, Array]], carry: Any
    ) -> tuple[Array, Array]:
        """Scan `visit(carry, forward state, step)` backwards: its outputs, and the total."""
        total, checkpoints = self.forward()

        def keep(state: Array, step: _Step) -> tuple[Array, Array]:
            state = self.advance(state, step)[0]
            return state, state

        @jax.checkpoint
        def chunk(carry: Any, inputs: tuple[Array, _Step]) -> tuple[Any, Array]:
            _, states = lax.scan(keep, *inputs)
            return lax.scan(lambda c, x: visit(c, *x), carry, (states, inputs[1]), reverse=True)

        _, outputs = lax.scan(chunk, carry, (checkpoints, self.steps()), reverse=True)
        return outputs.reshape(-1, *outputs.shape[2:])[-len(self.query) :], total

    def posterior(self, reduce: Callable[[Array], Array]) -> Array:
        """`reduce` of the posterior over states at each site."""

        def visit(backward: Array, forward: Array, step: _Step) -> tuple[Array, Array]:
            joint = self.ring.mul(forward, backward)
            shares = self.ring.share(joint, self.ring.total(joint, None))
            return self.transition(self.emit(backward, step), step.weights)[0], reduce(shares)

        return self.sweep_back(visit, self.start())[0]

    def trace_back(self, choose: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        """A (sites, ploidy) path and the total. `choose(weights, draw)` picks each template."""
        ring, templates = self.ring, jnp.arange(self.blocks.n_haplotypes, dtype=jnp.int32)

        def visit(links: Array, forward: Array, step: _Step) -> tuple[Array, Array]:
            draw = step.site * self.ploidy
            if self.ploidy == 1:
                chosen = choose(ring.mul(forward, links[0]), draw)[None]
            else:
                margin = ring.total(ring.mul(forward, links[1][:, None]))
                first = choose(ring.mul(margin, links[0]), draw)
                chosen = jnp.stack([first, choose(ring.mul(forward[first], links[1]), draw + 1)])
            chosen, (stay, jump, _, _) = chosen.astype(jnp.int32), step.weights
            return jnp.where(templates[None] == chosen[:, None], ring.add(stay, jump), jump), chosen

        return self.sweep_back(visit, ring.full((self.ploidy, len(templates)), ring.one))

    def best_path(self) -> tuple[Array, Array]:
        return self.trace_back(lambda weights, _: jnp.argmax(weights))

    def sample(self, key: Array) -> Array:
        ring, n = self.ring, self.blocks.n_haplotypes
        shape = chunking(n)

        def choose(weights: Array, draw: Array) -> Array:
            # A group and then one of its members: 2√N random numbers instead of N.
            groups = jnp.pad(weights, (0, math.prod(shape) - n), constant_values=ring.zero)
            groups = groups.reshape(shape)
            keys = jax.random.split(jax.random.fold_in(key, draw))
            group = jax.random.categorical(keys[0], ring.to_log(ring.total(groups, 1)))
            return group * shape[1] + jax.random.categorical(keys[1], ring.to_log(groups[group]))

        return self.trace_back(choose)[0]


def pair_inflow(ring: Semiring, weights: Weights, margin: Array, total: Array) -> Array:
    """What a pair gains when its other path switches, plus half of what it gains when both do."""
    both = ring.half(ring.mul(weights.jump, total))
    return ring.mul(weights.jump, ring.add(ring.mul(weights.stay, margin), both))
