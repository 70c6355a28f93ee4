"""The rightmost and leftmost covers: take the longest match, again and again.

This is the loop under "h-MPSC" in Sanaullah et al. (2023). Run forwards it gives the rightmost
cover, and run backwards the leftmost. `start` and `end` count sites in the order of the scan.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int32

from hapjax.core import schedules
from hapjax.core.alleles import MISSING
from hapjax.mpsc.found import GROUP, Found, Match, collect
from hapjax.mpsc.stretches import Matcher, QueryCalls, Stretch, Threaded
from hapjax.panel.pbwt import BACKWARDS, FORWARDS, scan_sites


class _OpenSegment(NamedTuple):
    """The segment that each query is growing."""

    start: Int32[Array, " queries"]
    stretch: Stretch


def _step(
    matcher: Matcher, way: int, segment: _OpenSegment, end: Int32[Array, ""], call: QueryCalls
) -> tuple[_OpenSegment, Bool[Array, " queries"]]:
    """Extend the segment by one site if it stays a match; if not, close it and open the next.

    The next starts at this site, or after it if the site alone is no match: a gap.
    """
    last_site = matcher.pbwt.n_sites - 1
    site = jnp.clip(end if way == FORWARDS else last_site - end, 0, last_site)
    longer = matcher.extend(way, site, call, segment.stretch)
    goes_on = matcher.is_match(longer, call)

    alone, everyone = matcher.alone(site, call), matcher.everyone(len(goes_on), call)
    is_gap = ~matcher.is_match(alone, call)
    following = _OpenSegment(
        jnp.where(is_gap, end + 1, end), schedules.select(is_gap, everyone, alone)
    )
    closes = ~goes_on & (segment.start < end)
    return schedules.select(goes_on, segment._replace(stretch=longer), following), closes


def cover(way: int, capacity: int, matcher: Matcher, queries: Threaded) -> Found:
    """Each query's segments, from left to right."""
    n_queries, n_sites = queries.alleles.shape
    calls = _in_groups(matcher.calls(queries), way)

    def one_site(
        segment: _OpenSegment, column: tuple[Array, QueryCalls]
    ) -> tuple[_OpenSegment, tuple]:
        start, stretch = segment
        rank = stretch.low if way == FORWARDS else stretch.rank
        so_far = Match(start, jnp.full_like(start, column[0]), rank, stretch.support)
        segment, closes = _step(matcher, way, segment, *column)
        return segment, (so_far, closes)

    def one_group(segment: _OpenSegment, group: Array) -> tuple[_OpenSegment, Match, Array]:
        ends = group * GROUP + jnp.arange(GROUP, dtype=jnp.int32)
        columns = ends, jax.tree.map(lambda x: x[:, group].T, calls)
        segment, (candidates, closes) = scan_sites(one_site, segment, columns)
        return segment, candidates, closes

    first = _OpenSegment(jnp.zeros(n_queries, jnp.int32), matcher.everyone(n_queries, calls))
    found = collect(one_group, first, calls.allele.shape[1], Found.empty(n_queries, capacity))
    return found if way == FORWARDS else _mirrored(found, n_sites)


def _in_groups(calls: QueryCalls, way: int) -> QueryCalls:
    """(queries, groups, GROUP) calls in the scan's order. Gaps follow, to close the last match."""

    def grouped(table: Array) -> Array:
        table = table[:, ::-1] if way == BACKWARDS else table
        padding = [(0, 0, 0), (0, GROUP - table.shape[1] % GROUP, 0)]
        padded = lax.pad(table, jnp.int8(MISSING).astype(table.dtype), padding)
        return padded.reshape(len(table), -1, GROUP)

    return jax.tree.map(grouped, calls)


def _mirrored(found: Found, n_sites: int) -> Found:
    """The segments of a backward scan, in the sites' own order."""
    slots = jnp.arange(found.capacity, dtype=jnp.int32)[None]
    opposite = jnp.maximum(jnp.minimum(found.size, found.capacity)[:, None] - 1 - slots, 0)
    rows = jnp.take_along_axis(found.rows, opposite[..., None], 1)
    start, end, rank, support = found._replace(rows=rows).matches
    return Found(jnp.stack([n_sites - end, n_sites - start, rank, support], -1), found.size)
