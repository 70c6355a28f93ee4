"""The diploid forward recursion on the panel's leaves.

Across a leaf, pair (j, k) in classes (c, d) moves to a[c, d]·p[j, k] + u[d, j]·size[k] +
u[c, k]·size[j], where u[d, j] is what has switched into a template of class d while the other path
sat on j. A site then costs classes × N, and only a leaf's two edges cost N².
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int32, Num

from hapjax.core import schedules
from hapjax.core.semirings import Semiring, gather
from hapjax.ls import dense, loops, sparse
from hapjax.ls.sparse import Ledger, Site
from hapjax.ls.steps import PairTerms, Steps
from hapjax.panel import layouts
from hapjax.panel.layouts import EvenBlocks, Layout


def lanes(blocks: Layout) -> int:
    """On a CPU: whole vectors for a small panel; a large one fills them by itself."""
    return 1 if blocks.n_haplotypes > 256 else 32


class PairMap(NamedTuple):
    """The map from a leaf's edge to the current site. Both are indexed by [d, j]."""

    a: Num[Array, "classes haplotypes lanes"]
    u: Num[Array, "classes haplotypes lanes"]


class SmallFactors(NamedTuple):
    """What a site's step needs besides the map.

    They travel in the loop's carry, a site ahead. Left to itself, XLA would compute them again for
    every element of the large arrays.
    """

    stay: Num[Array, "1 lanes"]
    inflow: Num[Array, "haplotypes lanes"]
    terms: PairTerms
    shift: Num[Array, "1 lanes"]


class PairLeaf(NamedTuple):
    """A leaf, and the pairs that enter it.

    Attributes:
        mass: The total of the pairs with one path in each class, and the other on each template.
        class_size: The total size of each class.
    """

    ring: Semiring
    classes: Int32[Array, " haplotypes"]
    size: Num[Array, " haplotypes #lanes"]
    mass: Num[Array, "classes haplotypes lanes"]
    class_size: Num[Array, " classes #lanes"]

    def margin(self, now: PairMap) -> Num[Array, "haplotypes lanes"]:
        """The total of the pairs with one path on each template."""
        add, mul, sizes = self.ring.add, self.ring.mul, self.class_size[:, None]
        arrived = mul(gather(self.ring.total(now.u, 1), self.classes), self.size)
        if schedules.on_gpu():
            return add(arrived, self.ring.total(add(mul(now.a, self.mass), mul(now.u, sizes))))
        # Written out, the sum over classes vectorises; as a fused reduction it does not.
        rows = zip(now.a, self.mass, now.u, sizes, strict=True)
        return functools.reduce(add, (add(mul(a, p), mul(u, n)) for a, p, u, n in rows), arrived)

    def factors(self, now: PairMap, site: Site) -> SmallFactors:
        ring, steps = self.ring, site.steps
        stay, jump, margin = steps.stay[None], steps.jump[None], self.margin(now)
        total = ring.total(margin, keepdims=True)
        factor, shift = ring.rescale(total)
        margin, total = ring.mul(margin, factor), ring.mul(total, factor)
        inflow = dense.pair_inflow(ring, stay, jump, margin, total, self.size)
        stays = ring.mul(ring.mul(stay, stay), factor)
        return SmallFactors(stays, inflow, self._terms(site), shift)

    def _terms(self, site: Site) -> PairTerms:
        """By class for one path, and by template for the other."""
        # A class with no template emits nothing, or its factors could overflow.
        inhabited = self.ring.indicator(self.class_size > self.ring.zero)
        terms = site.steps.pair_terms(self.ring, site.alleles)
        terms = jax.tree.map(lambda x: self.ring.mul(x, inhabited), terms)
        return terms._replace(second=gather(terms.second, self.classes))

    def step(self, now: PairMap, small: SmallFactors) -> PairMap:
        """Each path stays or switches on its own, and then the pair emits the genotype."""
        add, mul = self.ring.add, self.ring.mul
        emission = small.terms.emission(self.ring)
        a = mul(mul(now.a, small.stay[None]), emission)
        u = mul(add(mul(now.u, small.stay[None]), small.inflow[None]), emission)
        return PairMap(a, u)

    def across(
        self, run: loops.Series, first: Site, following: Site, ledger: Ledger
    ) -> tuple[PairMap, Ledger]:
        """The map across a `run` of sites. `following` has, at each site, the next one's tables."""

        def step(loop: tuple[PairMap, SmallFactors, Array], next_site: Site) -> tuple:
            now, small, shift = loop
            now, inflow = self.step(now, small), None if ledger.records is None else small.inflow
            return (now, self.factors(now, next_site), shift + small.shift), inflow

        now = PairMap(
            *(self.ring.full(self.mass.shape, x) for x in (self.ring.one, self.ring.zero))
        )
        start = now, self.factors(now, first), ledger.shift
        (now, _, shift), records = loops.over_sites(run, step, start, following, ledger.records)
        return now, Ledger(shift, records)

    def apply(self, now: PairMap, state: Array) -> Num[Array, "haplotypes haplotypes lanes"]:
        add, mul = self.ring.add, self.ring.mul
        first = mul(gather(now.u, self.classes), self.size[:, None])
        second = mul(now.u.swapaxes(0, 1).at[:, self.classes].get(mode="clip"), self.size[None])
        return add(mul(gather(now.a, self.classes), state), add(first, second))


