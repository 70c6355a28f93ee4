"""Set-maximal matches in a fixed number of steps, linear in the sites.

The longest match from a start ends no sooner than that from the start before, and is set-maximal
just when it ends later. So a start need not be followed from its own site: it is taken up at the
last sampled site that the start before it reached, where the divergence array gives its interval.

A round tries `GROUP` consecutive starts on the sites up to the next sample. Either one of them
gets there, and the sample advances, or all are settled, and the starts do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int32, UInt8

from hapjax.core.alleles import MISSING
from hapjax.core.schedules import select
from hapjax.mpsc.found import GROUP, Found, Match, collect
from hapjax.mpsc.stretches import MAX_EXCLUDED, Matcher, QueryCalls, Stretch, Threaded
from hapjax.mpsc.walk import UNFINISHED
from hapjax.panel.pbwt import FORWARDS, scan_sites

_NEVER = np.iinfo(np.int32).max
_UNFINISHED_AT_ONCE = 16


class _Frontier(NamedTuple):
    """How far each query has got.

    Attributes:
        start: The first start whose end is not known.
        sample: The last sample that its match is known to reach.
        carrier: A position, in the order at that sample, of a haplotype with that match.
        reached: The end for the start before.
    """

    start: Int32[Array, " queries"]
    sample: Int32[Array, " queries"]
    carrier: Int32[Array, " queries"]
    reached: Int32[Array, " queries"]


class _Maxima(NamedTuple):
    """At level k, the greatest divergence in each aligned run of 2ᵏ positions. Levels abut."""

    table: Int32[Array, "samples runs"]
    first_run: Int32[Array, " levels"]

    @classmethod
    def of(cls, divergence: Int32[Array, "samples haplotypes"]) -> "_Maxima":
        """Every level has one more run, past the last haplotype, that nothing matches."""
        levels = [jnp.pad(divergence, ((0, 0), (0, 1)), constant_values=_NEVER)]
        while levels[-1].shape[1] > 1:
            padding = (0, 0), (0, levels[-1].shape[1] % 2)
            levels.append(
                lax.reduce_window(levels[-1], jnp.int32(0), lax.max, (1, 2), (1, 2), padding)
            )
        first_run = np.cumsum([0] + [level.shape[1] for level in levels[:-1]], dtype=np.int32)
        return cls(jnp.hstack(levels), jnp.asarray(first_run))

    def interval(
        self, frontier: _Frontier, starts: Int32[Array, "group queries"]
    ) -> tuple[Int32[Array, "group queries"], Int32[Array, "group queries"]]:
        """The haplotypes that equal the carrier from each start up to the sample.

        Each edge moves out over ever longer runs, and then closes in by ever shorter ones.
        """
        sample = jnp.minimum(frontier.sample, len(self.table) - 1)[None, None]
        direction = jnp.array([-1, 1], jnp.int32)[:, None, None]

        def skip_run(edges: Array, move: tuple[Array, Array]) -> tuple[Array, None]:
            level, is_growing = move
            length = jnp.int32(1) << level
            run = (edges >> level) + jnp.minimum(direction, 0)
            is_aligned = jnp.where(is_growing, edges % (2 * length) == length, edges % length == 0)
            agrees = self.table[sample, self.first_run[level] + run] <= starts[None]
            return jnp.where(
                is_aligned & (run >= 0) & agrees, edges + direction * length, edges
            ), None

        up = np.arange(len(self.first_run) - 1, dtype=np.int32)
        moves = np.concatenate([up, up[::-1]]), np.repeat([True, False], len(up))
        edges = jnp.broadcast_to(frontier.carrier + 1, (2, *starts.shape))
        edges, _ = scan_sites(skip_run, edges, moves)
        return jnp.maximum(edges[0] - 1, 0), edges[1]


def _agreeing_since(
    agrees: UInt8[Array, "queries sites"], spacing: int
) -> Int32[Array, "queries samples bits"]:
    """At each sample, the site from which each excluded haplotype has equalled the query."""
    n_queries, n_sites = agrees.shape
    differs = jnp.unpackbits(~agrees[..., None], axis=-1, bitorder="little") > 0
    after = jnp.where(differs, jnp.arange(1, n_sites + 1, dtype=jnp.int32)[None, :, None], 0)
    after = jnp.pad(after, ((0, 0), (spacing, -n_sites % spacing), (0, 0)))
    return lax.cummax(after.reshape(n_queries, -1, spacing, MAX_EXCLUDED).max(2), 1)


def _still_inside(
    since: Int32[Array, "queries samples bits"],
    frontier: _Frontier,
    starts: Int32[Array, "group queries"],
) -> UInt8[Array, "group queries"]:
    """A bit for each excluded haplotype that equals the query from each start up to the sample."""
    at_sample = since[jnp.arange(len(since)), jnp.minimum(frontier.sample, since.shape[1] - 1)]
    return jnp.packbits(at_sample[None] <= starts[..., None], axis=-1, bitorder="little")[..., 0]


def _to_next_sample(
    matcher: Matcher,
    calls: QueryCalls,
    sample: Int32[Array, " queries"],
    starts: Int32[Array, "group queries"],
    stretch: Stretch,
) -> tuple[Stretch, Int32[Array, "group queries"]]:
    """Extend each start's stretch as far as it matches. Its end is `_NEVER` if it gets through."""
    (n_queries, n_sites), spacing = calls.allele.shape, matcher.pbwt.spacing
    offsets = jnp.arange(min(spacing, n_sites + 1), dtype=jnp.int32)
    sites = (sample * spacing)[None, None] + offsets[:, None, None]
    inside, who = jnp.minimum(sites, n_sites - 1), jnp.arange(n_queries)[None, None]
    allele, agrees = jax.tree.map(lambda x: x[who, inside], calls)

    def step(state: tuple[Stretch, Array], column: tuple) -> tuple[tuple[Stretch, Array], None]:
        (stretch, end), (site, here, call) = state, column
        longer = matcher.extend(FORWARDS, here, call, stretch)
        is_growing, goes_on = (starts <= site) & (end == _NEVER), matcher.is_match(longer, call)
        stretch = select(is_growing & goes_on, longer._replace(rank=stretch.rank), stretch)
        return (stretch, jnp.where(is_growing & ~goes_on, site, end)), None

    columns = sites, inside, QueryCalls(jnp.where(sites < n_sites, allele, MISSING), agrees)
    state = stretch, jnp.full_like(starts, _NEVER)
    return scan_sites(step, state, columns)[0]


