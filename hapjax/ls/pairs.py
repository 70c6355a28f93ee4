"""The diploid forward recursion on the panel's leaves.

Across a leaf, pair (j, k) in classes (c, d) moves to a[c, d]·p[j, k] + u[d, j] + u[c, k], where
u[d, j] is what has switched into a template of class d while the other path sat on j. A site then
costs classes × N, and only a leaf's two edges cost N².
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hapjax.ls import dense
from hapjax.ls.semiring import Semiring, gather
from hapjax.ls.weights import Weights
from hapjax.panel.blocks import Blocks


def pays_off(blocks: Blocks) -> bool:
    """Whether leaves are long and narrow enough to beat the dense recursion."""
    n = blocks.n_haplotypes
    return 3 * len(blocks.classes[0]) * n + 3 * blocks.alleles.size < blocks.n_sites * n


def forward(chain: dense.Chain) -> Array:
    """The log of the total over pairs of paths."""
    ring, blocks = chain.ring, chain.blocks
    n, width = blocks.n_haplotypes, blocks.width(0)
    add, mul = ring.add, ring.mul
    present = ring.indicator(jnp.ones(n, bool) if chain.allowed is None else chain.allowed)
    edges = jnp.asarray(blocks.bounds[0])

    def leaf(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        state, shift = carry
        classes = dense.leaf_classes(blocks, index)
        mass = ring.segment(state, classes, width)
        size = ring.segment(present, classes, width)[:, None]

        def step(site: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            a, u, shift = carry
            weights, alleles = chain.weights.at(site), jnp.asarray(blocks.alleles)[site]
            arrived = mul(gather(ring.total(u, 1), classes), present)
            margin = add(ring.total(add(mul(a, mass), mul(u, size))), arrived)
            factor, more = ring.rescale(ring.total(margin))
            inflow = mul(dense.pair_inflow(ring, weights, mul(margin, factor)), present)
            stay = mul(mul(weights.stay, weights.stay), factor)
            emission = weights.pair_emission(
                ring, alleles, gather(alleles, classes), chain.query[site]
            )
            u = add(mul(u, stay), inflow[None])
            return mul(mul(a, stay), emission), mul(u, emission), shift + more

        identity = ring.full((width, n), ring.one), ring.full((width, n), ring.zero)
        a, u, shift = lax.fori_loop(edges[index], edges[index + 1], step, (*identity, shift))
        moved = gather(u, classes)
        return chain.masked(add(mul(gather(a, classes), state), add(moved, moved.T))), shift

    state, shift = lax.fori_loop(0, len(edges) - 1, leaf, (chain.start(), ring.full((), 0)))
    return ring.log_total(ring.total(state, None), shift)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_total(
    ring: Semiring, blocks: Blocks, weights: Weights, genotypes: Array, allowed: Array | None
) -> Array:
    """`forward`, with the derivative of the dense recursion."""
    return forward(dense.Chain(ring, blocks, weights, genotypes, allowed))


@log_total.defjvp
def _log_total_jvp(ring: Semiring, primals: Any, tangents: Any) -> tuple[Array, Array]:
    blocks, weights, *rest = primals
    return jax.jvp(
        lambda w: dense.Chain(ring, blocks, w, *rest).forward()[0], (weights,), (tangents[1],)
    )
