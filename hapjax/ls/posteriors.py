"""Kernels for the posteriors of templates, of their alleles and of their groups."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from hapjax.core.semirings import Semiring
from hapjax.ls import dense, factors, slopes
from hapjax.ls.factors import Queries, Reference, Terms
from hapjax.ls.request import Method
from hapjax.panel import layouts


def of_templates(
    marginal: bool, method: Method, reference: Reference, queries: Queries
) -> Float[Array, "lanes sites ..."]:
    tile = factors.terms(reference, queries, method.ploidy)
    shape = factors.shape_of(tile.factors, tile.evidence)

    def posterior(ring: Semiring) -> Array:
        steps, size = factors.in_ring(ring, tile.factors, tile.evidence)
        model = ring, reference.blocks, steps, factors.unless_uniform(size, reference, queries)
        return dense.each_lane(lambda x: x.posterior(marginal), *model, shape)

    return method.in_semiring(posterior, reference, queries)


def _of_labels(
    method: Method, tile: Terms, reference: Reference, queries: Queries
) -> Float[Array, "lanes sites labels"]:
    """An emission times the slope by it is the probability that a path uses it."""
    is_safe = method.arithmetic.is_safe(reference, queries)
    (slope,) = slopes.slopes(method.arithmetic, True, tile, is_safe, (slopes.EMISSION,))
    # The slope by an emission of zero can overflow.
    is_used = (tile.factors.emission > 0) | ~jnp.isinf(slope)
    joint = tile.factors.emission * jnp.where(is_used, slope, 0)
    return jnp.moveaxis(joint / joint.sum(1, keepdims=True), -1, 0)


def of_alleles(
    n_alleles: int, method: Method, reference: Reference, queries: Queries
) -> Float[Array, "lanes sites alleles"]:
    tile = factors.by_allele(factors.terms(reference, queries, 1), n_alleles)
    return _of_labels(method, tile, reference, queries)


def of_groups(
    n_alleles: int, n_groups: int, method: Method, reference: Reference, queries: Queries
) -> Float[Array, "lanes sites groups"]:
    """Split each class by group, and each pair of an allele and a group is a label of its own."""
    assert reference.groups is not None
    found, evidence, constant = factors.by_allele(factors.terms(reference, queries, 1), n_alleles)
    found = found._replace(emission=jnp.repeat(found.emission, n_groups, axis=1))
    evidence = evidence._replace(
        blocks=layouts.refined(evidence.blocks, reference.groups, n_groups)
    )
    shares = _of_labels(method, Terms(found, evidence, constant), reference, queries)
    return shares.reshape(*shares.shape[:2], n_alleles, n_groups).sum(2)
