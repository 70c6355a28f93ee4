"""The two ways to run a recurrence's step.

A CPU takes loops of any length at no cost, and pays for padding. A GPU is the reverse: the host
waits for it at every `cond`, and at every step of a loop whose length is not a constant, while
padding is nearly free. A model writes its step once, and asks here how to repeat it.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Carry = TypeVar("Carry")

chosen = jax.make_user_context(None)
"""`with chosen(name)` overrides the backend. It is part of the key of JAX's own caches."""


def current() -> str:
    """Either "cpu" or "gpu"."""
    return chosen.value or ("cpu" if jax.default_backend() == "cpu" else "gpu")


def on_gpu() -> bool:
    return current() == "gpu"


def select(condition: Array | bool, first: Carry, second: Carry) -> Carry:
    """`where`, for each leaf of two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), first, second)


def repeat(
    count: Array | int, most: int, step: Callable[[Array, Carry], Carry], carry: Carry
) -> Carry:
    """`step(i, carry)` for each i below `count`, which is known only to be at most `most`.

    A GPU takes all `most` steps, so those past `count` must do no harm.
    """
    if on_gpu():
        steps = jnp.arange(most, dtype=jnp.int32)
        return lax.scan(lambda state, i: (step(i, state), None), carry, steps)[0]
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), step, carry)


def added(terms: Iterable[Array]) -> Array:
    """A sum that is written out, since a short reduction then vectorises."""
    return functools.reduce(operator.add, terms)


def stored(site: Array, values: Carry) -> Carry:
    """`values`, computed once and kept, by way of a loop that never runs. `site` is not negative.

    XLA on a CPU would otherwise compute them again inside each gather or sum that reads them, an
    element at a time.
    """
    if on_gpu():
        return values
    return lax.while_loop(lambda _: site < 0, lambda x: jax.tree.map(lambda y: y + y, x), values)
