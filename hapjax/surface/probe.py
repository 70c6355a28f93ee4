"""Find the hull by integer Viterbi runs at the slopes between known vertices.

A probe charges p a switch and q a mismatch, and returns only the best total. Between vertices
that are d switches apart, take for p/q the fraction with d < q ≤ 2d next above their slope. No
breakpoint lies between the two, so the optimum is one vertex, and the total modulo q names it.

No step can wrap. Scores saturate at -2³⁰, so any two add within int32, and a saturated path never
wins while the optimum is above that. With M mismatches at no switch and K switches at the fewest
mismatches, every optimum is below (2K + 1)(M + 1), which must therefore be at most 2³⁰.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hapjax.core.semirings import LATTICE_ZERO
from hapjax.ls import lattice
from hapjax.panel.layouts import Layout

LIMIT = -LATTICE_ZERO


class Vertices(NamedTuple):
    """(queries, capacity) vertices in order, padded with -1, and two ways to have failed."""

    switches: Array
    mismatches: Array
    too_many: Array
    too_large: Array


def _next_fraction(saved: Array, spent: Array) -> tuple[Array, Array, Array]:
    """p and q with spent < q ≤ 2·spent and p·b - q·a = 1, where a/b is saved/spent; and b."""

    def euclid(state: tuple[Array, ...]) -> tuple[Array, ...]:
        r0, r1, t0, t1 = state
        times = r0 // jnp.maximum(r1, 1)
        moved = r1, r0 - times * r1, t1, t0 - times * t1
        return tuple(jnp.where(r1 > 0, new, old) for new, old in zip(moved, state, strict=True))

    start: tuple[Array, ...] = spent, saved % spent, jnp.zeros_like(spent), jnp.ones_like(spent)
    divisor, _, inverse, _ = lax.while_loop(lambda state: (state[1] > 0).any(), euclid, start)
    a, b = saved // divisor, spent // divisor
    q = spent + 1 + (-inverse - 1) % b
    return (q * a + 1) // b, q, b


class _Search(NamedTuple):
    """(queries, capacity) vertices in the order found, each with its edge to the next."""

    switches: Array
    mismatches: Array
    following: Array
    is_open: Array
    size: Array


def vertices(capacity: int, lanes: int, blocks: Layout, batch: tuple[Array, Array]) -> Vertices:
    """Search a tile of queries together, `lanes` open edges at a time."""
    queries, exclude = batch
    n = len(queries)

    def probe(who: Array, p: Array, q: Array) -> Array:
        return lattice.least_cost(blocks, queries[who], exclude[who], p, q)

    # The ends. One switch never pays at the first cost. Two switches mend any mismatch that can be
    # mended, so at the third, only those that no template avoids are left.
    costs = jnp.array([[queries[0].size + 1, 1], [0, 1], [1, 3]], jnp.int32)
    jobs = jnp.minimum(jnp.arange(-(-3 * n // lanes) * lanes, dtype=jnp.int32), 3 * n - 1)
    ends = lax.map(lambda job: probe(job % n, *costs[job // n].T), jobs.reshape(-1, lanes))
    most, fewest, weighted = ends.reshape(-1)[: 3 * n].reshape(3, n)
    last = weighted - 3 * fewest
    too_large = (weighted >= LIMIT) | (2 * last + 1 > LIMIT // (most + 1))

    def has_room(spent: Array, saved: Array) -> Array:
        return (spent > 1) & (saved > 1)

    def step(search: _Search) -> _Search:
        flat = jnp.nonzero(search.is_open.ravel(), size=lanes, fill_value=-1)[0].astype(jnp.int32)
        active = flat >= 0
        who, left = jnp.divmod(jnp.maximum(flat, 0), capacity)
        right = search.following[who, left]
        k, m = search.switches[who, left], search.mismatches[who, left]
        spent = jnp.where(active, search.switches[who, right] - k, 1)
        saved = jnp.where(active, m - search.mismatches[who, right], 1)
        p, q, b = _next_fraction(saved, spent)
        gain = q * m + p * k - probe(who, p, q)
        more = (-gain % q) * b % q
        fewer = (gain + p * more) // q
        found = active & (gain > 0)
        earlier = jnp.tril((who[:, None] == who[None, :]) & found[None, :], -1)
        slot = search.size[who] + earlier.sum(1, dtype=jnp.int32)
        old, new = (jnp.where(active, who, n), left), (jnp.where(found, who, n), slot)

        def put(table: Array, where: tuple[Array, Array], values: Array) -> Array:
            return table.at[where].set(values, mode="drop")

        is_open = put(search.is_open, old, found & has_room(more, fewer))
        is_open = put(is_open, new, has_room(spent - more, saved - fewer))
        count = search.size.at[new[0]].add(1, mode="drop")
        return _Search(
            put(search.switches, new, k + more),
            put(search.mismatches, new, m - fewer),
            put(put(search.following, old, jnp.where(found, slot, right)), new, right),
            is_open & (count <= capacity)[:, None],
            count,
        )

    def table(first: Array, second: Array) -> Array:
        rows = jnp.full((n, capacity), -1, jnp.int32).at[:, 0].set(first)
        return rows.at[:, 1].set(jnp.where(last > 0, second, -1), mode="drop")

    is_open = has_room(last, most - fewest) & ~too_large & (capacity > 1)
    search = _Search(
        table(jnp.zeros_like(last), last),
        table(most, fewest),
        jnp.ones((n, capacity), jnp.int32),
        jnp.zeros((n, capacity), bool).at[:, 0].set(is_open),
        1 + (last > 0).astype(jnp.int32),
    )
    search = lax.while_loop(lambda search: search.is_open.any(), step, search)
    order = jnp.where(search.switches < 0, LIMIT, search.switches)
    _, switches, mismatches = lax.sort((order, search.switches, search.mismatches), num_keys=1)
    return Vertices(switches, mismatches, search.size > capacity, too_large)
