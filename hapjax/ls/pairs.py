"""The diploid forward recursion on the panel's leaves.

Across a leaf, pair (j, k) in classes (c, d) moves to a[c, d]·p[j, k] + u[d, j] + u[c, k], where
u[d, j] is what has switched into a template of class d while the other path sat on j. A site then
costs classes × N, and only a leaf's two edges cost N².
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hapjax.core.semirings import Semiring, gather
from hapjax.ls import dense
from hapjax.ls.weights import Weights, either_order
from hapjax.panel.blocks import Blocks


class _Terms(NamedTuple):
    """A site's small factors. They travel in the loop's carry, a step ahead: left to itself, XLA
    would compute them again for every element of the large arrays."""

    stay: Array
    inflow: Array
    by_class: list[Array]
    by_template: list[Array]
    shift: Array


def pays_off(blocks: Blocks) -> bool:
    """Whether leaves are long and narrow enough to beat the dense recursion."""
    n = blocks.n_haplotypes
    return 3 * len(blocks.classes[0]) * n + 3 * blocks.alleles.size < blocks.n_sites * n


def lanes(blocks: Blocks) -> int:
    """On a CPU: whole vectors for a small panel; a large one fills them by itself."""
    return 1 if blocks.n_haplotypes > 256 else 32


def forward(
    ring: Semiring, blocks: Blocks, weights: Weights, genotypes: Array, allowed: Array
) -> Array:
    """The log of the total over pairs of paths, for each of (n, sites, 2) genotypes.

    Arrays have a lane for each sample in their last axis.
    """
    n, width, n_lanes = blocks.n_haplotypes, blocks.width(0), len(genotypes)
    add, mul = ring.add, ring.mul
    present, calls = ring.indicator(allowed), genotypes.transpose(1, 2, 0)
    both_present = mul(present[:, None], present[None, :])
    edges = jnp.asarray(blocks.bounds[0])

    def leaf(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        state, shift = carry
        classes = dense.leaf_classes(blocks, index)
        mass = ring.segment(state, classes, width)
        size = ring.segment(present, classes, width)[:, None]
        # A class of excluded templates emits nothing, or its factors could overflow.
        inhabited = ring.indicator(size[:, 0] > ring.zero)

        def terms(site: Array, a: Array, u: Array) -> _Terms:
            here = jax.tree.map(lambda x: x.reshape(1, -1), weights.at(site))
            arrived = mul(gather(ring.total(u, 1), classes), present)
            # Written out, the sum over classes vectorises; as a fused reduction it does not.
            rows = (add(mul(a[d], mass[d]), mul(u[d], size[d])) for d in range(width))
            margin = functools.reduce(add, rows, arrived)
            total = ring.total(margin, keepdims=True)
            factor, shift = ring.rescale(total)
            inflow = dense.pair_inflow(ring, here, mul(margin, factor), mul(total, factor))
            alleles = jnp.asarray(blocks.alleles)[site][:, None]
            emissions = [here.emission(ring, alleles, allele[None]) for allele in calls[site]]
            emissions = [mul(emission, inhabited) for emission in emissions]
            stay = mul(mul(here.stay, here.stay), factor)
            return _Terms(stay, mul(inflow, present), emissions, gather(emissions, classes), shift)

        def step(site: Array, carry: Any) -> Any:
            a, u, now, shift = carry
            rows, columns = [x[:, None] for x in now.by_class], [x[None] for x in now.by_template]
            emission = either_order(ring, rows, columns)
            a = mul(mul(a, now.stay[None]), emission)
            u = mul(add(mul(u, now.stay[None]), now.inflow[None]), emission)
            return a, u, terms(jnp.minimum(site + 1, blocks.n_sites - 1), a, u), shift + now.shift

        a, u = (ring.full((width, n, n_lanes), value) for value in (ring.one, ring.zero))
        first, stop = edges[index], edges[index + 1]
        a, u, _, shift = lax.fori_loop(first, stop, step, (a, u, terms(first, a, u), shift))
        moved = add(gather(u, classes), u.swapaxes(0, 1).at[:, classes].get(mode="clip"))
        return add(mul(gather(a, classes), state), mul(moved, both_present)), shift

    start = jnp.broadcast_to(both_present, (n, n, n_lanes)), ring.full((1, n_lanes), 0)
    state, shift = lax.fori_loop(0, len(edges) - 1, leaf, start)
    return ring.log_total(ring.total(ring.total(state)), shift[0])


log_total = jax.custom_jvp(forward, nondiff_argnums=(0,))
"""`forward`, with the derivative of the dense recursion."""


@log_total.defjvp
def _log_total_jvp(ring: Semiring, primals: Any, tangents: Any) -> tuple[Array, Array]:
    blocks, weights, genotypes, allowed = primals
    masks = jnp.broadcast_to(allowed.T, (len(genotypes), len(allowed)))

    def totals(weights: Weights) -> Array:
        one = lambda calls, mask: dense.Chain(ring, blocks, weights, calls, mask).forward()[0]  # noqa: E731
        return jax.vmap(one)(genotypes, masks)

    return jax.jvp(totals, (weights,), (tangents[1],))
