"""Draw copying paths from their posterior, at a cost that ignores the panel's size.

The forward message is kept as `SLOTS` intervals of the PBWT, one for each site at which a path may
last have switched. Paths are then drawn backwards a segment at a time.

One kind of path is pruned: a segment takes a mismatch only where none of its templates matches.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float, Float32, Int8, Int32, Integer, UInt32

from hapjax.core import schedules
from hapjax.core.alleles import MISSING
from hapjax.core.semirings import SUM
from hapjax.imputation.window import site_rates
from hapjax.ls import intervals
from hapjax.ls.intervals import Site, Slots
from hapjax.panel.ordering import CODED_SITES
from hapjax.panel.pbwt import FORWARDS, Lanes, Ranks, take

SLOTS = 64
PATHS = 64
"""Sampling adds at most 1/PATHS to the squared error. It must be a power of 2 below 256."""

Seeds = UInt32[Array, " lanes"]
ByPath = Int32[Array, "paths lanes"]


class TypedPanel(NamedTuple):
    """The panel at the typed sites. Tables are longer than `n_sites`.

    Attributes:
        prefix: The PBWT's order before every `CODED_SITES`th site, and after the last.
        morgans: Each site's distance from the one before.
        wrong_alleles: Each site's number of alleles less one.
    """

    ranks: Ranks
    prefix: Int32[np.ndarray, "samples haplotypes"]
    morgans: Float32[np.ndarray, " sites"]
    wrong_alleles: Float32[np.ndarray, " sites"]
    n_sites: Int32[np.ndarray, ""]

    def template(self, site: Lanes, position: Lanes) -> Lanes:
        """The haplotype at a position of the order after a site."""
        return self.ranks.locate(self.prefix, CODED_SITES, self.n_sites, site + 1, position)


class _Filtered(NamedTuple):
    """A forward message.

    Attributes:
        start: The site at which each slot's segment began.
        excluded: Where each excluded template now sorts.
    """

    slots: Slots
    start: Integer[Array, "slots lanes"]
    excluded: Int32[Array, "excluded lanes"]


class Room(NamedTuple):
    """The large tables of a pass: every site's slots, and the templates that the paths copy."""

    low: Integer[ArrayLike, "sites slots lanes"]
    high: Integer[ArrayLike, "sites slots lanes"]
    mass: Float[ArrayLike, "sites slots lanes"]
    start: Integer[ArrayLike, "sites slots lanes"]
    templates: Int32[ArrayLike, "sites paths lanes"]

    @classmethod
    def blank(
        cls, n_sites: int, n_haplotypes: int, lanes: int, zeros: Callable[..., ArrayLike]
    ) -> "Room":
        """Positions and sites take two bytes each, if they fit."""
        position, site = (np.uint16 if n < 1 << 16 else np.int32 for n in (n_haplotypes, n_sites))
        slots = (zeros((n_sites, SLOTS, lanes), x) for x in (position, position, SUM.dtype, site))
        return cls._make([*slots, zeros((n_sites, PATHS, lanes), np.int32)])


class _Extension(NamedTuple):
    """The part of each interval that has one allele, and whether that is the query's."""

    low: Int32[Array, "slots lanes"]
    high: Int32[Array, "slots lanes"]
    size: Int32[Array, "slots lanes"]
    matches: Bool[Array, "slots lanes"]


def _hashed(seeds: Seeds, number: UInt32[Array, "..."]) -> UInt32[Array, "#paths lanes"]:
    """Random bits that depend on no other lane."""
    x = number * jnp.uint32(0x9E3779B9) + seeds[None]
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        x = (x ^ (x >> 15)) * jnp.uint32(multiplier)
    return x >> 8


def _uniform(seeds: Seeds, draw: Array) -> Float[Array, "1 lanes"]:
    return _hashed(seeds, draw.astype(jnp.uint32)).astype(SUM.dtype) * 2.0**-24