def _leaves(blocks: Layout) -> tuple[loops.Series, Callable[[Array], Int32[Array, " haplotypes"]]]:
    """All the leaves, and a function that gives each haplotype's class in one."""
    count, inside = (
        loops.children(blocks, blocks.depth, 0).length,
        [jnp.arange(len(blocks.classes[0]))],
    )
    if not isinstance(blocks, EvenBlocks):
        for edges in blocks.bounds[1:-1]:
            inside.append(layouts.parents(edges, inside[-1]))
        for edges in blocks.bounds[-2:0:-1]:
            count = jnp.asarray(edges)[count]

    def classes_of(index: Array) -> Array:
        tables = [loops.classes(blocks, level, x[index]) for level, x in enumerate(inside)]
        return functools.reduce(gather, tables)

    return loops.Series(0, count), classes_of


def _run(
    ring: Semiring,
    blocks: Layout,
    steps: Steps,
    size: Num[Array, " haplotypes #lanes"],
    shape: tuple[int, int],
    records: Num[Array, "sites haplotypes lanes"] | None = None,
) -> tuple[Num[Array, "haplotypes haplotypes lanes"], Ledger]:
    """The pairs after the last site. Any `records` are filled with each site's inflow."""
    n, width, n_lanes = blocks.n_haplotypes, blocks.width(0), shape[1]
    sites = sparse.site_tables(ring, blocks, steps, shape[0], len(blocks.alleles))
    following = jax.tree.map(lambda table: jnp.roll(table, -1, 0), sites)
    leaves, classes_of = _leaves(blocks)

    def across_leaf(index: Array, carry: tuple[Array, Ledger]) -> tuple[Array, Ledger]:
        (state, ledger), classes = carry, classes_of(index)
        leaf = PairLeaf(
            ring, classes, size, *(ring.segment(x, classes, width) for x in (state, size))
        )
        run = loops.children(blocks, 0, index)
        now, ledger = leaf.across(run, loops.row(sites, run.first), following, ledger)
        return leaf.apply(now, state), ledger

    prior = jnp.broadcast_to(ring.mul(size[:, None], size[None]), (n, n, n_lanes))
    return loops.over(leaves, across_leaf, (prior, Ledger(ring.full((1, n_lanes), 0), records)))


def forward(
    ring: Semiring,
    blocks: Layout,
    steps: Steps,
    size: Num[Array, " haplotypes #lanes"],
    shape: tuple[int, int],
) -> Num[Array, " lanes"]:
    """The log of the total over pairs of paths. The arguments are those of `sparse.forward`."""
    state, ledger = _run(ring, blocks, steps, size, shape)
    return ring.log_total(ring.total(ring.total(state)), ledger.shift[0])


def inflows(
    ring: Semiring,
    blocks: Layout,
    steps: Steps,
    size: Num[Array, " haplotypes #lanes"],
    shape: tuple[int, int],
) -> tuple[Num[Array, "sites haplotypes lanes"], Num[Array, "haplotypes lanes"]]:
    """`dense.pair_inflow` before each site, and the margin after the last, for a ring that
    does not rescale."""
    blank = ring.full((len(blocks.alleles), blocks.n_haplotypes, shape[1]), ring.zero)
    state, ledger = _run(ring, blocks, steps, size, shape, blank)
    return ledger.records, ring.total(state)
