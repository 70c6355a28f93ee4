"""Traced values cannot raise an error. Those out of range give NaN, and so do their derivatives."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hapjax.core.alleles import MISSING


def alleles(
    calls: Int[Array, "..."], n_alleles: Int[Array, " sites"], ploidy: int = 1
) -> Bool[Array, "*batch"]:
    """Whether each of (..., sites) haplotypes or (..., sites, 2) genotypes is in range."""
    calls = calls[..., None] if ploidy == 1 else calls
    limit = jnp.reshape(n_alleles.astype(calls.dtype), (1,) * (calls.ndim - 2) + (-1, 1))
    return jnp.all((calls >= MISSING) & (calls < limit), axis=(-2, -1))


def exclusions(exclude: Int[Array, "*batch excluded"], n_haplotypes: int) -> Bool[Array, "*batch"]:
    """Whether each query's excluded templates exist, and are all different."""
    ordered = jnp.sort(exclude, axis=-1)
    exist = jnp.all((ordered >= 0) & (ordered < n_haplotypes), axis=-1)
    return exist & jnp.all(ordered[..., 1:] != ordered[..., :-1], axis=-1)


@jax.custom_jvp
def _with_spoiled_slope(result: Array, factor: Array, inputs: Array) -> Array:
    return result


@_with_spoiled_slope.defjvp
def _spoiled_slope(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    _, factor, inputs = primals
    # The second term is 0 or NaN, and so are all of its own derivatives. It reaches the inputs
    # even where the model has masked them out.
    by_inputs = (factor - 1) * jnp.exp(inputs - lax.stop_gradient(inputs)) * tangents[2]
    return _with_spoiled_slope(*primals), factor * tangents[0] + by_inputs


def flagged(
    result: Float[Array, "..."],
    valid: Bool[Array, "*#batch"],
    inputs: Float[Array, "*#batch"],
    smooth: Bool[Array, "*#batch"] | bool = True,
) -> Float[Array, "..."]:
    """A result whose leading axes are `batch`, with NaN wherever it is not `valid`.

    Args:
        inputs: The sum of all that each item can be differentiated by.
        smooth: Where it is false the value stands, as -inf may, but its derivatives are NaN.
    """

    def aligned(x: Array) -> Array:
        return jnp.reshape(x, jnp.shape(x) + (1,) * (result.ndim - jnp.ndim(x)))

    factor = jnp.where(aligned(valid) & aligned(jnp.asarray(smooth)), 1, jnp.nan)
    result = jnp.where(aligned(valid), result, jnp.nan)
    return _with_spoiled_slope(
        result, factor.astype(result.dtype), aligned(inputs).astype(result.dtype)
    )
