"""Find the hull by integer Viterbi runs at the slopes between known vertices.

A probe charges p a switch and q a mismatch, and returns only the best total. Between vertices
that are d switches apart, take for p/q the fraction with d < q ≤ 2d next above their slope. No
breakpoint lies between the two, so the optimum is one vertex, and the total modulo q names it.

No step can wrap. Scores saturate at -2³⁰, so any two add within int32, and a saturated path never
wins while the optimum is above that. With M mismatches at no switch and K switches at the fewest
mismatches, every optimum is below (2K + 1)(M + 1), which must therefore be at most 2³⁰.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int32

from hapjax.ls import lattice
from hapjax.panel.layouts import Layout
from hapjax.surface.vertices import LIMIT, Copiers, Vertices, euclid

EDGES_A_QUERY = 8
"""About how many edges of one hull are open at once."""

Lanes = Int32[Array, " lanes"]


class _Gain(NamedTuple):
    """A move along the hull: more switches, for fewer mismatches."""

    spent: Int32[Array, " lanes"]
    saved: Int32[Array, " lanes"]

    @property
    def has_room(self) -> Bool[Array, " lanes"]:
        """Whether a lattice point could lie strictly between its ends."""
        return (self.spent > 1) & (self.saved > 1)


class _Edges(NamedTuple):
    """An edge for each lane: the slots of its two ends, among the vertices of query `who`."""

    who: Int32[Array, " lanes"]
    left: Int32[Array, " lanes"]
    right: Int32[Array, " lanes"]
    is_real: Bool[Array, " lanes"]


class _Search(NamedTuple):
    """Vertices in the order found, each with its edge to the next, which is open until probed."""

    switches: Int32[Array, "queries capacity"]
    mismatches: Int32[Array, "queries capacity"]
    following: Int32[Array, "queries capacity"]
    is_open: Bool[Array, "queries capacity"]
    size: Int32[Array, " queries"]

    def open_edges(self, n_lanes: int) -> _Edges:
        (flat,) = jnp.nonzero(self.is_open.ravel(), size=n_lanes, fill_value=-1)
        who, left = jnp.divmod(jnp.maximum(flat, 0).astype(jnp.int32), self.is_open.shape[1])
        return _Edges(who, left, self.following[who, left], flat >= 0)

    def along(self, edges: _Edges) -> _Gain:
        who, left, right, is_real = edges
        spent = self.switches[who, right] - self.switches[who, left]
        saved = self.mismatches[who, left] - self.mismatches[who, right]
        return _Gain(jnp.where(is_real, spent, 1), jnp.where(is_real, saved, 1))

    def split(self, edges: _Edges, to_vertex: _Gain, is_new: Bool[Array, " lanes"]) -> "_Search":
        """Close the edges that had no vertex below them, and cut the others in two at theirs."""
        (who, left, right, is_real), (n_queries, capacity) = edges, self.is_open.shape
        added = jnp.zeros_like(self.size).at[who].add(is_new.astype(jnp.int32))
        # Lanes are in the order of their queries, so a running count numbers each one's vertices.
        of_earlier_queries = jnp.cumsum(added) - added
        slot = (self.size - of_earlier_queries)[who] + jnp.cumsum(is_new, dtype=jnp.int32) - 1
        old = jnp.where(is_real, who, n_queries), left
        new = jnp.where(is_new, who, n_queries), slot

        def put(table: Array, where: tuple[Array, Array], values: Array) -> Array:
            return table.at[where].set(values, mode="drop")

        whole, size = self.along(edges), self.size + added
        onwards = _Gain(whole.spent - to_vertex.spent, whole.saved - to_vertex.saved)
        is_open = put(put(self.is_open, old, is_new & to_vertex.has_room), new, onwards.has_room)
        return _Search(
            put(self.switches, new, self.switches[who, left] + to_vertex.spent),
            put(self.mismatches, new, self.mismatches[who, left] - to_vertex.saved),
            put(put(self.following, old, jnp.where(is_new, slot, right)), new, right),
            is_open & (size <= capacity)[:, None],
            size,
        )


def _least_cost(blocks: Layout, copiers: Copiers, who: Lanes, p: Lanes, q: Lanes) -> Lanes:
    """q times equation 11 of Jin and Terhorst (2023), at β = p/q, for each lane's query."""
    return lattice.least_cost(blocks, copiers.calls[who], copiers.exclude[who], p, q)


