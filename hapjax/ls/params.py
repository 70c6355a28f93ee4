"""Parameters of the Li-Stephens model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Integer, Real

from hapjax.core import checks
from hapjax.core.errors import InputError

MIN_CENTIMORGANS = 1e-7

Rate = Real[ArrayLike, "*sites"]
"""A scalar, or one value a site."""


class Params(NamedTuple):
    """Switch and mismatch probabilities: each a scalar, or one value a site.

    Attributes:
        switch: The probability of a recombination just before the site. It lands uniformly on
            all N templates, the current one included. `switch[0]` is unused.
        mismatch: The probability of each wrong allele, so that at a site with A alleles a match
            has probability 1 - (A - 1) mismatch.
    """

    switch: Any
    mismatch: Any

    @classmethod
    def from_li_stephens(cls, rho: Rate, n_haplotypes: int, theta: Rate | None = None) -> "Params":
        """Li and Stephens (2003): switch = 1 - exp(-ρ/N), mismatch = θ / 2(N + θ).

        `rho` is 4 Nₑ times the Morgans between sites. `theta` defaults to Watterson's value for
        one segregating site, 1 / Σ 1/i over i < N.
        """
        n = checks.count("n_haplotypes", n_haplotypes)
        if theta is None:
            theta = 1 / float(np.sum(1 / np.arange(1, max(n, 2))))
        rho, theta = _non_negative("rho", rho), _non_negative("theta", theta)
        return cls(_event_probability(rho / n), theta / (2 * (n + theta)))

    @classmethod
    def from_jin_terhorst(cls, theta: Rate, rho: Rate, n_haplotypes: int) -> "Params":
        """Jin and Terhorst (2023), eqs. 8-9: 1 - exp(-ρ/N), and (1 - exp(-θ/N)) / 3."""
        n = checks.count("n_haplotypes", n_haplotypes)
        rho, theta = _non_negative("rho", rho), _non_negative("theta", theta)
        return cls(_event_probability(rho / n), _event_probability(theta / n) / 3)

    @classmethod
    def from_rosen_paten(cls, rho: Rate, mu: Rate, n_haplotypes: int) -> "Params":
        """Rosen and Paten (2019), where `rho` is the probability of moving to another template."""
        n = checks.count("n_haplotypes", n_haplotypes, 2)
        return cls(_non_negative("rho", rho) * n / (n - 1), _non_negative("mu", mu))

    @classmethod
    def from_map(
        cls,
        centimorgans: Real[ArrayLike, " sites"],
        n_haplotypes: int,
        *,
        ne: Rate = 1e5,
        mismatch: Rate | None = None,
    ) -> "Params":
        """From each site's map position: switch = 1 - exp(-4 Nₑ Morgans / N).

        Sites count as at least 1e-7 cM apart, so that a flat stretch of a map forbids no switch.
        `mismatch` defaults to that of `from_li_stephens`.
        """
        where = checks.array("centimorgans", centimorgans)
        if where.ndim != 1 or not where.size:
            raise InputError(f"centimorgans must have one value a site, not shape {where.shape}")
        xp = np if checks.concrete(where) else jnp
        gaps = _non_negative("steps of centimorgans", xp.diff(where, prepend=where[:1]))
        morgans = xp.maximum(gaps, MIN_CENTIMORGANS) / 100
        params = cls.from_li_stephens(4 * _non_negative("ne", ne) * morgans, n_haplotypes)
        return params if mismatch is None else params._replace(mismatch=mismatch)


def _non_negative(name: str, value: ArrayLike) -> Array:
    values = checks.array(name, value)
    if not checks.concrete(values):
        return values.astype(float) * jnp.where(values >= 0, 1, jnp.nan)
    if not (values >= 0).all():
        raise InputError(f"{name} must not be negative or NaN")
    return values.astype(float)


def _event_probability(rate: Array) -> Array:
    return -(np if checks.concrete(rate) else jnp).expm1(-rate)


def checked(params: Params, n_alleles: Integer[np.ndarray, " sites"]) -> Params:
    """The parameters as float arrays, once their shapes and ranges are known to be right."""
    checks.instance("params", params, Params)
    dtype = jax.dtypes.canonicalize_dtype(float)
    arrays = []
    for name, value in params._asdict().items():
        values = checks.array(name, value)
        if values.shape not in ((), n_alleles.shape):
            raise InputError(
                f"{name} must be a scalar or have shape {n_alleles.shape}, not {values.shape}"
            )
        if checks.concrete(values):
            by_alleles = name == "mismatch" and checks.concrete(n_alleles)
            limit = 1 / (np.asarray(n_alleles) - 1) if by_alleles else np.ones(n_alleles.shape)
            # The slack admits a float32 1/3.
            bad = np.flatnonzero(~((values >= 0) & (values <= np.minimum(limit + 1e-7, 1))))
            if bad.size:
                site = bad[0]
                raise InputError(
                    f"{name} must be a probability from 0 to {limit[site]:.3g}, "
                    f"but is {np.broadcast_to(values, limit.shape)[site]:g} at site {site}"
                )
        arrays.append(values.astype(dtype))
    return Params(*arrays)
