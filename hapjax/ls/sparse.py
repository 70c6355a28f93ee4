"""The forward recursion on blocks.

Across a block, every member of a class moves by the same map, p → a·p + b·size. So a block costs
one segmented reduction into its classes, the same recursion over those classes, and one gather
back. Arrays are (classes, lanes), with a lane for each query.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int32, Integer, Num, PyTree

from hapjax.core import schedules
from hapjax.core.semirings import LOG, Semiring, Trace, Traced, Value, gather
from hapjax.ls import loops
from hapjax.ls.loops import Index, Series
from hapjax.ls.steps import Steps
from hapjax.panel.layouts import Layout

LANES = 128
"""On a CPU, enough lanes to hide a step's fixed cost, and few enough to stay in cache."""


class Affine(NamedTuple):
    """The map p → a·p + b·size of each class, from a block's edge to the current site."""

    a: Num[Array, "classes lanes"]
    b: Num[Array, "classes lanes"] | Trace


class Members(NamedTuple):
    """For each class, its members' total forward value at the block's edge, and their size."""

    mass: Num[Array, "classes lanes"] | Trace
    size: Num[Array, " classes #lanes"] | Trace


class Mixing(NamedTuple):
    """Switches that join lanes. Each query has a lane in every layer, and layers lie end to end.

    A switch draws on its own lane's total by `within`, and on that of all the query's lanes by
    `across`. These take the place of the steps' `jump`.
    """

    within: Num[Array, "layers queries"]
    across: Num[Array, "layers queries"]

    def pooled(self, ring: Semiring, values: Num[Array, "*rows lanes"]) -> Array:
        """In each lane, the total over its query's lanes."""
        layered = values.reshape(-1, *self.across.shape[-2:])
        totals = ring.total(layered, 1, keepdims=True)
        return jnp.broadcast_to(totals, layered.shape).reshape(values.shape)

    def as_jump(self, ring: Semiring, total: Num[Array, "*sites 1 lanes"]) -> tuple[Array, Array]:
        """A jump and a total that give the same step to lanes that are not joined."""
        whole = self.pooled(ring, total)
        share = ring.mul(total, ring.inverse(whole)).reshape(self.within.shape)
        jump = ring.add(ring.mul(self.within, share), self.across)
        return jump.reshape(*jump.shape[:-2], -1), whole

    def backwards(self, ring: Semiring, onwards: Num[Array, "1 lanes"]) -> Num[Array, "1 lanes"]:
        """The slope by each lane's total, from the slope by what lands in each lane."""
        within, across = (ring.mul(x.reshape(onwards.shape), onwards) for x in self)
        return ring.add(within, self.pooled(ring, across))


class Site(NamedTuple):
    """What a step reads at a site; or, with a leading axis, the tables of all sites."""

    number: Int32[Array, ""]
    alleles: Integer[Array, " classes"]
    steps: Steps
    mixing: Mixing | None = None

    def with_jump(self, jump: Num[Array, "*sites lanes"]) -> "Site":
        return self._replace(steps=self.steps._replace(jump=jump))


class Ledger(NamedTuple):
    """The sum of all rescalings so far, and tables of what is recorded at each site."""

    shift: Num[Array, "1 lanes"]
    records: PyTree = None


def site_tables(ring: Semiring, blocks: Layout, steps: Steps, n_sites: int, length: int) -> Site:
    """The tables of `n_sites` sites, filled up to `length` with sites at which nothing happens."""
    alleles = jnp.pad(jnp.asarray(blocks.alleles), [(0, length - len(blocks.alleles)), (0, 0)])
    return Site(jnp.arange(length, dtype=jnp.int32), alleles, steps.padded(ring, n_sites, length))


