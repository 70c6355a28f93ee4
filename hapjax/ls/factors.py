"""From rates, weights and queries to the factors of the recursion, as probabilities.

The larger of staying and switching, and of matching and mismatching, is divided out and accounted
for apart: multiplying by a rounded 1 - 1e-6 at every site would cost float32 two digits.
"""

import math
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int8, Int32, Integer, UInt32

from hapjax.core.alleles import MISSING
from hapjax.core.semirings import Semiring
from hapjax.ls.params import Params
from hapjax.ls.steps import Steps
from hapjax.panel.layouts import Layout

Count = TypeVar("Count", Array, int)

_LEAST_SQUARED = 1e-19
"""The square of a smaller mismatch probability would underflow float32."""


class Reference(NamedTuple):
    """What all the queries of a call share."""

    blocks: Layout
    n_alleles: Integer[Array, " sites"]
    params: Params
    weights: Float[Array, " haplotypes"] | None = None
    groups: Int32[Array, " haplotypes"] | None = None


class Queries(NamedTuple):
    """What each query has of its own. It has either calls or likelihoods."""

    calls: Int8[Array, "sites ploidy"] | None
    likelihoods: Float[Array, "sites options"] | None
    exclude: Int32[Array, " excluded"]
    weights: Float[Array, " haplotypes"] | None = None
    seeds: UInt32[Array, "2"] | None = None


class Factors(NamedTuple):
    """All that a likelihood can be differentiated by. The first three are as in `Steps`.

    Attributes:
        size: Each template's weight, scaled so that those which may be copied average one.
    """

    stay: Float[Array, " sites #lanes"]
    jump: Float[Array, " sites #lanes"]
    emission: Float[Array, " labels #lanes"]
    size: Float[Array, " haplotypes #lanes"]


class Observations(NamedTuple):
    """All that a likelihood cannot be differentiated by. See `Steps` for `observed`."""

    blocks: Layout
    observed: Int8[Array, "sites ploidy lanes"] | None
    allowed: Bool[Array, " haplotypes #lanes"] | None


class Terms(NamedTuple):
    """A tile of queries, ready for a recursion. `constant` is the log of what was divided out."""

    factors: Factors
    observations: Observations
    constant: Float[Array, " lanes"]


def in_ring(ring: Semiring, factors: Factors, observations: Observations) -> tuple[Steps, Array]:
    """The steps and the templates' sizes, in the arithmetic of a semiring."""
    stay, jump, emission, size = map(ring.from_probability, factors)
    if observations.allowed is not None:
        size = jnp.where(observations.allowed, size, ring.zero)
    return Steps(stay, jump, emission, observations.observed), size


def shape_of(factors: Factors, observations: Observations) -> tuple[int, int]:
    """The numbers of sites and of lanes."""
    by_lane = factors.emission if observations.observed is None else observations.observed
    return len(by_lane), by_lane.shape[-1]


def allowed(
    exclude: Int32[Array, "lanes excluded"], n_haplotypes: int
) -> Bool[Array, "haplotypes lanes"] | None:
    """Whether each query may copy each template; None if all may."""
    if not exclude.shape[-1]:
        return None
    return (jnp.arange(n_haplotypes, dtype=jnp.int32)[:, None, None] != exclude[None]).all(-1)


def _larger_out(
    lost: Float[Array, " sites"], other: Float[Array, " sites"]
) -> tuple[Float[Array, " sites"], Float[Array, " sites"], Float[Array, " sites"]]:
    """1 - `lost` and `other`, each divided by the larger; and the log of the larger."""
    kept = jnp.where(lost > 1, 0, 1 - lost)
    keeps = kept >= other
    larger = jnp.where(keeps, kept, other)
    logs = jnp.log1p(-jnp.where(keeps, lost, 0)), jnp.log(jnp.where(keeps, 1, other))
    return jnp.where(keeps, 1, kept / larger), other / larger, jnp.where(keeps, *logs)


