"""Sum-product and max-sum scans over the pairs of states that genotypes allow.

Few pairs are consistent with a genotype, so the host lists the edges between them, for many
individuals together, and each site is one segmented sum over its edges.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hapjax.core import resources, tiles
from hapjax.core.alleles import MISSING
from hapjax.core.semirings import MAX, SUM, gather
from hapjax.vmm.fragments import Model

_INDIVIDUALS = 128


class Edges(NamedTuple):
    """(sites, edges). Nodes are numbered within a site; those before the first are individuals.

    `first` and `second` index the flattened (states, alleles) table. Padding uses the last node,
    one more individual, and one more entry of that table.
    """

    source: Any
    target: Any
    individual: Any
    first: Any
    second: Any


def _edges(model: Model, successors: np.ndarray, genotypes: np.ndarray, ordered: bool) -> Edges:
    """Sums need no order within a pair of states, and without it there are half as many."""
    n, (n_states, width) = len(genotypes), successors.shape
    one, other = np.divmod(np.arange(width * width), width)
    calls = genotypes.transpose(1, 0, 2)[..., None]

    def fits(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        left, right = calls[:, :, 0], calls[:, :, 1]
        return ((left == x) | (left == MISSING)) & ((right == y) | (right == MISSING))

    allowed = (fits(one, other) | fits(other, one)) & (
        np.maximum(one, other) < model.n_alleles[:, None, None]
    )
    who, first, second = np.arange(n), np.zeros(n, int), np.zeros(n, int)
    sites, most, flat = [], 0, successors.ravel()
    for options in allowed:
        source, pair = np.nonzero(options[who])
        most = max(most, len(source))
        resources.require(60 * most * len(allowed), "the VMM lattice, which missing calls widen,")
        who, first, second = (
            who[source],
            first[source] * width + one[pair],
            second[source] * width + other[pair],
        )
        left, right = flat[first], flat[second]
        if not ordered:
            left, right = np.minimum(left, right), np.maximum(left, right)
        keys = (who * (n_states + 1) + left) * (n_states + 1) + right
        _, kept, target = np.unique(keys, return_index=True, return_inverse=True)
        sites.append((source, target, who, first, second))
        who, first, second = who[kept], left[kept], right[kept]
    size = tiles.bucket(max(most, _INDIVIDUALS) + 1, 2)
    blanks = size - 1, size - 1, _INDIVIDUALS, successors.size, successors.size
    table = np.empty((5, len(sites), size), np.int32)
    table[:] = np.array(blanks)[:, None, None]
    for site, columns in enumerate(sites):
        table[:, site, : len(columns[0])] = columns
    return Edges(*table)


def _scan_forward(probability: Array, edges: Edges) -> tuple[Array, Array]:
    """Each edge's scaled forward weight, and each individual's scale."""
    size = edges.source.shape[1]

    def step(nodes: Array, edge: Edges) -> tuple[Array, tuple[Array, Array]]:
        weight = (
            gather(nodes, edge.source)
            * gather(probability, edge.first)
            * gather(probability, edge.second)
        )
        scale = SUM.segment(weight, edge.individual, _INDIVIDUALS + 1)
        weight *= gather(1 / jnp.where(scale > 0, scale, 1), edge.individual)
        return SUM.segment(weight, edge.target, size), (weight, scale)

    return lax.scan(step, SUM.full((size,), 1), edges)[1]


def _expectations(probability: Array, edges: Edges) -> tuple[Array, Array]:
    weights, scales = _scan_forward(probability, edges)
    size = edges.source.shape[1]

    def step(later: Array, inputs: Any) -> tuple[Array, Array]:
        weight, target, source = inputs
        reached = SUM.segment(weight, target, size)
        posterior = weight * gather(later / jnp.where(reached > 0, reached, 1), target)
        return SUM.segment(posterior, source, size), posterior

    last = SUM.segment(weights[-1], edges.target[-1], size)
    posteriors = lax.scan(step, last, (weights, edges.target, edges.source), reverse=True)[1]
    uses = (SUM.segment(posteriors.ravel(), x.ravel(), len(probability)) for x in edges[3:])
    return jnp.add(*uses), jnp.log(scales)


def _best(log_probability: Array, edges: Edges) -> tuple[Array, Array]:
    size = edges.source.shape[1]
    numbers = jnp.arange(size, dtype=jnp.int32)

    def winners(score: Array, group: Array, count: int) -> tuple[Array, Array]:
        best = MAX.segment(score, group, count)
        candidates = jnp.where(score >= gather(best, group), numbers, size - 1)
        return best, jnp.full(count, size - 1, jnp.int32).at[group].min(candidates)

    def step(nodes: Array, edge: Edges) -> tuple[Array, tuple[Array, Array]]:
        score = nodes[edge.source] + log_probability[edge.first] + log_probability[edge.second]
        score = jnp.maximum(score, MAX.zero)
        top, last = winners(score, edge.individual, _INDIVIDUALS + 1)
        nodes, choice = winners(score - top[edge.individual], edge.target, size)
        return nodes, (choice, last)

    def step_back(node: Array, inputs: tuple[Edges, Array]) -> tuple[Array, tuple[Array, Array]]:
        edge, choice = inputs[0], inputs[1][node]
        return edge.source[choice], (edge.first[choice], edge.second[choice])

    choices, lasts = lax.scan(step, MAX.full((size,), 0), edges)[1]
    return lax.scan(step_back, edges.target[-1][lasts[-1]], (edges, choices), reverse=True)[1]


def _each_group(
    function: Any, model: Model, table: np.ndarray, genotypes: np.ndarray, blank: float
) -> Iterator[Any]:
    successors = model.successors()
    more = tiles.bucket(table.size + 1) - table.size
    flat = np.append(table, np.full(more, blank)).astype(SUM.dtype)
    groups = np.array_split(genotypes, max(1, -(-len(genotypes) // _INDIVIDUALS)))

    def run(group: np.ndarray) -> Any:
        edges = _edges(model, successors, group, ordered=function is _best)
        found = tiles.kernel(function)(flat, edges)
        return len(group), *map(np.asarray, found)

    for start in range(0, len(groups), resources.threads()):
        yield from tiles.thread_map(
            run, groups[start : start + resources.threads()], resources.threads()
        )


def expectations(model: Model, genotypes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The expected uses of each (state, allele), and each individual's log-likelihood."""
    uses, totals = np.zeros(model.probability.size), []
    for count, more, logs in _each_group(_expectations, model, model.probability, genotypes, 0):
        uses += more[: len(uses)]
        totals.append(logs[:, :count].sum(axis=0, dtype=float))
    return uses.reshape(model.probability.shape), np.concatenate(totals)


def best_configurations(model: Model, genotypes: np.ndarray) -> np.ndarray:
    logs = np.log(model.probability.clip(1e-300))
    parts = _each_group(_best, model, logs, genotypes, MAX.zero)
    pairs = [np.stack([first.T, second.T], axis=2)[:count] for count, first, second in parts]
    return (np.concatenate(pairs) % logs.shape[1]).astype(np.int8)
