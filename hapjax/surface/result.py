"""A solution surface, and the (θ, ρ) plane that it partitions."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, Real

from hapjax.core import checks
from hapjax.core.errors import InputError
from hapjax.surface.vertices import euclid

PARAMETERISATIONS = ("genealogical", "li_stephens")

Rates = Real[ArrayLike, "..."]


class Surface(NamedTuple):
    """The vertices of each query's lower-left hull, by increasing switches.

    Vertex i minimises mismatches + β · switches for β between breakpoints i and i - 1.

    Attributes:
        switches: (..., capacity), padded with -1.
        mismatches: (..., capacity), padded with -1.
        size: (...), the number of vertices.
        overflow: (...), true if the capacity or int32 was too small, or a traced argument was out
            of range; then there are no vertices. An eager call with no `capacity` never sets it.
    """

    switches: Int[Array, "*batch capacity"]
    mismatches: Int[Array, "*batch capacity"]
    size: Int[Array, "*batch"]
    overflow: Bool[Array, "*batch"]

    def breakpoints(self) -> tuple[Int[Array, "*batch capacity"], Int[Array, "*batch capacity"]]:
        """(..., capacity) numerators and denominators: the least β at which each vertex is optimal.

        That is 0/1 for the last vertex and for the padding.
        """
        return _breakpoints(self.switches, self.mismatches)

    def intervals(self) -> tuple[Float[Array, "*batch capacity"], Float[Array, "*batch capacity"]]:
        """(..., capacity) floats: the least and the greatest β at which each vertex is optimal."""
        saved, spent = self.breakpoints()
        least = saved.astype(float) / spent.astype(float)
        greatest = jnp.roll(least, 1, -1).at[..., 0].set(jnp.inf)
        padding = (self.switches < 0) | self.overflow[..., None]
        return jnp.where(padding, jnp.nan, least), jnp.where(padding, jnp.nan, greatest)

    def vertex(self, beta: Rates) -> Int[Array, "..."]:
        """The index of the optimal vertex at `beta`, which broadcasts against the batch.

        At a breakpoint it is the one with fewer switches; for a NaN or an overflow it is -1.
        """
        beta = checks.array("beta", beta).astype(float)
        if checks.concrete(beta) and not (beta >= 0).all():
            raise InputError("beta must not be negative or NaN")
        least = self.intervals()[0]
        shape = (*np.broadcast_shapes(beta.shape, least.shape[:-1]), least.shape[-1])
        above = jnp.broadcast_to(least, shape) > jnp.broadcast_to(beta[..., None], shape)
        in_range, overflow = jnp.broadcast_arrays(beta >= 0, self.overflow)
        return jnp.where(in_range & ~overflow, above.sum(-1), -1)

    def vertex_at(
        self, theta: Rates, rho: Rates, n_haplotypes: int, parameterisation: str = "genealogical"
    ) -> Int[Array, "..."]:
        """The index of the optimal vertex at (θ, ρ). See `beta`."""
        return self.vertex(beta(theta, rho, n_haplotypes, parameterisation))

    def partition(
        self, theta: Rates, n_haplotypes: int, parameterisation: str = "genealogical"
    ) -> Float[Array, "... capacity thetas"]:
        """(..., capacity, thetas): at each θ, the greatest ρ at which each vertex is optimal.

        Vertex i owns the part of the plane between curves i - 1 and i.
        """
        cost = _mismatch_cost(theta, n_haplotypes, parameterisation).reshape(-1)
        # The padding's NaN goes in last, so that it spoils no other vertex's derivative.
        is_padding = (self.switches < 0) & ~self.overflow[..., None]
        least = jnp.where(is_padding, 0, self.intervals()[0])
        switch_cost = jnp.tensordot(least, cost, 0, precision="highest")
        rho = n_haplotypes * jnp.log1p(n_haplotypes * jnp.exp(-switch_cost))
        return jnp.where(is_padding[..., None], jnp.nan, rho)


@jax.jit
def _breakpoints(
    switches: Int[Array, "*batch capacity"], mismatches: Int[Array, "*batch capacity"]
) -> tuple[Int[Array, "*batch capacity"], Int[Array, "*batch capacity"]]:
    """The slope of each vertex's edge to the next (Theorem 2), in lowest terms."""
    following = jnp.roll(switches, -1, -1)
    has_edge = (following > switches) & (switches >= 0)
    saved = jnp.where(has_edge, mismatches - jnp.roll(mismatches, -1, -1), 0)
    spent = jnp.where(has_edge, following - switches, 1)
    divisor, _ = euclid(saved, spent)
    return saved // divisor, spent // divisor


def _positive(name: str, value: Rates, limit: float) -> Float[Array, "..."]:
    values = checks.array(name, value).astype(float)
    inside = (values > 0) & (values < limit)
    if checks.concrete(values) and not inside.all():
        raise InputError(
            f"{name} must be above 0 and below {limit:.6g}, where its cost is positive"
        )
    # As a factor, the NaN reaches the derivatives too.
    return values * jnp.where(inside, 1, jnp.nan)


def _mismatch_cost(theta: Rates, n_haplotypes: int, parameterisation: str) -> Float[Array, "..."]:
    checks.choice("parameterisation", parameterisation, PARAMETERISATIONS)
    n = checks.count("n_haplotypes", n_haplotypes)
    if parameterisation == "genealogical":
        wrong = -jnp.expm1(-_positive("theta", theta, n * math.log(4)) / n) / 3
    else:
        theta = _positive("theta", theta, n)
        wrong = theta / (2 * (n + theta))
    return jnp.log1p(-3 * wrong) - jnp.log(wrong)


def beta(
    theta: Rates, rho: Rates, n_haplotypes: int, parameterisation: str = "genealogical"
) -> Float[Array, "..."]:
    """The cost of a switch in mismatches, at population-scaled rates a site.

    Both parameterisations of Jin and Terhorst (2023) have four alleles and switch to each template
    with probability (1 - exp(-ρ/N)) / N. Each wrong allele has probability (1 - exp(-θ/N)) / 3 in
    "genealogical", and θ / 2(N + θ) in "li_stephens".
    """
    cost = _mismatch_cost(theta, n_haplotypes, parameterisation)
    rho = _positive("rho", rho, n_haplotypes * math.log(n_haplotypes + 1))
    cost, rho = jnp.broadcast_arrays(cost, rho)
    return (math.log(n_haplotypes) - jnp.log(jnp.expm1(rho / n_haplotypes))) / cost
