"""A forward message as a few PBWT intervals, so that a step ignores the panel's size.

The templates that a path can have copied since its last switch, at site s, are one interval of the
PBWT. So the message needs only an interval and its mass for each s. A fixed number of such slots
is kept, oldest first along the leading axis, by merging those that differ least.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hapjax.core.semirings import LATTICE
from hapjax.panel.pbwt import FORWARDS, Ranks


def sizes(low: Array, high: Array, excluded: Array) -> Array:
    """The templates in each interval, but for those at the (n, lanes) `excluded` positions."""
    places = (lax.expand_dims(at, range(low.ndim - 1)) for at in excluded)
    return high - low - sum(((low <= at) & (at < high)).astype(jnp.int32) for at in places)


def moved(ranks: Ranks, site: Array, excluded: Array) -> Array:
    """Where excluded templates sort after a site; -1 stands for none."""
    return jnp.where(excluded < 0, -1, ranks.follow(FORWARDS, site, excluded.clip(0))[1])


def ratio(part: Array, whole: Array) -> Array:
    return part.astype(jnp.float32) / whole.astype(jnp.float32)


def younger(table: Array) -> Array:
    """The next slot's values."""
    return lax.pad(table, jnp.ones((), table.dtype), [(-1, 1, 0)] + [(0, 0, 0)] * (table.ndim - 1))


def closest_pair(low: Array, high: Array, mass: Array, apart: Array | float = 0) -> Array:
    """(1, ...): the slot that costs least to merge with the next.

    Equal intervals cost nothing, unless the caller sets them `apart`.
    """
    n_slots, tables = len(low), (low, high, mass, jnp.full(low.shape, apart, jnp.float32))
    bits = 1 << (n_slots - 1).bit_length()

    def keys(slot: Any, older: Sequence[Array], newer: Sequence[Array]) -> Array:
        common = (jnp.minimum(older[1], newer[1]) - jnp.maximum(older[0], newer[0])).clip(0)
        unlike = 1 - ratio(common, jnp.maximum(older[1] - older[0], newer[1] - newer[0]))
        # The root keeps a light slot, such as one that has just mismatched, until it can recover.
        cost = (unlike + older[3]) * jnp.sqrt(jnp.minimum(older[2], newer[2]).astype(jnp.float32))
        return lax.bitcast_convert_type(cost, jnp.int32) >> 1 & -bits | slot

    if n_slots <= 16:
        # Written out, a short reduction vectorises.
        rows = [[x[slot : slot + 1] for x in tables] for slot in range(n_slots)]
        return functools.reduce(jnp.minimum, map(keys, range(n_slots), rows, rows[1:])) & (bits - 1)
    slots = lax.broadcasted_iota(jnp.int32, low.shape, 0)
    found = keys(slots, tables, [younger(x) for x in tables])
    return -LATTICE.fold(jnp.where(slots < n_slots - 1, -found, LATTICE.zero)) & (bits - 1)


def merged(pair: Array, draw: Array | float, mass: Array, *tables: Array) -> list[Array]:
    """`tables` and then `mass`, with the last slot freed: one of a pair takes both masses.

    The older stays if its share of them exceeds `draw`. A uniform draw keeps the message unbiased.
    """
    slots, joint = lax.broadcasted_iota(jnp.int32, mass.shape, 0), mass + younger(mass)
    stays = (slots < pair) | ((slots == pair) & (draw * joint < mass))
    mass = jnp.where(slots < pair, mass, jnp.where(slots == pair, joint, younger(mass)))
    return [*(jnp.where(stays, x, younger(x)) for x in tables), mass]