class BlockModel(NamedTuple):
    """A panel's blocks, and the steps of some queries in the arithmetic of `ring`.

    Attributes:
        size: The weight of each template, as a prior and as a place for a switch to land.
        record: From the total before a site, what the ledger keeps of it.
    """

    ring: Semiring
    blocks: Layout
    sites: Site
    size: Num[Array, " haplotypes #lanes"] | Trace
    lanes: int
    record: Callable[[Value], PyTree] = lambda total: None

    def identity(self, level: int) -> Affine:
        ring, shape = self.ring, (self.blocks.width(level), self.lanes)
        nothing = ring.full(shape, ring.zero)
        b = (
            Trace(nothing, None, jnp.zeros(shape, jnp.int32))
            if isinstance(ring, Traced)
            else nothing
        )
        return Affine(ring.full(shape, ring.one), b)

    def start(self) -> Value:
        """Each template's forward value before the first site."""
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (len(x), self.lanes)), self.size)

    def apply(self, affine: Affine, members: Members) -> Value:
        """What classes hold now."""
        ring = self.ring
        return ring.add(ring.mul(affine.a, members.mass), ring.mul(affine.b, members.size))

    def then(self, first: Affine, second: Affine) -> Affine:
        ring = self.ring
        b = ring.add(ring.mul(first.b, second.a), second.b)
        return Affine(ring.bounded(ring.mul(first.a, second.a)), ring.bounded(b))

    def children(self, level: int, block: Index) -> Series:
        """Logs are seldom needed, and long to compile, so their sites are never written out."""
        series = loops.children(self.blocks, level, block)
        return series._replace(is_unrolled=False) if self.ring is LOG else series

    def collect(self, level: int, block: Index, values: Value) -> Value:
        """Add up the values of a block's parent's classes, by the block's own classes."""
        classes = loops.classes(self.blocks, level, block)
        return self.ring.segment(values, classes, self.blocks.width(level))

    def spread(self, level: int, block: Index, values: PyTree) -> PyTree:
        """Give each class of a block's parent the values of its class in the block."""
        return gather(values, loops.classes(self.blocks, level, block))

    def pooled(self, values: Num[Array, "1 lanes"]) -> Num[Array, "1 lanes"]:
        """In each lane, the total over its query's lanes."""
        return values if self.sites.mixing is None else self.sites.mixing.pooled(self.ring, values)

    def unmixed(self, site: Site, total: Value) -> tuple[Site, Value]:
        """A site and the total before it, as each lane sees them by itself."""
        if site.mixing is None:
            return site, total
        jump, whole = schedules.stored(site.number, site.mixing.as_jump(self.ring, total))
        return site.with_jump(jump), whole

    def transition(self, site: Site, total: Value) -> tuple[Affine, Array]:
        """The map of staying or switching just before a site, rescaled, and the rescaling."""
        ring, steps = self.ring, site.steps
        factor, shift = ring.rescale(total)
        stay = ring.mul(steps.stay[None], factor)
        jump = ring.mul(steps.jump[None], ring.mul(ring.restart(total, site.number), factor))
        return Affine(stay, jump), shift

    def step(self, affine: Affine, site: Site, total: Value) -> tuple[Affine, Array]:
        """Equation 7 of Rosen and Paten (2019), for every member of every class at once."""
        transition, shift = self.transition(site, total)
        a, b = self.then(affine, transition)
        emission = site.steps.emit(self.ring, site.alleles)
        return Affine(self.ring.mul(a, emission), self.ring.mul(b, emission)), shift

    def across_leaf(self, leaf: Index, members: Members, ledger: Ledger) -> tuple[Affine, Ledger]:
        def step(carry: tuple[Affine, Array], site: Site) -> tuple[tuple[Affine, Array], PyTree]:
            total = self.ring.fold(self.apply(carry[0], members))  # Equation 8.
            affine, shift = self.step(carry[0], *self.unmixed(site, total))
            return (affine, carry[1] + shift), self.record(total)

        sites, start = self.children(0, leaf), (self.identity(0), ledger.shift)
        (affine, shift), records = loops.over_sites(sites, step, start, self.sites, ledger.records)
        return affine, Ledger(shift, records)

    def across(
        self, level: int, block: Index, outer: Members, ledger: Ledger
    ) -> tuple[Affine, Ledger]:
        """The map across a block, for each class of its parent."""
        members = Members(*(self.collect(level, block, values) for values in outer))

        def across_child(child: Array, carry: tuple[Affine, Ledger]) -> tuple[Affine, Ledger]:
            affine, ledger = carry
            now = Members(self.apply(affine, members), members.size)
            inner, ledger = self.across(level - 1, child, now, ledger)
            return self.then(affine, inner), ledger

        if level:
            children = self.children(level, block)
            affine, ledger = loops.over(children, across_child, (self.identity(level), ledger))
        else:
            affine, ledger = self.across_leaf(block, members, ledger)
        return self.spread(level, block, affine), ledger

    def advance(self, block: Index, carry: tuple[Value, Ledger]) -> tuple[Value, Ledger]:
        """Move the forward value of every template across a top-level block."""
        templates = Members(carry[0], self.size)
        affine, ledger = self.across(self.blocks.depth - 1, block, templates, carry[1])
        return self.apply(affine, templates), ledger

    def run(self, state: Value, records: PyTree = None) -> tuple[Value, Ledger]:
        """The (1, lanes) total after the last site, and the ledger."""
        everything = self.children(self.blocks.depth, 0)
        ledger = Ledger(self.ring.full((1, self.lanes), 0), records)
        state, ledger = loops.over(everything, self.advance, (state, ledger))
        return self.ring.total(state, keepdims=True), ledger


