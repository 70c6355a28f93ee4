"""Kernels for the posteriors of templates, of their alleles and of their groups."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from hapjax.core.semirings import Semiring
from hapjax.ls import dense, factors, slopes
from hapjax.ls.factors import Queries, Reference, Terms
from hapjax.ls.request import Program
from hapjax.panel import layouts


def of_templates(
    marginal: bool, program: Program, reference: Reference, queries: Queries
) -> Float[Array, "lanes sites ..."]:
    tile = factors.terms(reference, queries, program.ploidy)
    shape = factors.shape_of(tile.factors, tile.observations)

    def posterior(ring: Semiring) -> Array:
        steps, size = factors.in_ring(ring, tile.factors, tile.observations)
        model = ring, reference.blocks, steps, factors.unless_uniform(size, reference, queries)
        return dense.each_lane(lambda x: x.posterior(marginal), *model, shape)

    return program.in_semiring(posterior, reference, queries)


def _of_labels(
    program: Program, tile: Terms, reference: Reference, queries: Queries
) -> Float[Array, "lanes sites labels"]:
    """An emission times the slope by it is the probability that a path uses it."""
    is_safe = program.arithmetic.is_safe(reference, queries)
    (slope,) = slopes.slopes(program.arithmetic, True, tile, is_safe, (slopes.EMISSION,))
    # The slope by an emission of zero can overflow.
    is_used = (tile.factors.emission > 0) | ~jnp.isinf(slope)
    joint = tile.factors.emission * jnp.where(is_used, slope, 0)
    return jnp.moveaxis(joint / joint.sum(1, keepdims=True), -1, 0)


def of_alleles(
    n_alleles: int, program: Program, reference: Reference, queries: Queries
) -> Float[Array, "lanes sites alleles"]:
    tile = factors.by_allele(factors.terms(reference, queries, 1), n_alleles)
    return _of_labels(program, tile, reference, queries)


def of_groups(
    n_alleles: int, n_groups: int, program: Program, reference: Reference, queries: Queries
) -> Float[Array, "lanes sites groups"]:
    """Split each class by group, and each pair of an allele and a group is a label of its own."""
    assert reference.groups is not None
    found, observations, constant = factors.by_allele(
        factors.terms(reference, queries, 1), n_alleles
    )
    found = found._replace(emission=jnp.repeat(found.emission, n_groups, axis=1))
    observations = observations._replace(
        blocks=layouts.refined(observations.blocks, reference.groups, n_groups)
    )
    shares = _of_labels(program, Terms(found, observations, constant), reference, queries)
    return shares.reshape(*shares.shape[:2], n_alleles, n_groups).sum(2)
