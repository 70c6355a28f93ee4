"""Max-sum and sum-product messages along a chain (Kuleshov 2014, sections 4.3 and 4.4).

The model is symmetric in reads and sites, so one recursion serves both ways of ordering it. Each
step has one binary variable x (a site's allele, or a read's origin). Those that span several steps
(origins, or alleles) take slots, as the bits of y, and free them when they end. A call between the
two, with log odds w, adds w/2 if they are equal and takes w/2 away if not.

Given y, the x's are independent. So the scan takes a cluster of steps that share their slots at a
time, and runs each cluster at its own width: cost follows the local coverage.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hapjax.core.semirings import LOG_ZERO, MAX, SUM, gather

LEAST_WIDTH = 4
_dot = functools.partial(jnp.dot, precision="highest")


class Cluster(NamedTuple):
    """A few consecutive steps.

    Attributes:
        weights: (steps, slots), the log odds of each call.
        fixed: (steps,), whether x is held at 0. So it is for the steps that are only padding.
        size: The number of steps.
        depth: The number of slots in use.
        inherited: How many of the lowest slots come from the cluster before.
        onward: (slots,), each slot's bit in the next cluster, or 0 if it is freed.
    """

    weights: Any
    fixed: Any
    size: Any
    depth: Any
    inherited: Any
    onward: Any


class Beliefs(NamedTuple):
    """Posteriors within a cluster, and its part of the best assignment.

    Attributes:
        x_one: (steps,), that x is 1.
        x_both: (steps,), that x and the next step's x are both 1.
        with_slot: (steps, slots), that x and a slot are both 1.
        y_one: (slots,), that a slot is 1.
        y_both: (slots,), that a slot and the one before it are both 1.
    """

    x_one: Any
    x_both: Any
    with_slot: Any
    y_one: Any
    y_both: Any
    x: Any
    y: Any


class _States(NamedTuple):
    """For each value of y: its bits, its index in the two neighbouring messages, and the (steps,
    states) sum of the calls if x is 0."""

    bits: Array
    incoming: Array
    outgoing: Array
    energy: Array


def _states(width: int, cluster: Cluster) -> _States:
    y = jnp.arange(1 << width, dtype=jnp.int32)
    bits = (np.arange(1 << width) >> np.arange(width)[:, None] & 1).astype(np.float32)
    outgoing = _dot(cluster.onward[:width].astype(jnp.float32), bits).astype(jnp.int32)
    energy = _dot(cluster.weights[:, :width], 0.5 - bits)
    return _States(jnp.asarray(bits), y & (1 << cluster.inherited) - 1, outgoing, energy)


def _by_width(function: Any, cluster: Cluster, *operands: Any) -> Any:
    widths = range(LEAST_WIDTH, len(cluster.onward) + 1, 2)
    branches = [functools.partial(function, width) for width in widths]
    return lax.switch((cluster.depth - LEAST_WIDTH + 1) // 2, branches, cluster, *operands)


def _widened(values: Array, cluster: Cluster) -> Array:
    return jnp.pad(values, (0, (1 << len(cluster.onward)) - len(values)))


def _advance(width: int, cluster: Cluster, sum_x: Array, messages: tuple[Array, Array]) -> Any:
    """The next messages; and, given what is passed on, the distribution of y and its best value."""
    _, incoming, outgoing, energy = _states(width, cluster)
    y, n = jnp.arange(1 << width, dtype=jnp.int32), 1 << width
    fixed, in_use = cluster.fixed[:, None], y < 1 << cluster.depth
    # Maxima need no variable held: their result is turned round afterwards.
    size = jnp.abs(energy)
    either = size + jnp.log1p(jnp.exp(-2 * size))
    ones = np.ones(len(energy), np.float32)
    summed = _dot(ones, jnp.where(fixed, energy, either))
    maximised = _dot(ones, jnp.where(sum_x, either, size))
    sums, best = (
        jnp.where(in_use, gather(message, incoming) + gain, LOG_ZERO)
        for message, gain in zip(messages, (summed, maximised), strict=True)
    )
    peak, top = (MAX.segment(x, outgoing, n).astype(x.dtype) for x in (sums, best))
    relative = jnp.exp(sums - gather(peak, outgoing))
    total = SUM.segment(relative, outgoing, n).astype(relative.dtype)
    choice = jnp.full(n, n - 1).at[outgoing].min(jnp.where(best == gather(top, outgoing), y, n))
    sums = peak + jnp.log(total.clip(1))
    results = sums - sums.max(), top - top.max(), relative / gather(total, outgoing), choice
    widened = [_widened(x, cluster) for x in results]
    return tuple(widened[:2]), (*widened[2:], sums.max())


def forward(sum_x: Array, messages: tuple[Array, Array], clusters: Cluster) -> Any:
    """The sum and max messages after some clusters, and what `backward` needs of each.

    The last of those is the cluster's share of the log of the total. With `sum_x`, the best
    assignment is that of y alone.
    """
    return lax.scan(lambda m, cluster: _by_width(_advance, cluster, sum_x, m), messages, clusters)


def _retreat(width: int, cluster: Cluster, later: Any, conditional: Array, choice: Array) -> Any:
    bits, incoming, outgoing, energy = _states(width, cluster)
    n, slots = 1 << width, len(cluster.onward)
    belief, next_one = (conditional[:n] * gather(x, outgoing) for x in later[:2])
    one = jnp.where(cluster.fixed[:, None], 0, jax.nn.sigmoid(-2 * energy))
    joint = one * belief[None]
    is_last = jnp.arange(len(one), dtype=jnp.int32)[:, None] == cluster.size - 1
    both = one * jnp.where(is_last, next_one[None], jnp.roll(joint, -1, axis=0))
    features = jnp.concatenate(
        [jnp.ones((1, n), bits.dtype), bits, bits * jnp.roll(bits, 1, axis=0)]
    )
    sums = _dot(jnp.concatenate([belief[None], joint, both]), features.T)
    whole, steps, y = sums[0, 0], len(one), choice[later[2]]
    sums /= whole

    def by_slot(values: Array) -> Array:
        return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, slots - width)])

    beliefs = Beliefs(
        sums[1 : steps + 1, 0],
        sums[steps + 1 :, 0],
        by_slot(sums[1 : steps + 1, 1 : width + 1]),
        by_slot(sums[0, 1 : width + 1]),
        by_slot(sums[0, width + 1 :]),
        energy[:, y] < 0,
        y,
    )
    earlier = (SUM.segment(x / whole, incoming, n).astype(x.dtype) for x in (belief, joint[0]))
    return (*(_widened(x, cluster) for x in earlier), incoming[y]), beliefs


def backward(later: Any, clusters: Cluster, kept: tuple[Array, Array]) -> tuple[Any, Beliefs]:
    """The beliefs in some clusters, from what `forward` kept of them.

    `later` is about the slots that pass on to the next cluster: their posterior, that jointly with
    the next x being 1, and their best value.
    """

    def step(later: Any, inputs: Any) -> Any:
        return _by_width(_retreat, inputs[0], later, *inputs[1])

    return lax.scan(step, later, (clusters, kept), reverse=True)