def _advanced(
    frontier: _Frontier, stretch: Stretch, end: Int32[Array, "group queries"]
) -> _Frontier:
    """The frontier after a round. The starts that were settled come before those that were not."""
    is_settled = end != _NEVER
    n_settled = is_settled.sum(0, dtype=jnp.int32)
    gets_through = n_settled < GROUP
    carrier = jnp.take_along_axis(stretch.low, jnp.minimum(n_settled, GROUP - 1)[None], 0)[0]
    return _Frontier(
        frontier.start + n_settled,
        frontier.sample + gets_through.astype(jnp.int32),
        jnp.where(gets_through, carrier, frontier.carrier),
        jnp.maximum(frontier.reached, jnp.where(is_settled, end, 0).max(0)),
    )


def set_maximal(capacity: int, matcher: Matcher, queries: Threaded) -> Found:
    """Every match that no other contains."""
    (n_queries, n_sites), spacing = queries.alleles.shape, matcher.pbwt.spacing
    calls, maxima = matcher.calls(queries), _Maxima.of(matcher.pbwt.divergence)
    since = (
        None if calls.agrees is None else _agreeing_since(calls.agrees, min(spacing, n_sites + 1))
    )

    def one_round(frontier: _Frontier, _: Array) -> tuple[_Frontier, Match, Array]:
        starts = frontier.start[None] + jnp.arange(GROUP, dtype=jnp.int32)[:, None]
        low, high = maxima.interval(frontier, starts)
        excluded = None if since is None else _still_inside(since, frontier, starts)
        stretch = Stretch(low, high, jnp.zeros_like(low), excluded)
        stretch, end = _to_next_sample(matcher, calls, frontier.sample, starts, stretch)

        end_before = jnp.vstack([frontier.reached[None], end[:-1]])
        is_maximal = (end != _NEVER) & (end > jnp.maximum(end_before, starts)) & (starts < n_sites)
        matches = Match(starts, end, stretch.low, stretch.support)
        return _advanced(frontier, stretch, end), matches, is_maximal

    first = _Frontier(*[jnp.zeros(n_queries, jnp.int32)] * 4)
    n_rounds = n_sites // spacing + -(-n_sites // GROUP)
    return collect(one_round, first, n_rounds, Found.empty(n_queries, capacity))


def finish(matcher: Matcher, work: tuple[Threaded, Found]) -> Found:
    """Find the matches of the queries that the walk gave up, a few at a time."""
    queries, found = work
    n_queries = len(found.size)

    def is_left(found: Found) -> Bool[Array, " queries"]:
        return found.size == UNFINISHED

    def finish_some(found: Found) -> Found:
        count = min(n_queries, _UNFINISHED_AT_ONCE)
        (who,) = jnp.nonzero(is_left(found), size=count, fill_value=n_queries)
        chosen = jax.tree.map(lambda x: x[jnp.minimum(who, n_queries - 1)], queries)
        more = set_maximal(found.capacity, matcher, chosen)
        return jax.tree.map(lambda x, y: x.at[who].set(y, mode="drop"), found, more)

    return lax.while_loop(lambda found: is_left(found).any(), finish_some, found)