def _transitions(
    switch: Float[Array, " sites"],
    n_templates: int,
    best_path: bool,
    dwells: bool,
    from_prior: bool,
) -> tuple[Float[Array, " sites"], Float[Array, " sites"], Float[Array, ""]]:
    """Stay, jump, and the log of what was divided out of one path, with its prior.

    If a best path `dwells`, staying includes a switch that lands on the same template.
    """
    # From the prior, a switch changes no sum; and a best path would take it for a second prior.
    if from_prior:
        switch = jnp.where(jnp.arange(len(switch)) == 0, 0 if best_path else 0.5, switch)
    if dwells:
        stay, jump, logs = _larger_out(switch * (1 - 1 / n_templates), switch / n_templates)
    else:
        stay, switch, logs = _larger_out(switch, switch)
        jump = switch / n_templates
    return stay, jump, logs.sum() - from_prior * math.log(n_templates)


def _rates(
    reference: Reference, ploidy: int
) -> tuple[Float[Array, "sites 2 1"], Float[Array, " sites"]]:
    """The emissions of a match and of a mismatch, and the log of what was divided out of them."""
    mismatch = jnp.broadcast_to(reference.params.mismatch, reference.n_alleles.shape)
    wrong = (reference.n_alleles - 1).astype(mismatch.dtype) * mismatch
    match, mismatch, logs = _larger_out(wrong, mismatch)
    rates = jnp.stack([match, mismatch], axis=1)[..., None]
    if ploidy == 1:
        return rates, logs
    is_tiny = (mismatch > 0) & (mismatch < _LEAST_SQUARED)
    scale = lax.stop_gradient(jnp.sqrt(jnp.where(is_tiny, mismatch, 1)))
    return rates / scale[:, None, None], logs + jnp.log(scale)


def _through_errors(
    rates: Float[Array, "sites 2 1"], values: Float[Array, "sites alleles rest"]
) -> Float[Array, "sites alleles rest"]:
    """For each template allele t, Σₐ P(a | t) · values[a]."""
    n = values.shape[1]
    same = np.eye(n, dtype=bool)[None, :, :, None]
    chances = jnp.where(same, rates[:, :1, None], rates[:, 1:, None])
    return (chances * values[:, None]).sum(2)


