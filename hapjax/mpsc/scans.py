"""Scans of the PBWT, with a lane for each query.

The haplotypes that match a query on a stretch of sites are one interval of the order at its end.
A stretch counts as a match while at least `support` haplotypes, excluded ones apart, are in it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hapjax.core import schedules
from hapjax.core.alleles import MISSING
from hapjax.panel.pbwt import BACKWARDS, FORWARDS, PBWT, extract, take

MAX_EXCLUDED = 8
_LANES = 1024
_STEPS_A_ROUND = 16
_GROUP = 32


class Found(NamedTuple):
    """(n, capacity, 4) rows of start, end, rank and support; `size` may pass the capacity."""

    rows: Array
    size: Array


class _Interval(NamedTuple):
    """`rank` is where the interval begins in the forward order, while it grows backwards.
    `excluded` has a bit for each excluded haplotype that is still inside."""

    low: Array
    high: Array
    rank: Array
    excluded: Any


def _agreement(pbwt: PBWT, queries: Array, exclude: Array) -> Array | None:
    """(n, sites): a bit for each excluded haplotype that has the query's allele."""
    if not exclude.shape[1]:
        return None
    own = extract(pbwt, exclude.ravel()).reshape(*exclude.shape, -1)
    bits = jnp.uint8(1) << jnp.arange(exclude.shape[1], dtype=jnp.uint8)[None, :, None]
    return jnp.where(own == queries[:, None], bits, 0).sum(1, dtype=jnp.uint8)


def _everyone(pbwt: PBWT, n: int, agreement: Array | None) -> _Interval:
    zeros = jnp.zeros(n, jnp.int32)
    excluded = None if agreement is None else jnp.full(n, 255, jnp.uint8)
    return _Interval(zeros, zeros + pbwt.n_haplotypes, zeros, excluded)


def _holds(interval: _Interval, allele: Array, support: Array) -> Array:
    size = interval.high - interval.low
    if interval.excluded is not None:
        size -= lax.population_count(interval.excluded).astype(jnp.int32)
    return (size >= support) & (allele != MISSING)


def _extend(
    pbwt: PBWT, way: Any, site: Array, allele: Array, agrees: Any, now: _Interval
) -> _Interval:
    (low, lower_low), (high, lower_high) = (pbwt.ranks.move(way, site, allele, x) for x in now[:2])
    excluded = None if agrees is None else now.excluded & agrees
    return _Interval(low, high, now.rank + lower_high - lower_low, excluded)


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), first, second)


def _record(found: Found, who: Array, done: Array, *row: Array) -> Found:
    """Each lane writes its query's next free row; only those that are done move on to another."""
    slot = jnp.minimum(found.size, found.rows.shape[1] - 1)
    values = jnp.stack(jnp.broadcast_arrays(*row), axis=1)
    rows = found.rows.at[who, slot].set(values, mode="drop", wrap_negative_indices=False)
    return Found(rows, found.size + done.astype(jnp.int32))


def _empty(n: int, capacity: int) -> Found:
    return Found(jnp.zeros((n, capacity + 1, 4), jnp.int32), jnp.zeros(n, jnp.int32))