def _next_fraction(edge: _Gain) -> tuple[Lanes, Lanes, Lanes]:
    """p and q with spent < q ≤ 2·spent and p·b - q·a = 1, where a/b is saved/spent; and b."""
    divisor, inverse = euclid(edge.saved, edge.spent)
    a, b = edge.saved // divisor, edge.spent // divisor
    q = edge.spent + 1 + (-inverse - 1) % b
    return (q * a + 1) // b, q, b


def _round(blocks: Layout, copiers: Copiers, n_lanes: int, search: _Search) -> _Search:
    """Probe some open edges, each just above its slope."""
    edges = search.open_edges(n_lanes)
    p, q, inverse_of_p = _next_fraction(search.along(edges))
    left = edges.who, edges.left
    cost_of_left = q * search.mismatches[left] + p * search.switches[left]
    # This is q·saved - p·spent, of the move from the left end to the optimum.
    lead = cost_of_left - _least_cost(blocks, copiers, edges.who, p, q)
    spent = (-lead % q) * inverse_of_p % q
    return search.split(edges, _Gain(spent, (lead + p * spent) // q), edges.is_real & (lead > 0))


def _ends(
    blocks: Layout, copiers: Copiers, n_lanes: int, capacity: int
) -> tuple[_Search, Bool[Array, " queries"]]:
    """A search that knows each hull's first and last vertex; and whether int32 is too small.

    One switch never pays at the first of three costs. Two switches mend any mismatch that can be
    mended, so at the third, only those that no template avoids are left.
    """
    n = len(copiers.calls)
    costs = jnp.array([[copiers.calls[0].size + 1, 1], [0, 1], [1, 3]], jnp.int32)
    jobs = jnp.minimum(jnp.arange(-(-3 * n // n_lanes) * n_lanes, dtype=jnp.int32), 3 * n - 1)
    totals = lax.map(
        lambda job: _least_cost(blocks, copiers, job % n, *costs[job // n].T),
        jobs.reshape(-1, n_lanes),
    )
    most, fewest, weighted = totals.reshape(-1)[: 3 * n].reshape(3, n)
    whole = _Gain(weighted - 3 * fewest, most - fewest)
    too_large = (weighted >= LIMIT) | (2 * whole.spent + 1 > LIMIT // (most + 1))

    def table(first: Array, last: Array) -> Array:
        rows = jnp.full((n, capacity), -1, jnp.int32).at[:, 0].set(first)
        return rows.at[:, 1].set(jnp.where(whole.spent > 0, last, -1), mode="drop")

    search = _Search(
        table(jnp.zeros_like(most), whole.spent),
        table(most, fewest),
        jnp.ones((n, capacity), jnp.int32),
        jnp.zeros((n, capacity), bool).at[:, 0].set(whole.has_room & ~too_large & (capacity > 1)),
        1 + (whole.spent > 0).astype(jnp.int32),
    )
    return search, too_large


def vertices(capacity: int, n_lanes: int, blocks: Layout, copiers: Copiers) -> Vertices:
    """Search a tile of queries together, in rounds of at most `n_lanes` open edges."""
    n_lanes = min(n_lanes, EDGES_A_QUERY * len(copiers.calls))
    search, too_large = _ends(blocks, copiers, n_lanes, capacity)
    one_round = functools.partial(_round, blocks, copiers, n_lanes)
    search = lax.while_loop(lambda search: search.is_open.any(), one_round, search)
    order = jnp.where(search.switches < 0, LIMIT, search.switches)
    _, switches, mismatches = lax.sort((order, search.switches, search.mismatches), num_keys=1)
    return Vertices(switches, mismatches, search.size > capacity, too_large)
