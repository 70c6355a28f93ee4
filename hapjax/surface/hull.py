"""The recurrence of Jin and Terhorst (2023), Algorithms 1 and 2, and the hull of its result.

For each template or pair, J(r) is the fewest mismatches of a path that ends there with at most r
switches (equation 19). The paper cuts each J down to its hull at every site. Here J is kept whole,
which makes a site's unions elementwise minima, and the hull is taken once, at the end: by Theorem 2
it is the same. Each pass over the sites finds a band of switch counts, from the top of the last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int8, Int32

from hapjax.core import schedules, tiles
from hapjax.core.schedules import stored
from hapjax.ls import lattice
from hapjax.ls.factors import allowed
from hapjax.panel.layouts import Layout, SiteRows
from hapjax.surface.vertices import LIMIT, Copiers, Vertices

_NARROWEST_BAND = 64
_CELLS_A_STEP = 1 << 13
"""With fewer, a step's fixed cost would be most of its time."""


class _BandTop(NamedTuple):
    """The fewest mismatches before a site, at the highest switch count of a band.

    Attributes:
        active: Over all paths.
        partial: For pairs only: over those in which one path is on each template.
    """

    active: Int32[Array, "*sites"]
    partial: Int32[Array, "*sites templates"] | None


def band_width(n_states: int, most_switches: int) -> int:
    """How many switch counts a pass takes."""
    wanted = min(_CELLS_A_STEP // n_states, most_switches + 3)
    return max(_NARROWEST_BAND, tiles.bucket(wanted))


def _least(table: Int32[Array, " rows *rest"]) -> Int32[Array, "*rest"]:
    """The minimum over the first axis. A CPU takes a segmented one faster than a plain one."""
    if schedules.on_gpu():
        return table.min(0)
    return table[:1].at[jnp.zeros(len(table), jnp.int32)].min(table, mode="promise_in_bounds")[0]


def _switched(
    band: Int32[Array, "*states band"], below: Int32[Array, "*states"]
) -> Int32[Array, "*states band"]:
    """The same paths with one more switch. `below` is the count that moves into the band."""
    return jnp.concatenate([below[..., None], band[..., :-1]], -1)


def _haploid_arrivals(
    local: Int32[Array, "templates band"], below: _BandTop
) -> tuple[Int32[Array, "1 band"], _BandTop]:
    """Algorithm 1, lines 10 to 12 and 8: the active paths, as they switch to any template."""
    active = _least(local)
    return _switched(active, below.active)[None], _BandTop(active[-1], None)


def _diploid_arrivals(
    local: Int32[Array, "templates templates band"], below: _BandTop
) -> tuple[Int32[Array, "templates band"], _BandTop]:
    """Algorithm 2, lines 9 to 11 and 18: the pairs that switch to any template beside each one.

    A double switch is two single ones, so after the first it counts as partially active.
    """
    assert below.partial is not None
    staying = _least(local)
    active = _least(staying)
    partial = jnp.minimum(staying, _switched(active, below.active)[None])
    return _switched(partial, below.partial), _BandTop(active[-1], partial[:, -1])


def _extended(
    local: Int32[Array, "*states band"],
    arriving: Int32[Array, "_ band"],
    wrong: Int32[Array, "*states"],
) -> Int32[Array, "*states band"]:
    """Algorithm 1, lines 7 to 9, and Algorithm 2, line 12: stay or arrive, and copy one site."""
    if wrong.ndim == 2:
        arriving = jnp.minimum(arriving[:, None], arriving[None])
    return jnp.minimum(local, arriving) + wrong[..., None]


def _one_band(
    rows: SiteRows,
    calls: Int8[Array, "sites ..."],
    barred: Bool[Array, " templates"] | None,
    width: int,
    below: _BandTop,
) -> tuple[Int32[Array, " band"], _BandTop]:
    """J after the last site (equation 15) for a band of switch counts, and its top at each site."""
    arrivals = _haploid_arrivals if calls.ndim == 1 else _diploid_arrivals
    if barred is not None and calls.ndim == 2:
        barred = barred[:, None] | barred[None]

    def masked(local: Array) -> Array:
        return local if barred is None else jnp.where(barred[..., None], LIMIT, local)

    def step(local: Array, column: tuple[Array, _BandTop]) -> tuple[Array, _BandTop]:
        site, below = column
        arriving, top = arrivals(local, below)
        wrong = lattice.mismatches(rows.rows(site), calls[site])
        return masked(_extended(local, *stored(site, (arriving, wrong)))), top

    start = masked(jnp.zeros((*[rows.labels.shape[1]] * calls.ndim, width), jnp.int32))
    local, top = lax.scan(step, start, (jnp.arange(len(calls), dtype=jnp.int32), below))
    return local.reshape(-1, width).min(0), top


def _fewest_mismatches(
    rows: SiteRows, calls: Int8[Array, "sites ..."], barred: Bool[Array, " templates"] | None
) -> Int32[Array, " switches"]:
    """J(r) from r = 0, as far as it falls; and then `LIMIT`.

    Two switches mend any mismatch that can be mended, so J has stopped once two gain nothing.
    """
    n_sites, n_templates = len(calls), rows.labels.shape[1]
    width = band_width(n_templates**calls.ndim, calls.size)

    def is_falling(state: tuple[Array, Array, _BandTop]) -> Bool[Array, ""]:
        done, fewest, _ = state
        return (done == 0) | (fewest[done - 1] < fewest[done - 3])

    def add_band(state: tuple[Array, Array, _BandTop]) -> tuple[Array, Array, _BandTop]:
        done, fewest, below = state
        band, top = _one_band(rows, calls, barred, width, below)
        return done + width, lax.dynamic_update_slice(fewest, band, (done,)), top

    def no_paths(*shape: int) -> Array:
        return jnp.full(shape, LIMIT, jnp.int32)

    below = _BandTop(no_paths(n_sites), no_paths(n_sites, n_templates) if calls.ndim == 2 else None)
    fewest = no_paths(-(-(calls.size + 3) // width) * width)
    return lax.while_loop(is_falling, add_band, (jnp.int32(0), fewest, below))[1]


def _steeper(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
    """Of two (spent, saved) steps, the one that saves more a switch; of equals, the longer."""
    lead = one[1] * other[0] - other[1] * one[0]
    return schedules.select((lead > 0) | ((lead == 0) & (one[0] > other[0])), one, other)


def lower_hull(fewest: Int32[Array, " switches"], capacity: int) -> Vertices:
    """The vertices of the graph of J (Theorem 2), by gift wrapping from r = 0."""
    counts = jnp.arange(len(fewest), dtype=jnp.int32)

    def wrap(vertex: Array, _: None) -> tuple[Array, Array]:
        spent, saved = counts - vertex, fewest[vertex] - fewest
        is_useful = (vertex >= 0) & (saved > 0)
        steps = jnp.where(is_useful, spent, 1), jnp.where(is_useful, saved, 0)
        spent, saved = lax.reduce(steps, (jnp.int32(1), jnp.int32(0)), _steeper, (0,))
        return jnp.where(saved > 0, vertex + spent, -1), vertex

    beyond, switches = lax.scan(wrap, jnp.int32(0), length=capacity)
    # Slopes are compared by products of a number of switches and a number of mismatches.
    too_large = fewest.argmin().astype(jnp.int32) + 3 > LIMIT // (fewest[0] + 1)
    return Vertices(switches, jnp.where(switches < 0, -1, fewest[switches]), beyond >= 0, too_large)


def vertices(capacity: int, blocks: Layout, copiers: Copiers) -> Vertices:
    rows, mask = SiteRows.of(blocks), allowed(copiers.exclude, blocks.n_haplotypes)

    def one(query: tuple[Array, Array | None]) -> Vertices:
        return lower_hull(_fewest_mismatches(rows, *query), capacity)

    queries = copiers.calls, None if mask is None else ~mask.T
    return jax.vmap(one)(queries) if schedules.on_gpu() else lax.map(one, queries)
