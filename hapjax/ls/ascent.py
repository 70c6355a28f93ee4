"""Climb an objective that is evaluated on threads, with the search itself on the host."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

Point = TypeVar("Point")
Vector = Float[Array, " n"]
Objective = Callable[[Vector], tuple[float, Vector]]

_LONGEST_STEP, _TRIES, _TOLERANCE = 2, 5, 1e-6


@functools.cache
def _lbfgs() -> tuple[Callable, Callable]:
    import optax

    solver = optax.scale_by_lbfgs()
    return solver.init, jax.jit(solver.update)


def _backtrack(
    objective: Objective, x: Vector, step: Vector, value: float
) -> tuple[Vector, float, Vector] | None:
    """The first of ever shorter steps that gains anything: its point, value and slope."""
    for _ in range(_TRIES):
        trial, slope = objective(x + step)
        if trial > value:
            return x + step, trial, slope
        step /= 4
    return None


def maximise(
    objective: Callable[[Point], tuple[float, Point]], start: Point, steps: int
) -> tuple[Point, list[float]]:
    """L-BFGS over a pytree. Returns the best point, and the objective at each point taken."""
    x, unravel = ravel_pytree(start)

    def of_vector(x: Vector) -> tuple[float, Vector]:
        value, slope = objective(unravel(x))
        return value, ravel_pytree(slope)[0]

    value, slope = of_vector(x)
    if not np.isfinite([value, *np.asarray(slope)]).all():
        raise FloatingPointError("the objective or its gradient is not finite at the first rates")
    initial, update = _lbfgs()
    state, history = initial(x), [value]
    for _ in range(steps):
        direction, state = update(-slope, state, x)
        uphill = jnp.where(jnp.vdot(direction, slope) < 0, -direction, slope)
        step = uphill / jnp.maximum(1, jnp.abs(uphill).max() / _LONGEST_STEP)
        if (found := _backtrack(of_vector, x, step, value)) is None:
            break
        x, value, slope = found
        history.append(value)
        if value - history[-2] < _TOLERANCE * abs(value):
            break
    return unravel(x), history
