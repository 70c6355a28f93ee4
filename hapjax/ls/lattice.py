"""The recursions in exact integers, where a switch and a mismatch each have a whole cost.

Queries are (lanes, sites) haplotypes or (lanes, sites, 2) genotypes, and each lane has its own
costs. `blocks` is `panel.core.layout(panel)`.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int8, Int32, Integer

from hapjax.core.alleles import MISSING
from hapjax.core.semirings import LATTICE
from hapjax.ls import factors, pair_paths, pairs, sparse
from hapjax.ls.steps import Steps
from hapjax.panel.layouts import Layout

Calls = Int8[Array, "lanes sites ..."]
Excluded = Int32[Array, "lanes excluded"]
Costs = Int32[Array, " lanes"]


def steps_of(queries: Calls, switch: Costs, mismatch: Costs) -> Steps:
    observed = jnp.moveaxis(queries.reshape(*queries.shape[:2], -1), 0, -1)
    emission = jnp.stack([jnp.zeros_like(mismatch), -mismatch])[None]
    return Steps(jnp.zeros((1, 1), jnp.int32), -switch[None], emission, observed)


def sizes_of(blocks: Layout, exclude: Excluded) -> Int32[Array, " haplotypes #lanes"]:
    mask = factors.allowed(exclude, blocks.n_haplotypes)
    return LATTICE.indicator(jnp.ones((blocks.n_haplotypes, 1), bool) if mask is None else mask)


def mismatches(
    alleles: Integer[Array, " n"], call: Int8[Array, "*ploidy"]
) -> Int32[Array, "n ..."]:
    """Those of each template with one allele, or of each pair with a genotype's better order."""
    wrong = (alleles[None] != call.reshape(-1, 1)) & (call.reshape(-1, 1) != MISSING)
    wrong = wrong.astype(jnp.int32)
    if call.ndim == 0:
        return wrong[0]
    one_order = wrong[0][:, None] + wrong[1][None]
    return jnp.minimum(one_order, one_order.T)


def least_cost(
    blocks: Layout, queries: Calls, exclude: Excluded, switch: Costs, mismatch: Costs
) -> Costs:
    """The least total cost of a path, or of a pair of paths. It saturates at 2³⁰."""
    forward = sparse.forward if queries.ndim == 2 else pairs.forward
    steps, shape = steps_of(queries, switch, mismatch), (queries.shape[1], len(queries))
    return -forward(LATTICE, blocks, steps, sizes_of(blocks, exclude), shape)


def best_paths(
    blocks: Layout, queries: Calls, exclude: Excluded, switch: Costs, mismatch: Costs
) -> Int32[Array, "lanes sites ..."]:
    """A path, or a pair of paths, of the least total cost."""
    steps, shape = steps_of(queries, switch, mismatch), (queries.shape[1], len(queries))
    size = sizes_of(blocks, exclude)
    if queries.ndim == 2:
        return sparse.best_paths(LATTICE, blocks, steps, size, shape)[0].T
    return pair_paths.best_paths(blocks, steps, size, shape)