def forward(
    ring: Semiring,
    blocks: Layout,
    steps: Steps,
    size: Num[Array, " haplotypes #lanes"],
    shape: tuple[int, int],
) -> Num[Array, " lanes"]:
    """The log of the total over paths. `shape` is the numbers of sites and of lanes."""
    sites = site_tables(ring, blocks, steps, shape[0], len(blocks.alleles))
    model = BlockModel(ring, blocks, sites, size, shape[1])
    total, ledger = model.run(model.start())
    return ring.log_total(total, ledger.shift)[0]


class LastSegment(NamedTuple):
    """The template that a best path copies last, and the site from which it does."""

    template: Int32[Array, " lanes"]
    start: Int32[Array, " lanes"]

    @classmethod
    def of(cls, best: Trace) -> "LastSegment":
        assert best.template is not None and best.start is not None
        return cls(best.template[0], best.start[0])


def best_paths(
    scores: Semiring,
    blocks: Layout,
    steps: Steps,
    size: Num[Array, " haplotypes #lanes"],
    shape: tuple[int, int],
) -> tuple[Int32[Array, "sites lanes"], Num[Array, " lanes"]]:
    """Each lane's best path in a max-plus semiring, and its score.

    The ledger keeps the last segment of the best path up to each site. A path's segment before
    one that starts at a site is the one kept there.
    """
    ring, (n_sites, lanes) = Traced(scores), shape
    sites = site_tables(scores, blocks, steps, n_sites, len(blocks.alleles))
    templates = Trace(size, lax.broadcasted_iota(jnp.int32, size.shape, 0))
    model = BlockModel(ring, blocks, sites, templates, lanes, LastSegment.of)
    state = model.start()._replace(start=jnp.zeros((len(size), lanes), jnp.int32))
    table = jnp.zeros((len(sites.number), lanes), jnp.int32)
    best, ledger = model.run(state, LastSegment(table, table))

    def step_back(now: LastSegment, site: tuple[Array, LastSegment]) -> tuple[LastSegment, Array]:
        number, before = site
        return schedules.select(now.start == number, before, now), now.template

    inputs = sites.number, ledger.records
    path = loops.back_over_all_sites(blocks, step_back, LastSegment.of(best), inputs)
    return path[:n_sites], ring.log_total(best, ledger.shift)[0]