def greedy(
    way: int, capacity: int, shared: tuple[PBWT, Array], batch: tuple[Array, Array]
) -> Found:
    """Take the longest match again and again: the rightmost cover forwards, the leftmost back."""
    (pbwt, support), (queries, exclude) = shared, batch
    n, n_sites = queries.shape
    agreement = _agreement(pbwt, queries, exclude)
    everyone, backwards = _everyone(pbwt, n, agreement), way == BACKWARDS

    length, lanes = min(_GROUP, n_sites), jnp.arange(n, dtype=jnp.int32)

    def close(found: Found, done: Array, edge: Array, origin: Array, *interval: Array) -> Found:
        span = (edge, origin) if backwards else (origin, edge)
        return _record(found, lanes, done & (origin != edge), *span, *interval)

    def state(now: _Interval, origin: Array) -> list[Array]:
        return [origin, now.rank if backwards else now.low, now.high - now.low]

    def step(site: Array, allele: Array, agrees: Any, now: _Interval, origin: Array) -> Any:
        allele, edge = allele.astype(jnp.int32), site + int(backwards)
        longer = _extend(pbwt, way, site, allele, agrees, now)
        holds = _holds(longer, allele, support)
        offsets = pbwt.ranks.offsets[site]
        if pbwt.ranks.is_biallelic:
            low, high = (jnp.where(allele > 0, offsets[i + 1], offsets[i]) for i in (0, 1))
        else:
            low, high = (offsets[jnp.maximum(allele, 0) + i] for i in (0, 1))
        alone = _Interval(low, high, low, agrees)
        is_gap = ~_holds(alone, allele, support)
        restart = (
            jnp.where(is_gap, site + int(not backwards), edge),
            _choose(is_gap, everyone, alone),
        )
        origin, now = _choose(holds, (origin, longer), restart)
        return now if backwards else now._replace(rank=everyone.rank), origin, ~holds

    def group(number: Array, carry: Any) -> Any:
        """Matches end seldom, so a group of sites only marks where, and records them afterwards."""
        found, now, origin, states = carry
        passed = number * length
        low = (n_sites - passed - length if backwards else passed).clip(0, n_sites - length)
        columns = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, low, length, 1).T, (queries, agreement)
        )

        def site_of(i: Array) -> Array:
            return n_sites - 1 - passed - i if backwards else passed + i

        def mark(i: Array, loop: Any) -> Any:
            now, origin, states, ends = loop
            states = [x.at[i].set(y) for x, y in zip(states, state(now, origin), strict=True)]
            allele, agrees = jax.tree.map(lambda x: x[site_of(i) - low], columns)
            now, origin, ended = step(site_of(i), allele, agrees, now, origin)
            return now, origin, states, ends | ended.astype(jnp.int32) << i

        start = now, origin, states, jnp.zeros(n, jnp.int32)
        stop = jnp.minimum(length, n_sites - passed)
        now, origin, states, ends = lax.fori_loop(jnp.int32(0), stop, mark, start)

        def record(loop: tuple[Found, Array]) -> tuple[Found, Array]:
            found, ends = loop
            i = jnp.minimum(lax.population_count(~ends & (ends - 1)), length - 1)
            values = (take(x.ravel(), i * n + lanes) for x in states)
            return close(found, ends != 0, site_of(i) + int(backwards), *values), ends & (ends - 1)

        found = lax.while_loop(lambda loop: loop[1].any(), record, (found, ends))[0]
        return found, now, origin, states

    first, last = (n_sites, 0) if backwards else (0, n_sites)
    states = [jnp.zeros((length, n), jnp.int32)] * 3
    start = _empty(n, capacity), everyone, jnp.full(n, first, jnp.int32), states
    n_groups = jnp.int32(-(-n_sites // length))
    found, now, origin, _ = lax.fori_loop(jnp.int32(0), n_groups, group, start)
    rows, size = close(found, jnp.ones(n, bool), jnp.int32(last), *state(now, origin))
    if backwards:
        slots = (
            jnp.minimum(size, capacity)[:, None] - 1 - jnp.arange(capacity, dtype=jnp.int32)[None]
        )
        rows = jnp.take_along_axis(rows, jnp.maximum(slots, 0)[..., None], 1)
    return Found(rows[:, :capacity], size)


class _Lane(NamedTuple):
    """A lane grows a match backwards from `anchor` until it knows `start`, and then forwards."""

    way: Any
    site: Any
    anchor: Any
    start: Any
    interval: _Interval


def set_maximal(capacity: int, shared: tuple[PBWT, Array], batch: tuple[Array, Array]) -> Found:
    """Every match that no other contains.

    Where a match ends, the next one must hold the site that ended it. Growing that site backwards
    finds the next start, and narrows the forward interval on the way, so nothing is walked twice.
    Queries differ in their work, so a lane that finishes one takes up the next.
    """
    (pbwt, support), (queries, exclude) = shared, batch
    n, n_sites = queries.shape
    width = min(n, n if schedules.on_gpu() else _LANES)
    agreement = _agreement(pbwt, queries, exclude)
    everyone, zeros = _everyone(pbwt, width, agreement), jnp.zeros(width, jnp.int32)
    fresh = _Lane(zeros + BACKWARDS, zeros, zeros, zeros, everyone)
    cells = jax.tree.map(jnp.ravel, (queries, agreement))

    def grow(lane: _Lane, who: Array) -> tuple[Array, _Interval]:
        first = jnp.minimum(who, n - 1) * n_sites

        def step(_: Array, carry: tuple[Array, _Interval]) -> tuple[Array, _Interval]:
            site, now = carry
            here = jnp.clip(site, 0, n_sites - 1)
            allele, agrees = jax.tree.map(lambda x: take(x, first + here), cells)
            allele = allele.astype(jnp.int32)
            longer = _extend(pbwt, lane.way, here, allele, agrees, now)
            holds = _holds(longer, allele, support) & (site == here)
            return _choose(holds, (site + 1 - 2 * lane.way, longer), carry)

        return lax.fori_loop(0, _STEPS_A_ROUND, step, (lane.site, lane.interval))

    def one_round(loop: Any) -> Any:
        lane, who, taken, found, sizes = loop
        # A lane that is stuck waits for the round to end: changes of direction are the costly part.
        site, now = grow(lane, who)
        stuck, size = jnp.abs(site - lane.site) < _STEPS_A_ROUND, now.high - now.low
        ended = stuck & (lane.way == FORWARDS)
        found = _record(found, who, ended, lane.start, site, now.low, size)
        is_gap = (lane.way == BACKWARDS) & (site == lane.anchor)
        anchor = jnp.where(is_gap, site + 1, site)
        onwards = _Interval(now.rank, now.rank + size, now.rank, now.excluded)
        turned = _choose(
            ended | is_gap,
            fresh._replace(site=anchor, anchor=anchor),
            _Lane(FORWARDS, lane.anchor + 1, lane.anchor, site + 1, onwards),
        )
        lane = _choose(stuck, turned, lane._replace(site=site, interval=now))
        done = (lane.anchor >= n_sites) & (who < n)
        sizes = sizes.at[who].set(found.size, mode="drop", wrap_negative_indices=False)
        order = jnp.cumsum(done, dtype=jnp.int32)
        found = found._replace(size=jnp.where(done, 0, found.size))
        who = jnp.where(done, taken + order - 1, who)
        return _choose(done, fresh, lane), who, taken + order[-1], found, sizes

    rows, sizes = _empty(n, capacity)
    start = fresh, jnp.arange(width, dtype=jnp.int32), jnp.int32(width), Found(rows, zeros), sizes
    *_, found, sizes = lax.while_loop(lambda loop: (loop[1] < n).any(), one_round, start)
    return Found(found.rows[:, :capacity], sizes)


def fewest(longest: bool, _: None, matches: Found) -> Found:
    """A cover with the fewest set-maximal matches; if `longest`, one with the most sites in all.

    A match follows any earlier one that reaches its start. After a gap it follows the last one.
    """
    start, end = matches.rows[..., 0].T, matches.rows[..., 1].T
    capacity, n = start.shape
    size = jnp.minimum(matches.size, capacity)

    def link(j: Array, tables: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        counts, lengths, _ = tables

        def reaches(i: Array) -> Array:
            return (i >= 0) & (j < size) & (end[i] >= start[j])

        def compare(loop: Any) -> Any:
            i, best = loop
            better = (counts[i] < best[0]) | ((counts[i] == best[0]) & (lengths[i] > best[1]))
            return i - 1, _choose(reaches(i) & better, (counts[i], lengths[i], i), best)

        last = counts[j - 1], lengths[j - 1], jnp.full(n, j - 1, jnp.int32)
        count, length, before = lax.while_loop(
            lambda x: reaches(x[0]).any(), compare, (j - 2, last)
        )[1]
        row = count + 1, length + int(longest) * (end[j] - start[j]), before
        return jax.tree.map(lambda table, x: table.at[j].set(x), tables, row)

    zeros = jnp.zeros((capacity, n), jnp.int32)
    before = lax.fori_loop(jnp.int32(1), size.max(), link, (zeros, zeros, zeros - 1))[2]

    def step_back(wanted: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(wanted == row[0], row[1], wanted), wanted == row[0]

    slots = jnp.arange(capacity, dtype=jnp.int32)
    used = lax.scan(step_back, size - 1, (slots, before), reverse=True)[1].T
    places = jnp.where(used, jnp.cumsum(used, 1, dtype=jnp.int32) - 1, capacity)
    rows = (
        jnp.zeros_like(matches.rows)
        .at[jnp.arange(n)[:, None], places]
        .set(matches.rows, mode="drop")
    )
    return Found(
        rows, jnp.where(matches.size > capacity, matches.size, used.sum(1, dtype=jnp.int32))
    )
