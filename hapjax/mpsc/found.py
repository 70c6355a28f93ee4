"""The buffer in which the scans collect each query's segments."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int32

from hapjax.core import schedules
from hapjax.panel.pbwt import take

State = TypeVar("State")

GROUP = 32
"""How many candidates a query offers at once: one for each bit of a word."""


class Match(NamedTuple):
    """Sites `start` up to `end`, with `support` carriers from `rank` on in the order at `end`."""

    start: Int32[Array, "*lanes"]
    end: Int32[Array, "*lanes"]
    rank: Int32[Array, "*lanes"]
    support: Int32[Array, "*lanes"]


class Found(NamedTuple):
    """A row for each `Match`. `size` counts them all, so it may pass the capacity."""

    rows: Int32[Array, "*queries capacity 4"]
    size: Int32[Array, "*queries"]

    @classmethod
    def empty(cls, n_queries: int, capacity: int) -> "Found":
        return cls(jnp.zeros((n_queries, capacity, 4), jnp.int32), jnp.zeros(n_queries, jnp.int32))

    @property
    def capacity(self) -> int:
        return self.rows.shape[-2]

    @property
    def matches(self) -> Match:
        return Match(*(self.rows[..., field] for field in range(4)))

    def cut(self, capacity: int) -> "Found":
        return Found(self.rows[..., :capacity, :], self.size)

    def put(
        self, who: Int32[Array, "*#lanes"], slot: Int32[Array, "*#lanes"], match: Match
    ) -> "Found":
        """Write matches in the slots of some queries. What has no such place is dropped."""
        place = self.rows.at[who, slot]
        rows = place.set(jnp.stack(match, axis=-1), mode="drop", wrap_negative_indices=False)
        return Found(rows, self.size)


def collect(
    offer: Callable[[State, Array], tuple[State, Match, Array]],
    state: State,
    n_rounds: int,
    found: Found,
) -> Found:
    """Run `offer(state, round)` for each round, and add the matches that it chooses to `found`.

    It returns the next state, (GROUP, queries) candidates, and a mask of those chosen.
    """
    rounds = jnp.arange(n_rounds, dtype=jnp.int32)

    def keep_all(state: State, number: Array) -> tuple[State, tuple[Match, Array]]:
        state, candidates, chosen = offer(state, number)
        return state, (candidates, chosen)

    def keep_chosen(carry: tuple[State, Found], number: Array) -> tuple[tuple[State, Found], None]:
        state, candidates, chosen = offer(carry[0], number)
        return (state, _append_few(carry[1], candidates, chosen)), None

    if not schedules.on_gpu():
        return lax.scan(keep_chosen, (state, found), rounds)[0][1]
    offers = lax.scan(keep_all, state, rounds)[1]
    return append(found, *jax.tree.map(lambda x: x.reshape(-1, len(found.size)), offers))


def append(found: Found, candidates: Match, chosen: Bool[Array, "candidates queries"]) -> Found:
    """Add the chosen candidates, in one write."""
    who = jnp.arange(len(found.size), dtype=jnp.int32)[None]
    size = found.size[None] + jnp.cumsum(chosen, 0, dtype=jnp.int32)
    return Found(found.put(who, jnp.where(chosen, size - 1, -1), candidates).rows, size[-1])


def _append_few(found: Found, candidates: Match, chosen: Bool[Array, "group queries"]) -> Found:
    """`append` for a CPU, which pays for every candidate: each query writes one at a time."""
    who = jnp.arange(len(found.size), dtype=jnp.int32)
    bit = jnp.uint32(1) << jnp.arange(GROUP, dtype=jnp.uint32)[:, None]

    def write_next(state: tuple[Found, Array]) -> tuple[Found, Array]:
        found, left = state
        lowest = jnp.minimum(lax.population_count(~left & (left - 1)), GROUP - 1).astype(jnp.int32)
        match = jax.tree.map(lambda x: take(x.ravel(), lowest * len(who) + who), candidates)
        found = found.put(who, jnp.where(left > 0, found.size, -1), match)
        return Found(found.rows, found.size + (left > 0).astype(jnp.int32)), left & (left - 1)

    bits = jnp.where(chosen, bit, 0).sum(0, dtype=jnp.uint32)
    return lax.while_loop(lambda state: state[1].any(), write_next, (found, bits))[0]
