"""A CPU's shortcut to the set-maximal matches: walk along each one, once.

Where a match ends, the next must hold the site that ended it, its anchor. Growing the anchor
backwards finds the start, and narrows the forward interval on the way; the match then grows
forwards from the anchor. That costs the matches' total length, a few steps a site in real panels.
It can be quadratic, so a query that overspends is left to `sliding`, which never is.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int32

from hapjax.core.schedules import select
from hapjax.mpsc.found import Found, Match
from hapjax.mpsc.stretches import Matcher, QueryCalls, Stretch, Threaded
from hapjax.panel.pbwt import BACKWARDS, FORWARDS, take

UNFINISHED = -1
"""The size of a query that the walk gave up."""

_STEPS_A_ROUND = 16
_NARROWING, _FEWEST_LANES = 4, 128
_MOST_STEPS_A_SITE = 48
"""The budget: a fraction of what `sliding` costs."""


class _Walker(NamedTuple):
    """A match that grows backwards from `anchor` until its `start` is known, and then forwards.

    It is a match of query `who`, which has `n_found` before it.
    """

    who: Int32[Array, " lanes"]
    n_found: Int32[Array, " lanes"]
    way: Int32[Array, " lanes"]
    site: Int32[Array, " lanes"]
    anchor: Int32[Array, " lanes"]
    start: Int32[Array, " lanes"]
    stretch: Stretch


def _grow(matcher: Matcher, calls: QueryCalls, walker: _Walker) -> _Walker:
    """Take a round's steps. A walker that is stuck waits, since turning is the costly part."""
    n_sites = matcher.pbwt.n_sites
    first_cell = walker.who * n_sites
    direction = jnp.where(walker.way == FORWARDS, jnp.int32(1), jnp.int32(-1))

    def step(_: Array, state: tuple[Array, Stretch]) -> tuple[Array, Stretch]:
        site, stretch = state
        here = jnp.clip(site, 0, n_sites - 1)
        call = jax.tree.map(lambda x: take(x.ravel(), first_cell + here), calls)
        longer = matcher.extend(walker.way, here, call, stretch)
        goes_on = matcher.is_match(longer, call) & (site == here)
        return select(goes_on, (site + direction, longer), state)

    site, stretch = lax.fori_loop(0, _STEPS_A_ROUND, step, (walker.site, walker.stretch))
    return walker._replace(site=site, stretch=stretch)


def _turn(matcher: Matcher, calls: QueryCalls, stuck: _Walker) -> _Walker:
    """Go forwards from a start; and backwards from an end, or from the site after a gap."""
    who, n_found, way, site, anchor, _, stretch = stuck
    forward_order = stretch._replace(low=stretch.rank, high=stretch.rank + stretch.support)
    onwards = _Walker(who, n_found, 1 - way, anchor + 1, anchor, site + 1, forward_order)

    has_ended, is_gap = way == FORWARDS, (way == BACKWARDS) & (site == anchor)
    anew = _at_anchor(matcher, calls, who, jnp.where(is_gap, site + 1, site))
    anew = anew._replace(n_found=n_found + has_ended.astype(jnp.int32))
    return select(has_ended | is_gap, anew, onwards)


def _at_anchor(
    matcher: Matcher, calls: QueryCalls, who: Int32[Array, " lanes"], anchor: Int32[Array, " lanes"]
) -> _Walker:
    way, everyone = jnp.full_like(who, BACKWARDS), matcher.everyone(len(who), calls)
    return _Walker(who, jnp.zeros_like(who), way, anchor, anchor, anchor, everyone)


def _walk(
    matcher: Matcher, calls: QueryCalls, walker: _Walker, found: Found, n_left: int
) -> tuple[_Walker, Found]:
    """Take rounds until at most `n_left` walkers have sites before them, or the budget is spent."""
    n_sites = matcher.pbwt.n_sites

    def goes_on(state: tuple[Array, _Walker, Found]) -> Bool[Array, ""]:
        steps, walker, _ = state
        return ((walker.anchor < n_sites).sum() > n_left) & (steps // n_sites < _MOST_STEPS_A_SITE)

    def one_round(state: tuple[Array, _Walker, Found]) -> tuple[Array, _Walker, Found]:
        steps, before, found = state
        walker = _grow(matcher, calls, before)
        is_stuck = jnp.abs(walker.site - before.site) < _STEPS_A_ROUND
        slot = jnp.where(is_stuck & (walker.way == FORWARDS), walker.n_found, -1)
        match = Match(walker.start, walker.site, walker.stretch.low, walker.stretch.support)
        turned = select(is_stuck, _turn(matcher, calls, walker), walker)
        return steps + _STEPS_A_ROUND, turned, found.put(walker.who, slot, match)

    _, walker, found = lax.while_loop(goes_on, one_round, (jnp.int32(0), walker, found))
    size = jnp.where(walker.anchor < n_sites, UNFINISHED, walker.n_found)
    return walker, found._replace(size=found.size.at[walker.who].set(size))


def set_maximal(capacity: int, matcher: Matcher, queries: Threaded) -> Found:
    """Every match that no other contains, or the size `UNFINISHED`.

    Queries differ in their work, so those that take longest go on in ever fewer lanes.
    """
    n_lanes, calls = len(queries.alleles), matcher.calls(queries)
    who, found = jnp.arange(n_lanes, dtype=jnp.int32), Found.empty(n_lanes, capacity)
    walker = _at_anchor(matcher, calls, who, jnp.zeros_like(who))
    while (n_lanes := n_lanes // _NARROWING) >= _FEWEST_LANES:
        walker, found = _walk(matcher, calls, walker, found, n_lanes)
        slowest = jnp.argsort(walker.anchor)[:n_lanes]
        walker = jax.tree.map(operator.itemgetter(slowest), walker)
    return _walk(matcher, calls, walker, found, 0)[1]