def _soft_emissions(
    rates: Float[Array, "sites 2 1"],
    n_alleles: Integer[Array, " sites"],
    values: Float[Array, "sites options lanes"],
    ploidy: int,
) -> tuple[Float[Array, "sites ... lanes"], Float[Array, " lanes"]]:
    """The emission of each template allele or pair, and the log of what was divided out."""
    n_sites, options, lanes = values.shape
    exists = jnp.arange(options)[None] < n_options(n_alleles.astype(int), ploidy)[:, None]
    values = jnp.where(exists[..., None], values, 0)
    peak = lax.stop_gradient(values.max(1, keepdims=True))
    peak = jnp.where(peak > 0, peak, 1)
    values, logs = values / peak, jnp.log(peak).sum((0, 1))
    if ploidy == 1:
        return _through_errors(rates, values), logs
    n = (math.isqrt(8 * options + 1) - 1) // 2
    low, high = np.minimum(*np.indices((n, n))), np.maximum(*np.indices((n, n)))
    table = values[:, high * (high + 1) // 2 + low]
    for _ in range(2):
        table = _through_errors(rates, table.reshape(n_sites, n, -1))
        table = table.reshape(n_sites, n, n, lanes).swapaxes(1, 2)
    return table, logs


def n_options(n_alleles: Count, ploidy: int) -> Count:
    """How many alleles, or genotypes, a site has."""
    return n_alleles if ploidy == 1 else n_alleles * (n_alleles + 1) // 2


def _called_constant(
    logs: Float[Array, " sites"], observed: Int8[Array, "sites ploidy lanes"]
) -> Float[Array, " lanes"]:
    """The log of what was divided out of the emissions of calls."""
    constant = jnp.where(observed == MISSING, 0, logs[:, None, None]).sum((0, 1))
    if observed.shape[1] == 1:
        return constant
    # A step takes the mean of a genotype's two orders, and a heterozygote has their sum.
    heterozygous = (observed[:, 0] != observed[:, 1]) & (observed.min(1) != MISSING)
    return constant + heterozygous.sum(0).astype(constant.dtype) * math.log(2)


def _sizes(
    weights: Float[Array, " haplotypes #lanes"], mask: Array | None, n_templates: int
) -> Float[Array, " haplotypes #lanes"]:
    usable = weights if mask is None else jnp.where(mask, weights, 0)
    usable /= lax.stop_gradient(usable.max(0, keepdims=True))
    sizes = usable * (n_templates / usable.sum(0, keepdims=True))
    # `in_ring` takes the excluded out. A zero here would have no slope in logs.
    return sizes if mask is None else jnp.where(mask, sizes, 1)


def has_weights(reference: Reference, queries: Queries) -> bool:
    return reference.weights is not None or queries.weights is not None


def unless_uniform(size: Array, reference: Reference, queries: Queries) -> Array | None:
    """The templates' sizes, or None if they are known to be all one."""
    return size if has_weights(reference, queries) or queries.exclude.shape[1] else None


def terms(
    reference: Reference,
    queries: Queries,
    ploidy: int,
    *,
    best_path: bool = False,
    from_prior: bool = True,
) -> Terms:
    """The terms of a tile of queries, whose arrays have one leading axis.

    Unless they start `from_prior`, the first site follows another, as all the rest do.
    """
    n = reference.blocks.n_haplotypes
    n_templates, mask = n - queries.exclude.shape[1], allowed(queries.exclude, n)
    switch = jnp.broadcast_to(reference.params.switch, reference.n_alleles.shape)
    dwells = best_path and not has_weights(reference, queries)
    stay, jump, moved = _transitions(switch, n_templates, best_path, dwells, from_prior)

    rates, logs = _rates(reference, ploidy)
    observed = None if queries.calls is None else jnp.moveaxis(queries.calls, 0, -1)
    if observed is not None:
        emission, emitted = rates, _called_constant(logs, observed)
    else:
        assert queries.likelihoods is not None
        values = jnp.moveaxis(queries.likelihoods, 0, -1)
        emission, emitted = _soft_emissions(rates, reference.n_alleles, values, ploidy)
        emitted += ploidy * logs.sum()

    size = jnp.ones((n, 1), stay.dtype)
    if queries.weights is not None:
        size = _sizes(queries.weights.T, mask, n_templates)
    elif reference.weights is not None:
        size = _sizes(reference.weights[:, None], mask, n_templates)
    factors = Factors(stay[:, None], jump[:, None], emission, size)
    return Terms(factors, Observations(reference.blocks, observed, mask), ploidy * moved + emitted)


def by_pair(tile: Terms) -> Terms:
    """The same terms, with called genotypes given an emission for each pair of labels."""
    observed, rates = tile.observations.observed, tile.factors.emission
    if observed is None or observed.shape[1] == 1:
        return tile
    calls, label = (observed[:, :1], observed[:, 1:]), jnp.arange(3)[None, :, None]
    carries = label == 0, (label == 1) | ((label == 0) & (calls[0] == calls[1]))
    one, other = (
        jnp.where(call == MISSING, 1, jnp.where(has, rates[:, :1], rates[:, 1:]))
        for call, has in zip(calls, carries, strict=True)
    )
    one_order = one[:, :, None] * other[:, None]
    emission = (one_order + one_order.swapaxes(1, 2)) / 2
    return tile._replace(factors=tile.factors._replace(emission=emission))


def by_allele(tile: Terms, n_alleles: int) -> Terms:
    """The same haploid terms, with an emission for each template allele."""
    observed = tile.observations.observed
    if observed is None:
        return tile
    rates, alleles = tile.factors.emission, jnp.arange(n_alleles, dtype=jnp.int8)[None, :, None]
    emission = jnp.where(alleles == observed, rates[:, :1], rates[:, 1:])
    factors = tile.factors._replace(emission=jnp.where(observed == MISSING, 1, emission))
    return Terms(factors, tile.observations._replace(observed=None), tile.constant)