def _stratified(seeds: Seeds, draw: Array) -> Float[Array, "paths lanes"]:
    """Numbers in [0, 1), one in each of `PATHS` equal strata: a Latin hypercube over the draws."""
    path = jnp.arange(PATHS, dtype=jnp.uint32)[:, None]
    bits = _hashed(seeds, draw.astype(jnp.uint32))
    stride = (_hashed(seeds, bits) >> 16 | 1) * (2**24 // PATHS)
    return ((bits + path * stride) % 2**24).astype(SUM.dtype) * 2.0**-24


def _extend(
    ranks: Ranks,
    site: Site,
    slots: Slots,
    observed: Int32[Array, "1 lanes"],
    excluded: Int32[Array, "excluded lanes"],
) -> _Extension:
    """Each interval follows the observed allele, or, if it has none of that, its commonest."""
    shape = slots.low.shape
    best = _Extension(slots.low, slots.high, jnp.full(shape, -1, jnp.int32), jnp.zeros(shape, bool))
    for allele in range(ranks.offsets.shape[1] - 1):
        low, high = (ranks.move(FORWARDS, site, jnp.int32(allele), end)[0] for end in slots[:2])
        size = intervals.sizes(low, high, excluded)
        matches = (observed == allele) & (size > 0)
        better = matches | (~best.matches & (size > best.size))
        best = schedules.select(better, _Extension(low, high, size, matches), best)
    return best


def _emit(
    panel: TypedPanel,
    site: Site,
    message: _Filtered,
    observed: Int32[Array, "1 lanes"],
    mismatch: Float[Array, " lanes"],
) -> _Filtered:
    """The emission (Rosen and Paten 2019, equation 4): a slot keeps the templates that go on."""
    slots, dtype = message.slots, message.slots.mass.dtype
    before = intervals.sizes(slots.low, slots.high, message.excluded)
    excluded = intervals.moved(panel.ranks, site, message.excluded)
    after = _extend(panel.ranks, site, slots, observed, excluded)
    kept = after.size.astype(dtype) / before.astype(dtype)
    wrong = mismatch / (1 - panel.wrong_alleles[site].astype(dtype) * mismatch)
    emission = jnp.where(observed == MISSING, 1, jnp.where(after.matches, kept, kept * wrong[None]))
    return _Filtered(Slots(after.low, after.high, slots.mass * emission), message.start, excluded)


def _switch(
    message: _Filtered, site: Site, rate: Float[Array, "1 lanes"], n_haplotypes: int, seeds: Seeds
) -> _Filtered:
    """Normalise, and make a slot for the paths that switch just after a site (equation 3)."""
    slots, start = message.slots, message.start
    slots = slots._replace(mass=slots.mass / SUM.fold(slots.mass))
    # Equal intervals still differ in where their segments began.
    sooner = intervals.ratio(intervals.younger(start) - start, site + 1 - start)
    pair = intervals.closest_pair(slots, sooner / 10)
    slots, stays = intervals.merged(slots, pair, _uniform(seeds, -1 - site))
    slots = Slots(
        intervals.with_newest(slots.low, 0),
        intervals.with_newest(slots.high, n_haplotypes),
        intervals.with_newest(slots.mass * (1 - rate), rate),
    )
    start = intervals.with_newest(jnp.where(stays, start, intervals.younger(start)), site + 1)
    return _Filtered(slots, start, message.excluded)


def _filter(
    panel: TypedPanel,
    queries: Int8[Array, "sites lanes"],
    exclude: Int32[Array, "excluded lanes"],
    rates: Float32[Array, "lanes 2"],
    seeds: Seeds,
    room: Room,
) -> _Filtered:
    """The forward message after every site, with its masses summed from the oldest slot."""
    n_haplotypes, (size, n_lanes) = panel.prefix.shape[1], queries.shape
    switch, mismatch = site_rates(rates, panel.morgans, panel.wrong_alleles, n_haplotypes)

    def step(site: Site, message: _Filtered) -> tuple[_Filtered, _Filtered]:
        message = _emit(panel, site, message, queries[site][None].astype(jnp.int32), mismatch[site])
        mass = message.slots.mass
        summed = jnp.dot(jnp.tri(SLOTS, dtype=mass.dtype), mass, precision="highest")
        record = message._replace(slots=message.slots._replace(mass=summed))
        return _switch(message, site, switch[site + 1][None], n_haplotypes, seeds), record

    zeros = jnp.zeros((SLOTS, n_lanes), jnp.int32)
    first = _Filtered(Slots(zeros, zeros + n_haplotypes, SUM.full(zeros.shape, 1)), zeros, exclude)
    low, high, mass, start = map(jnp.asarray, room[:4])
    blank = _Filtered(Slots(low, high, mass), start, jnp.zeros((size, *exclude.shape), jnp.int32))
    return intervals.over_sites(step, first, blank, jnp.asarray(panel.n_sites))[1]


def _draw_slot(history: _Filtered, site: ByPath, draw: Float[Array, "paths lanes"]) -> ByPath:
    """A cell of the flattened history, in proportion to its mass, by a binary search."""
    cumulative, n_lanes = history.slots.mass.ravel(), site.shape[1]
    cell = site * SLOTS * n_lanes + jnp.arange(n_lanes, dtype=jnp.int32)[None]
    wanted = draw * take(cumulative, cell + (SLOTS - 1) * n_lanes)
    for step in (n_lanes << bit for bit in reversed(range(SLOTS.bit_length() - 1))):
        cell += jnp.where(take(cumulative, cell + step - n_lanes) <= wanted, step, 0)
    return cell


def _draw_member(
    low: ByPath,
    high: ByPath,
    excluded: Int32[Array, "excluded paths lanes"],
    draw: Float[Array, "paths lanes"],
) -> ByPath:
    """A position in each interval, uniform but for the `excluded` ones, which are in order."""
    size = high - low - ((low[None] <= excluded) & (excluded < high[None])).sum(0, dtype=jnp.int32)
    position = low + jnp.minimum((draw * size.astype(draw.dtype)).astype(jnp.int32), size - 1)
    for at in excluded:
        position += ((low <= at) & (at <= position)).astype(jnp.int32)
    return position


def _draw_segment(
    history: _Filtered, seeds: Seeds, end: ByPath, number: Int32[Array, "..."]
) -> tuple[ByPath, ByPath]:
    """Where each path's segment that ends at `end` sorts, and the end of the one before.

    `number` counts the segments that a path has drawn, and chooses its random numbers.
    """
    site, lanes = jnp.maximum(end, 0), jnp.arange(end.shape[1], dtype=jnp.int32)[None]
    cell = _draw_slot(history, site, _stratified(seeds, 2 * number))
    low, high, start = (
        take(x.ravel(), cell).astype(jnp.int32) for x in (*history.slots[:2], history.start)
    )
    excluded = history.excluded[site, :, lanes].transpose(2, 0, 1)
    position = _draw_member(low, high, excluded, _stratified(seeds, 2 * number + 1))
    return position, jnp.minimum(start, end) - 1


def _by_segments(
    panel: TypedPanel, history: _Filtered, seeds: Seeds, last: ByPath
) -> Int32[Array, "sites paths lanes"]:
    """For a CPU: all paths draw a segment together, until all have reached the first site."""
    size, (paths, lanes) = len(history.start), jnp.indices(last.shape, jnp.int32, sparse=True)

    def segment(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, end, marks = loop
        position, earlier = _draw_segment(history, seeds, end, number)
        template = panel.template(jnp.maximum(end, 0), position)
        marks = marks.at[jnp.where(end < 0, size, end), paths, lanes].set(template, mode="drop")
        return number + 1, earlier, marks

    def fill(count: Site, loop: tuple[ByPath, Array]) -> tuple[ByPath, Array]:
        site, (template, marks) = panel.n_sites - 1 - count, loop
        template = schedules.stored(site, jnp.where(marks[site] >= 0, marks[site], template))
        return template, marks.at[site].set(template)

    unmarked = jnp.full((size, *last.shape), -1, jnp.int32)
    loop = lax.while_loop(lambda x: (x[1] >= 0).any(), segment, (jnp.int32(0), last, unmarked))
    return schedules.repeat(jnp.asarray(panel.n_sites), size, fill, (last, loop[2]))[1]


def _by_sites(
    panel: TypedPanel, history: _Filtered, seeds: Seeds, last: ByPath
) -> Int32[Array, "sites paths lanes"]:
    """For a GPU: all paths draw at every site, and those whose segment ends there keep the draw."""

    def step(path: tuple[Array, ...], site: Site) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        number, *_, end = path
        drawn = _draw_segment(history, seeds, jnp.full_like(end, site), number)
        path = schedules.select(end == site, (number + 1, end, *drawn), path)
        return path, path[1:3]

    sites, zeros = jnp.arange(len(history.start), dtype=jnp.int32), jnp.zeros_like(last)
    first: tuple[Array, ...] = zeros, zeros, zeros, last
    return panel.template(*lax.scan(step, first, sites, reverse=True)[1])


def _in_order(
    excluded: Int32[Array, "sites excluded lanes"],
) -> Int32[Array, "sites excluded lanes"]:
    """XLA's own sort is slow, and the usual number is two."""
    if excluded.shape[1] != 2:
        return jnp.sort(excluded, axis=1)
    first, second = excluded[:, :1], excluded[:, 1:]
    return jnp.concatenate([jnp.minimum(first, second), jnp.maximum(first, second)], axis=1)


def sample(
    panel: TypedPanel,
    queries: Int8[Array, "lanes sites"],
    exclude: Int32[Array, "lanes excluded"],
    rates: Float32[Array, "lanes 2"],
    seeds: Seeds,
    room: Room | None = None,
) -> Room:
    """The room, with the template that each of a query's `PATHS` paths copies at each site."""
    room = room or Room.blank(queries.shape[1], panel.prefix.shape[1], len(queries), jnp.zeros)
    history = _filter(panel, queries.T, exclude.T, rates, seeds, room)
    history = history._replace(excluded=_in_order(history.excluded))
    last = jnp.full((PATHS, len(queries)), panel.n_sites - 1, jnp.int32)
    templates = (_by_sites if schedules.on_gpu() else _by_segments)(panel, history, seeds, last)
    return Room(*history.slots, history.start, templates)
