"""The diploid step: both haplotypes of one leaf, given how the reads elsewhere are shared out.

Reads make a site's likelihood a sum of two products, x(a)·y(b) + y(a)·x(b), in the alleles a and b
of the two haplotypes. Once it is said which haplotype has x at each site, the two are independent
Li-Stephens chains. A lane is a sample.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float32, Int32

from hapjax.core.schedules import added, stored

REDRAWS_A_MISMATCH = 4
"""So that the mismatch is the chance of gaining an allele whose frequency is a quarter."""

_LEAST_LIKELIHOOD, _LEAST_REDRAWN = 1e-12, 1e-5
_LEAST_LOG_EMISSION = -40.0
_EXACT = lax.Precision.HIGHEST


class Shares(NamedTuple):
    """The logs of x and y for a template with the minor allele. For the major one both are 0."""

    x: Float32[Array, "*rows lanes"]
    y: Float32[Array, "*rows lanes"]

    @property
    def heterozygous(self) -> Float32[Array, "*rows lanes"]:
        """The log-likelihood if one template has the minor allele. If both do, it is x + y."""
        return jnp.logaddexp(self.x, self.y) - math.log(2)


class LeafNoise(NamedTuple):
    """A leaf's random numbers, which all lanes share.

    Attributes:
        races: Inverse exponentials. A weight times its own is the greatest in proportion to it.
        thresholds: Logistic, to compare with log-odds.
    """

    races: Float32[Array, "*leaves classes 3"]
    thresholds: Float32[Array, "*leaves slots"]


class PairDraw(NamedTuple):
    """The posterior of a leaf's two classes, and the classes that were drawn, one-hot.

    `lean` is each class's probability on the first haplotype, less that on the second.
    """

    posterior: Float32[Array, "classes classes lanes"]
    first: Float32[Array, "classes lanes"]
    second: Float32[Array, "classes lanes"]
    lean: Float32[Array, "classes lanes"]


def shares(
    likelihoods: Float32[Array, "3 rows lanes"],
    frequency: Float32[Array, " rows"],
    mismatch: Float32[Array, " lanes"],
) -> Shares:
    """From the likelihoods of 0, 1 and 2 minor alleles, whose greatest is 1.

    The two are the roots of a quadratic. Reads always give it real roots; if rounding has not, the
    heterozygote's likelihood is raised until it does. A mismatch draws an allele by its frequency.
    """
    none, one, two = jnp.maximum(likelihoods, _LEAST_LIKELIHOOD)
    mean, product = one / none, two / none
    x = jnp.maximum(mean + jnp.sqrt(jnp.maximum(mean**2 - product, 0)), jnp.sqrt(product))
    redrawn = jnp.clip(REDRAWS_A_MISMATCH * mismatch[None], _LEAST_REDRAWN, 1)
    gained, lost = redrawn * frequency[:, None], redrawn * (1 - frequency[:, None])
    ratios = ((lost + (1 - lost) * z) / (1 - gained + gained * z) for z in (x, product / x))
    return Shares(*map(jnp.log, ratios))


def _product(one: Array, other: Array) -> Array:
    return jnp.tensordot(one.astype(jnp.float32), other, 1, precision=_EXACT)


def pair_emissions(
    carries: Bool[Array, "slots classes"], site: Shares
) -> Float32[Array, "classes classes lanes"]:
    """The likelihood of a leaf's reads for each pair of its classes, up to a factor."""
    single = _product(carries.T, site.heterozygous)
    excess = site.x + site.y - 2 * site.heterozygous
    joint = _product(carries.T[:, None] & carries.T[None], excess)
    logs = joint + single[:, None] + single[None]
    return jnp.exp(jnp.maximum(logs - logs.max((0, 1), keepdims=True), _LEAST_LOG_EMISSION))


def _winner(scores: Float32[Array, "options lanes"]) -> Float32[Array, "options lanes"]:
    """One-hot. The low bits of a score give way to its row, so that no two tie."""
    rows = lax.broadcasted_iota(jnp.int32, scores.shape, 0)
    keys = lax.bitcast_convert_type(scores, jnp.int32) & -(1 << len(scores).bit_length()) | rows
    return (keys == keys.max(0, keepdims=True)).astype(jnp.float32)


def draw_pair(
    leaf: Int32[Array, ""],
    priors: Float32[Array, "classes 2 2 lanes"],
    emissions: Float32[Array, "classes classes lanes"],
    races: Float32[Array, "classes 3"],
) -> PairDraw:
    """`priors[c, i, j]` is the weight of class c for a haplotype that comes from chain i on one
    side and goes on as chain j on the other. The chains are joined straight, or crossed."""
    n = len(priors)
    first, second = stored(leaf, (priors[:, 0], priors[:, 1, ::-1]))
    others = added(emissions[:, c, None] * second[c][None] for c in range(n))
    weights = stored(leaf, first * others)
    drawn = _winner((weights * races[:, :2, None]).reshape(2 * n, -1)).reshape(weights.shape)
    drawn = stored(leaf, drawn)
    one, joining = drawn[:, 0] + drawn[:, 1], drawn.sum(0, keepdims=True)
    partners = added(emissions[c] * one[c][None] for c in range(n))
    partners *= added(second[:, way] * joining[:, way] for way in (0, 1))
    partners, share = stored(leaf, (partners, 1 / weights.sum((0, 1))[None]))
    lean = (weights[:, 0] + weights[:, 1]) * share - partners / partners.sum(0, keepdims=True)
    joint = added(first[:, None, way] * second[None, :, way] for way in (0, 1))
    return PairDraw(emissions * joint * share[None], one, _winner(partners * races[:, 2:]), lean)


def haploid_emissions(
    leaf: Int32[Array, ""],
    carries: Bool[Array, "slots classes"],
    site: Shares,
    drawn: PairDraw,
    thresholds: Float32[Array, " slots"],
    is_used: Bool[Array, "classes lanes"],
) -> Float32[Array, "classes 2 lanes"]:
    """Draw which haplotype has x at each site, given the classes. This is what each then emits."""
    log_odds = _product(carries, drawn.first - drawn.second) * (site.x - site.y)
    has_x = log_odds > thresholds[:, None]
    own = jnp.stack([jnp.where(has_x, site.x, site.y), jnp.where(has_x, site.y, site.x)], axis=1)
    by_class = stored(leaf, carries.T.astype(jnp.float32))
    logs = jnp.where(is_used[:, None], _product(by_class, own), -jnp.inf)
    return jnp.exp(jnp.maximum(logs - logs.max(0, keepdims=True), _LEAST_LOG_EMISSION / 2))


def copied_genotypes(
    carries: Bool[Array, "slots classes"], pairs: Float32[Array, "classes classes lanes"]
) -> Float32[Array, "3 slots lanes"]:
    """From the weights of pairs of classes, those of 0, 1 and 2 templates with the minor allele."""
    minor = carries.astype(jnp.float32)[:, :, None]
    with_minor, with_major = _product(carries, pairs), _product(~carries, pairs)
    one = with_minor * (1 - minor) + with_major * minor
    return jnp.stack([x.sum(1) for x in (with_major * (1 - minor), one, with_minor * minor)])
