"""How each schedule walks a panel's blocks and sites. The steps themselves are elsewhere.

Nested blocks are walked by loops whose lengths come from the data. Equal blocks are walked by loops
of constant length, with each block's sites written out, so that a GPU never waits for its host.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int, PyTree

from hapjax.panel.layouts import EvenBlocks, Layout

State = TypeVar("State")
Carry = TypeVar("Carry")
Row = TypeVar("Row")
Index = Int[Array, ""] | int


class Series(NamedTuple):
    """Consecutive sites, or consecutive blocks of one level. Sites may be written out."""

    first: Index
    length: Index
    is_unrolled: bool = False


def children(blocks: Layout, level: int, block: Index) -> Series:
    """A leaf's sites, or a higher block's blocks. The root is block 0 of level `depth`."""
    if isinstance(blocks, EvenBlocks):
        length = blocks.block_sites
        return Series(0, len(blocks.labels)) if level else Series(block * length, length, True)
    first, stop = (row(jnp.asarray(blocks.bounds[level]), block + i) for i in (0, 1))
    return Series(first, stop - first)


def classes(blocks: Layout, level: int, block: Index) -> Int[Array, " parents"]:
    """The class, in a block, of each class of its parent."""
    return row(jnp.asarray(blocks.classes[level]), block).astype(jnp.int32)


def row(tables: Row, index: Index) -> Row:
    """One row of each table. A table with a single row holds at every index."""

    def read(table: Array) -> Array:
        if len(table) == 1:
            return table[0]
        return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(read, tables)


def with_row(tables: Row, values: Row, index: Index) -> Row:
    def write(table: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(table, value, index, 0, allow_negative_indices=False)

    return jax.tree.map(write, tables, values)


def empty_rows(count: int, like: Row) -> Row:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), like)


def over(series: Series, step: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """`step(index, carry)` along a series."""
    if isinstance(series.length, int):
        offsets = jnp.arange(series.length, dtype=jnp.int32)
        return lax.scan(lambda c, i: (step(series.first + i, c), None), carry, offsets)[0]
    return lax.fori_loop(series.first, series.first + series.length, step, carry)


def _kept(state: State) -> State:
    """One launch writes a site's state. XLA would otherwise cut the chain of sites into more."""
    leaves, structure = jax.tree.flatten(state)
    large = lax.optimization_barrier({i: x for i, x in enumerate(leaves) if x.size > x.shape[-1]})
    return jax.tree.unflatten(structure, [large.get(i, x) for i, x in enumerate(leaves)])


def _block_rows(tables: Row, series: Series) -> list[Row]:
    """The rows of a series of constant length, cut out by one slice."""

    def cut(table: Array) -> Array:
        if len(table) == 1:
            return jnp.broadcast_to(table, (series.length, *table.shape[1:]))
        return lax.dynamic_slice_in_dim(table, series.first, int(series.length))

    block = jax.tree.map(cut, tables)
    return [jax.tree.map(lambda x, i=i: x[i], block) for i in range(series.length)]


def _with_block_rows(tables: Row, rows: list[Row], series: Series) -> Row:
    def write(table: Array, *values: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(table, jnp.stack(values), series.first, 0)

    return jax.tree.map(write, tables, *rows)


def over_sites(
    series: Series,
    step: Callable[[Carry, Row], tuple[Carry, PyTree]],
    carry: Carry,
    inputs: Row,
    outputs: PyTree = None,
    *,
    has_sums: bool = True,
) -> tuple[Carry, PyTree]:
    """A `lax.scan` over a leaf's sites, which reads and writes their rows of whole tables.

    Unless the step `has_sums`, a GPU can take many sites in one launch.
    """
    if series.is_unrolled:
        results = []
        for site in _block_rows(inputs, series):
            carry, result = step(carry, site)
            carry = _kept(carry) if has_sums else carry
            results.append(result)
        return carry, _with_block_rows(outputs, results, series)

    def one(site: Array, loop: tuple[Carry, PyTree]) -> tuple[Carry, PyTree]:
        carry, result = step(loop[0], row(inputs, site))
        return carry, with_row(loop[1], result, site)

    return over(series, one, (carry, outputs))


def there_and_back(
    series: Series,
    advance: Callable[[Array, State], State],
    retreat: Callable[[Array, State, Carry], Carry],
    state: State,
    carry: Carry,
    room: State,
    *,
    finish: bool = True,
) -> tuple[State, Carry, State]:
    """Advance along a series, then call `retreat(i, state before i, carry)` from last to first.

    The last step forwards gives only the last state, so it is taken only to `finish`.

    Returns:
        The last state, the last carry, and `room`, which has a row for each state. It is handed
        back for the next call, since clearing a new one would cost more than the steps do.
    """

    def step(i: Array, loop: tuple[State, State]) -> tuple[State, State]:
        state = advance(i, loop[0])
        return state, with_row(loop[1], state, i + 1 - series.first)

    there = series if finish else Series(series.first, series.length - 1)
    state, room = over(there, step, (state, with_row(room, state, 0)))

    def step_back(count: Array, carry: Carry) -> Carry:
        offset = series.length - 1 - count
        return retreat(series.first + offset, row(room, offset), carry)

    return state, over(Series(0, series.length), step_back, carry), room


def there_and_back_over_sites(
    series: Series,
    advance: Callable[[State, Row], State],
    retreat: Callable[[State, Carry, Row], tuple[Carry, PyTree]],
    state: State,
    carry: Carry,
    room: State,
    inputs: Row,
    outputs: PyTree,
) -> tuple[State, Carry, State, PyTree]:
    """`there_and_back` over a leaf's sites, with tables as in `over_sites`."""
    if series.is_unrolled:
        sites, states, results = _block_rows(inputs, series), [state], []
        for site in sites:
            states.append(_kept(advance(states[-1], site)))
        for site, before in zip(sites[::-1], states[-2::-1], strict=True):
            carry, result = retreat(before, carry, site)
            carry = _kept(carry)
            results.append(result)
        return states[-1], carry, room, _with_block_rows(outputs, results[::-1], series)

    def step_back(site: Array, before: State, loop: tuple[Carry, PyTree]) -> tuple[Carry, PyTree]:
        carry, result = retreat(before, loop[0], row(inputs, site))
        return carry, with_row(loop[1], result, site)

    state, (carry, outputs), room = there_and_back(
        series,
        lambda site, x: advance(x, row(inputs, site)),
        step_back,
        state,
        (carry, outputs),
        room,
    )
    return state, carry, room, outputs


def back_over_all_sites(
    blocks: Layout, step: Callable[[Carry, Row], tuple[Carry, Array]], carry: Carry, inputs: Row
) -> Array:
    """The outputs of a reversed `lax.scan` over every site, for a step that needs no block."""
    if not isinstance(blocks, EvenBlocks):
        return lax.scan(step, carry, inputs, reverse=True)[1]

    def block(carry: Carry, sites: Row) -> tuple[Carry, Array]:
        return lax.scan(step, carry, sites, reverse=True, unroll=True)

    grouped = jax.tree.map(lambda x: x.reshape(len(blocks.labels), -1, *x.shape[1:]), inputs)
    outputs = lax.scan(block, carry, grouped, reverse=True)[1]
    return outputs.reshape(-1, *outputs.shape[2:])
