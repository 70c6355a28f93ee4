"""Sum-product and max-sum scans over the pairs of states that genotypes allow.

Each site is one segmented sum over its edges, for many individuals together. Every shape is fixed
and nothing branches, so both schedules run this one program.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, Int8

from hapjax.core.alleles import MISSING
from hapjax.core.semirings import LOG_ZERO, MAX, SUM, gather

Table = Float[Array, "states alleles"]
"""A model's probabilities or their logs, padded with at least one state that has none."""


class PairEdges(NamedTuple):
    """The transitions of the reformed model (section 5.3) at a site, or stacked for all sites.

    A node is an individual with a pair of states. Nodes are numbered within a site; those before
    the first site and after the last are the individuals. Padding uses the last node, one more
    individual, and a state of the table's padding.

    Attributes:
        first: The first haplotype's state and allele, as an index into the flattened table.
        second: The same for the second haplotype.
    """

    source: Int[Array, " edges"]
    target: Int[Array, " edges"]
    individual: Int[Array, " edges"]
    first: Int[Array, " edges"]
    second: Int[Array, " edges"]


def reciprocal(total: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The factor that rescales a message. Any constant would do, so it has no derivative."""
    return 1 / lax.stop_gradient(jnp.where(total > 0, total, 1))


def log_total(scales: Float[Array, " sites *individuals"]) -> Float[Array, "*individuals"]:
    """The log-likelihood, from each site's total before it was rescaled by `reciprocal`."""
    logs = jnp.log(jnp.where(scales > 0, scales, 1))
    total = lax.stop_gradient(logs[:-1]).sum(axis=0) + logs[-1]
    return jnp.where((scales > 0).all(axis=0), total, -jnp.inf)


def _forward(
    n_individuals: int, probability: Table, edges: PairEdges
) -> tuple[Float[Array, "sites edges"], Float[Array, "sites individuals"]]:
    """Appendix A.2's α: each edge's scaled share of it, and each individual's scale."""
    size, flat = edges.source.shape[1], probability.ravel()

    def step(alpha: Float[Array, " nodes"], edge: PairEdges) -> tuple[Array, tuple[Array, Array]]:
        weight = gather(alpha, edge.source) * gather(flat, edge.first) * gather(flat, edge.second)
        scale = SUM.segment(weight, edge.individual, n_individuals + 1)
        weight *= gather(reciprocal(scale), edge.individual)
        return SUM.segment(weight, edge.target, size), (weight, scale)

    return lax.scan(step, SUM.full((size,), 1), edges)[1]


def log_likelihoods(
    n_individuals: int, probability: Table, edges: PairEdges
) -> Float[Array, " individuals"]:
    return log_total(_forward(n_individuals, probability, edges)[1])


def expected_uses(
    n_individuals: int, probability: Table, edges: PairEdges
) -> tuple[Table, Float[Array, "sites individuals"]]:
    """How often each state is expected to be left by each allele, and the logs of the scales."""
    weights, scales = _forward(n_individuals, probability, edges)
    size = edges.source.shape[1]

    def step_back(later: Float[Array, " nodes"], inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        """Appendix A.2's β, carried as the posterior αβ / P(G)."""
        weight, target, source = inputs
        reached = SUM.segment(weight, target, size)
        posterior = weight * gather(later / jnp.where(reached > 0, reached, 1), target)
        return SUM.segment(posterior, source, size), posterior

    last = SUM.segment(weights[-1], edges.target[-1], size)
    _, posteriors = lax.scan(step_back, last, (weights, edges.target, edges.source), reverse=True)
    by_first = SUM.segment(posteriors.ravel(), edges.first.ravel(), probability.size)
    by_second = SUM.segment(posteriors.ravel(), edges.second.ravel(), probability.size)
    return (by_first + by_second).reshape(probability.shape), jnp.log(scales)


def if_possible(
    alleles: Int[Array, " sites *individuals 2"], tops: Float[Array, " sites *individuals"]
) -> Int8[Array, " *individuals sites 2"]:
    """A best configuration, or `MISSING` throughout if some site's best score was log 0."""
    is_possible = (tops > LOG_ZERO / 2).all(axis=0, keepdims=True)
    alleles = jnp.where(is_possible[..., None], alleles, MISSING)
    return jnp.moveaxis(alleles, 0, -2).astype(jnp.int8)


def best_configurations(
    n_individuals: int, log_probability: Table, edges: PairEdges
) -> Int8[Array, "individuals sites 2"]:
    """Appendix A.1's dynamic programme. Of edges that tie, the first wins."""
    size, flat = edges.source.shape[1], log_probability.ravel()
    numbers = jnp.arange(size, dtype=jnp.int32)

    def step(best: Float[Array, " nodes"], edge: PairEdges) -> tuple[Array, tuple[Array, Array]]:
        score = gather(best, edge.source) + gather(flat, edge.first) + gather(flat, edge.second)
        top = MAX.segment(score, edge.individual, n_individuals + 1)
        score -= gather(top, edge.individual)
        best = MAX.segment(score, edge.target, size)
        winners = jnp.where(score >= gather(best, edge.target), numbers, size - 1)
        choice = jnp.full(size, size - 1, jnp.int32).at[edge.target].min(winners)
        return best, (choice, top[:n_individuals])

    def step_back(node: Array, inputs: tuple[PairEdges, Array]) -> tuple[Array, Array]:
        chosen = gather(inputs[0], gather(inputs[1], node))
        alleles = jnp.stack([chosen.first, chosen.second], axis=1) % log_probability.shape[1]
        return chosen.source, alleles

    choices, tops = lax.scan(step, MAX.full((size,), 0), edges)[1]
    _, alleles = lax.scan(step_back, numbers[:n_individuals], (edges, choices), reverse=True)
    return if_possible(alleles, tops)
