"""A forward message as a few PBWT intervals, so that a step ignores the panel's size.

The templates that a path can have copied since its last switch, at site s, are one interval of the
PBWT (Durbin 2014). So the message needs only an interval and its mass for each s. A fixed number of
such slots is kept, oldest first along the leading axis, by merging those that differ least.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Float32, Int32, Integer, Shaped

from hapjax.core import schedules
from hapjax.core.semirings import LATTICE
from hapjax.panel.pbwt import FORWARDS, Ranks

State = TypeVar("State")
Record = TypeVar("Record")

Site = Int32[Array, ""]

_WRITTEN_OUT = 16
"""On a CPU, a reduction over at most this many slots vectorises if it is written out."""


class Slots(NamedTuple):
    """The templates at PBWT positions `low` up to `high` share a `mass` equally."""

    low: Integer[Array, "*slots lanes"]
    high: Integer[Array, "*slots lanes"]
    mass: Float[Array, "*slots lanes"]


def sizes(
    low: Int32[Array, "*slots lanes"],
    high: Int32[Array, "*slots lanes"],
    excluded: Int32[Array, "excluded lanes"],
) -> Int32[Array, "*slots lanes"]:
    """The templates in each interval, but for those at the `excluded` positions."""
    places = (lax.expand_dims(at, range(low.ndim - 1)) for at in excluded)
    return high - low - sum(((low <= at) & (at < high)).astype(jnp.int32) for at in places)


def moved(
    ranks: Ranks, site: Site, excluded: Int32[Array, "excluded lanes"]
) -> Int32[Array, "excluded lanes"]:
    """Where excluded templates sort after a site; -1 stands for none."""
    return jnp.where(excluded < 0, -1, ranks.follow(FORWARDS, site, excluded.clip(0))[1])


def ratio(
    part: Int32[Array, "*#shape"], whole: Int32[Array, "*#shape"]
) -> Float32[Array, "*#shape"]:
    return part.astype(jnp.float32) / whole.astype(jnp.float32)


def younger(table: Shaped[Array, " slots *rest"]) -> Shaped[Array, " slots *rest"]:
    """The next slot's values."""
    return lax.pad(table, jnp.ones((), table.dtype), [(-1, 1, 0)] + [(0, 0, 0)] * (table.ndim - 1))


def _merge_cost(older: Slots, newer: Slots, apart: Array | float) -> Float32[Array, "..."]:
    common = (jnp.minimum(older.high, newer.high) - jnp.maximum(older.low, newer.low)).clip(0)
    unlike = 1 - ratio(common, jnp.maximum(older.high - older.low, newer.high - newer.low))
    # The root keeps a light slot, such as one that has just mismatched, until it can recover.
    return (unlike + apart) * jnp.sqrt(jnp.minimum(older.mass, newer.mass).astype(jnp.float32))


def closest_pair(slots: Slots, apart: Array | float = 0) -> Int32[Array, " 1 *rest"]:
    """The slot that costs least to merge with the next.

    Equal intervals cost nothing, unless the caller sets them `apart`.
    """
    n_slots, apart = len(slots.low), jnp.full(slots.low.shape, apart, jnp.float32)
    slot_bits = (1 << (n_slots - 1).bit_length()) - 1

    def key(cost: Array, slot: Array | int) -> Array:
        """Integers in the order of the costs, with the slot in the low bits."""
        return lax.bitcast_convert_type(cost, jnp.int32) >> 1 & ~slot_bits | slot

    if n_slots <= _WRITTEN_OUT:
        rows = [Slots(*(x[slot : slot + 1] for x in slots)) for slot in range(n_slots)]
        keys = (
            key(_merge_cost(rows[slot], rows[slot + 1], apart[slot : slot + 1]), slot)
            for slot in range(n_slots - 1)
        )
        return functools.reduce(jnp.minimum, keys) & slot_bits
    slot = lax.broadcasted_iota(jnp.int32, slots.low.shape, 0)
    every_key = key(_merge_cost(slots, Slots(*map(younger, slots)), apart), slot)
    return -LATTICE.fold(jnp.where(slot < n_slots - 1, -every_key, LATTICE.zero)) & slot_bits


def merged(
    slots: Slots, pair: Int32[Array, " 1 *rest"], draw: Array | float
) -> tuple[Slots, Bool[Array, " slots *rest"]]:
    """The slots with the last one freed, and which intervals stay put while the others move up.

    One of the pair takes both masses: the older, if its share of them exceeds `draw`. A uniform
    draw keeps the message unbiased.
    """
    low, high, mass = slots
    slot, joint = lax.broadcasted_iota(jnp.int32, mass.shape, 0), mass + younger(mass)
    stays = (slot < pair) | ((slot == pair) & (draw * joint < mass))
    mass = jnp.where(slot < pair, mass, jnp.where(slot == pair, joint, younger(mass)))
    low, high = (jnp.where(stays, x, younger(x)) for x in (low, high))
    return Slots(low, high, mass), stays


def with_newest(table: Shaped[Array, " slots *rest"], newest: Array | int) -> Array:
    """A table whose last slot is that of the paths which have just switched."""
    slot = lax.broadcasted_iota(jnp.int32, (len(table),) + (1,) * (table.ndim - 1), 0)
    return jnp.where(slot == len(table) - 1, newest, table)


def over_sites(
    step: Callable[[Site, State], tuple[State, Record]],
    state: State,
    blank: Record,
    n_sites: Site,
    backwards: bool = False,
) -> tuple[State, Record]:
    """The last state, and every step's record in tables that start as `blank`.

    The tables are padded beyond `n_sites`. A GPU steps through the padding too, and holds its state
    there; the records that it leaves in those rows mean nothing.
    """
    size = len(jax.tree.leaves(blank)[0])

    def visit(count: Array, carry: tuple[State, Record]) -> tuple[State, Record]:
        before, records = carry
        site = ((size if schedules.on_gpu() else n_sites) - 1 - count) if backwards else count
        after, record = step(site, before)
        if schedules.on_gpu():
            after = schedules.select(site < n_sites, after, before)
        return after, jax.tree.map(
            lambda table, row: table.at[site].set(row.astype(table.dtype)), records, record
        )

    return schedules.repeat(n_sites, size, visit, (state, blank))
