"""A solution surface, and the (θ, ρ) plane that it partitions."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hapjax.core import checks
from hapjax.core.errors import InputError

PARAMETERISATIONS = ("genealogical", "li_stephens")


class Surface(NamedTuple):
    """The vertices of each query's lower-left hull, by increasing switches.

    Vertex i minimises mismatches + β · switches for β between breakpoints i and i - 1.

    Attributes:
        switches: (..., capacity), padded with -1.
        mismatches: (..., capacity), padded with -1.
        size: (...), the number of vertices.
        overflow: (...), true if the capacity or int32 was too small; then the rest is not valid.
            An eager call with no `capacity` never sets it.
    """

    switches: Array
    mismatches: Array
    size: Array
    overflow: Array

    def breakpoints(self) -> tuple[Array, Array]:
        """(..., capacity) numerators and denominators: the least β at which each vertex is optimal.

        That is 0/1 for the last vertex and for the padding.
        """
        following = jnp.roll(self.switches, -1, -1)
        has_edge = following > self.switches
        has_edge &= self.switches >= 0
        saved = jnp.where(has_edge, self.mismatches - jnp.roll(self.mismatches, -1, -1), 0)
        spent = jnp.where(has_edge, following - self.switches, 1)
        divisor = jnp.gcd(saved, spent)
        return saved // divisor, spent // divisor

    def intervals(self) -> tuple[Array, Array]:
        """(..., capacity) floats: the least and the greatest β at which each vertex is optimal."""
        saved, spent = self.breakpoints()
        least = saved.astype(float) / spent.astype(float)
        greatest = jnp.roll(least, 1, -1).at[..., 0].set(jnp.inf)
        padding = self.switches < 0
        return jnp.where(padding, jnp.nan, least), jnp.where(padding, jnp.nan, greatest)

    def vertex(self, beta: Any) -> Array:
        """The index of the optimal vertex at `beta`, which broadcasts against the batch.

        At a breakpoint it is the one with fewer switches; for a NaN it is -1.
        """
        beta = checks.array("beta", beta).astype(float)
        if checks.concrete(beta) and not (beta >= 0).all():
            raise InputError("beta must not be negative or NaN")
        least = self.intervals()[0]
        shape = (*np.broadcast_shapes(beta.shape, least.shape[:-1]), least.shape[-1])
        above = jnp.broadcast_to(least, shape) > jnp.broadcast_to(beta[..., None], shape)
        return jnp.where(jnp.broadcast_to(beta >= 0, shape[:-1]), above.sum(-1), -1)

    def vertex_at(
        self, theta: Any, rho: Any, n_haplotypes: int, parameterisation: str = "genealogical"
    ) -> Array:
        """The index of the optimal vertex at (θ, ρ). See `beta`."""
        return self.vertex(beta(theta, rho, n_haplotypes, parameterisation))

    def partition(
        self, theta: Any, n_haplotypes: int, parameterisation: str = "genealogical"
    ) -> Array:
        """(..., capacity, thetas): at each θ, the greatest ρ at which each vertex is optimal.

        Vertex i owns the part of the plane between curves i - 1 and i.
        """
        cost = _mismatch_cost(theta, n_haplotypes, parameterisation).reshape(-1)
        switch_cost = jnp.tensordot(self.intervals()[0], cost, 0, precision="highest")
        return n_haplotypes * jnp.log1p(n_haplotypes * jnp.exp(-switch_cost))


def _positive(name: str, value: Any, limit: float) -> Array:
    values = checks.array(name, value).astype(float)
    inside = (values > 0) & (values < limit)
    if checks.concrete(values) and not inside.all():
        raise InputError(
            f"{name} must be above 0 and below {limit:.6g}, where its cost is positive"
        )
    return jnp.where(inside, values, jnp.nan)


def _mismatch_cost(theta: Any, n_haplotypes: int, parameterisation: str) -> Array:
    checks.choice("parameterisation", parameterisation, PARAMETERISATIONS)
    n = checks.count("n_haplotypes", n_haplotypes)
    if parameterisation == "genealogical":
        wrong = -jnp.expm1(-_positive("theta", theta, n * math.log(4)) / n) / 3
    else:
        theta = _positive("theta", theta, n)
        wrong = theta / (2 * (n + theta))
    return jnp.log1p(-3 * wrong) - jnp.log(wrong)


def beta(theta: Any, rho: Any, n_haplotypes: int, parameterisation: str = "genealogical") -> Array:
    """The cost of a switch in mismatches, at population-scaled rates a site.

    Both parameterisations of Jin and Terhorst (2023) have four alleles and switch to each template
    with probability (1 - exp(-ρ/N)) / N. Each wrong allele has probability (1 - exp(-θ/N)) / 3 in
    "genealogical", and θ / 2(N + θ) in "li_stephens".
    """
    cost = _mismatch_cost(theta, n_haplotypes, parameterisation)
    rho = _positive("rho", rho, n_haplotypes * math.log(n_haplotypes + 1))
    cost, rho = jnp.broadcast_arrays(cost, rho)
    return (math.log(n_haplotypes) - jnp.log(jnp.expm1(rho / n_haplotypes))) / cost
