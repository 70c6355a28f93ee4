"""What both methods take and give, and the integer arithmetic of slopes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int, Int8, Int32

from hapjax.core import schedules
from hapjax.core.semirings import LATTICE_ZERO

LIMIT = -LATTICE_ZERO
_MOST_DIVISIONS = 45
"""Euclid's algorithm is slowest on Fibonacci numbers, and the 47th is beyond int32."""


class Copiers(NamedTuple):
    """Haplotypes or genotypes, and the templates that each may not copy."""

    calls: Int8[Array, "..."]
    exclude: Int32[Array, "*queries excluded"]


class Vertices(NamedTuple):
    """Vertices in order, padded with -1, and two ways to have failed.

    Attributes:
        too_many: The capacity was too small.
        too_large: int32 was.
    """

    switches: Int32[Array, "*queries capacity"]
    mismatches: Int32[Array, "*queries capacity"]
    too_many: Bool[Array, "*queries"]
    too_large: Bool[Array, "*queries"]


def euclid(
    a: Int[Array, "*edges"], b: Int[Array, "*edges"]
) -> tuple[Int[Array, "*edges"], Int[Array, "*edges"]]:
    """The greatest common divisor g of a ≥ 0 and b > 0, and a t with t·a = g modulo b."""

    def divide(state: tuple[Array, ...]) -> tuple[Array, ...]:
        divisor, remainder, t, next_t = state
        times = divisor // jnp.maximum(remainder, 1)
        moved = remainder, divisor - times * remainder, next_t, t - times * next_t
        return schedules.select(remainder > 0, moved, state)

    state: tuple[Array, ...] = b, a % b, jnp.zeros_like(b), jnp.ones_like(b)
    state = lax.fori_loop(0, _MOST_DIVISIONS, lambda _, state: divide(state), state)
    return state[0], state[2]
