"""The longest path through the graph of set-maximal matches, in time linear in their number.

See "Length maximal MPSC" and Figure 3 in Sanaullah et al. (2023); here the graph is taken from
left to right. A layer holds the matches that need the same number of others before them. A match
can follow a suffix of the layer before, and that suffix grows as the match's start falls (Lemma 2).
After a gap, a match follows the last one before it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int32

from hapjax.core import schedules
from hapjax.mpsc.found import Found, Match, append
from hapjax.panel.pbwt import scan_sites


class _Layered(NamedTuple):
    """Matches in order, each with its weight and the first and last match of its layer."""

    start: Int32[Array, "matches queries"]
    end: Int32[Array, "matches queries"]
    weight: Int32[Array, "matches queries"]
    first: Int32[Array, "matches queries"]
    last: Int32[Array, "matches queries"]


class _Path(NamedTuple):
    """The weight of a path, and a match on it."""

    weight: Int32[Array, "*cells"]
    match: Int32[Array, "*cells"]


class _Pointers(NamedTuple):
    """Two pointers that run down two neighbouring layers.

    Attributes:
        settled: How many matches have their best path. The next of them is the first pointer.
        offered: The next match of the layer before that could precede it.
        best: The best path to those offered so far, and which of them it ends in.
    """

    settled: Int32[Array, " queries"]
    offered: Int32[Array, " queries"]
    best: _Path


def _layered(found: Found, by_length: bool) -> _Layered:
    start, end = found.matches.start.T, found.matches.end.T
    slots = jnp.arange(found.capacity, dtype=jnp.int32)[:, None]

    def step(ends: tuple[Array, Array], match: tuple[Array, Array]) -> tuple[tuple, Array]:
        """A match opens a layer if it starts beyond the reach of the layer before its own."""
        reach, last_end = ends
        opens = match[0] > reach
        return (jnp.where(opens, last_end, reach), match[1]), opens

    nowhere = jnp.full_like(found.size, -1)
    _, opens = scan_sites(step, (nowhere, nowhere), (start, end))
    opens |= slots >= found.size[None]
    first = lax.cummax(jnp.where(opens, slots, 0), 0)
    closes = jnp.roll(opens, -1, 0)
    last = lax.cummin(jnp.where(closes, slots, found.capacity - 1), 0, reverse=True)
    return _Layered(start, end, (end - start) * int(by_length), first, last)


def _step(graph: _Layered, pointers: _Pointers, paths: _Path) -> tuple[_Pointers, _Path]:
    """Offer the next match one more predecessor or, if no more can reach it, settle it."""
    settled, offered, best = pointers
    (capacity, n_queries), nothing = graph.start.shape, jnp.full_like(settled, -1)
    who, slot = jnp.arange(n_queries), jnp.minimum(settled, capacity - 1)
    first, last = graph.first[slot, who], graph.last[slot, who]
    match = first + last - slot

    reaches = (graph.end[offered, who] >= graph.start[match, who]) | (best.match < 0)
    is_offer = reaches & (offered >= 0)
    rival = _Path(paths.weight[offered, who], offered)
    better = schedules.select((rival.weight > best.weight) | (best.match < 0), rival, best)
    after_offer = _Pointers(settled, offered - 1, better)

    next_layer = _Pointers(settled + 1, last, _Path(jnp.zeros_like(nothing), nothing))
    after_settling = schedules.select(
        match == first, next_layer, pointers._replace(settled=settled + 1)
    )
    place = jnp.where(is_offer | (settled >= capacity), capacity, match), who
    paths = _Path(
        paths.weight.at[place].set(best.weight + graph.weight[match, who], mode="drop"),
        paths.match.at[place].set(best.match, mode="drop"),
    )
    return schedules.select(is_offer, after_offer, after_settling), paths


def _backtrack(
    before: Int32[Array, "matches queries"], last: Int32[Array, " queries"]
) -> Bool[Array, "matches queries"]:
    """Which matches are on the path that ends in `last`."""

    def step_back(wanted: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        slot, predecessor = row
        return jnp.where(wanted == slot, predecessor, wanted), wanted == slot

    slots = jnp.arange(len(before), dtype=jnp.int32)
    return scan_sites(step_back, last, (slots, before), reverse=True)[1]


def cover(by_length: bool, _: None, found: Found) -> Found:
    """A cover with the fewest set-maximal matches; if `by_length`, the longest of those."""
    n_queries, capacity = len(found.size), found.capacity
    size, graph = jnp.minimum(found.size, capacity), _layered(found, by_length)
    zeros, table = jnp.zeros_like(size), jnp.zeros_like(graph.start)
    start = _Pointers(zeros, zeros - 1, _Path(zeros, zeros - 1)), _Path(table, table - 1)
    # Each match is settled once, and offered at most once.
    paths = schedules.repeat(2 * size.max(), 2 * capacity, lambda _, x: _step(graph, *x), start)[1]

    matches = Match(*(field.T for field in found.matches))
    chosen = append(Found.empty(n_queries, capacity), matches, _backtrack(paths.match, size - 1))
    return chosen._replace(size=jnp.where(found.size > capacity, found.size, chosen.size))
