"""Draw copying paths from their posterior, on one level of blocks.

Going backwards, a path on template j asks at each site whether it has just switched. If it has, it
draws its earlier template from the forward values: a class, then whether the class's a or its b
carried it, and then a member, by forward value at the block's edge or by size.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int32, UInt32

from hapjax.core.semirings import Semiring, Value, gather
from hapjax.ls import loops
from hapjax.ls.replay import ForwardPass, KnownSite
from hapjax.ls.sparse import Affine, Members
from hapjax.panel.blocks import MAX_CHILDREN, MAX_LEAF_SITES
from hapjax.panel.layouts import EvenBlocks

DRAWS = 4
"""Uniform numbers for each site: for the switch, the class, the part and the member."""

_WHOLE = 2.0**30
Lanes = Int32[Array, " lanes"]
Uniform = Float[Array, " lanes"]


def _quanta(ring: Semiring, values: Value, totals: Value) -> UInt32[Array, "..."]:
    """Shares as whole numbers, whose sums are exact: what has no weight is never drawn."""
    return jnp.where(totals > ring.zero, ring.share(values, totals) * _WHOLE, 0).astype(jnp.uint32)


def _below(limit: UInt32[Array, " lanes"], uniform: Uniform) -> UInt32[Array, " lanes"]:
    return jnp.minimum((uniform * limit.astype(uniform.dtype)).astype(jnp.uint32), limit - 1)


def _draw_row(ring: Semiring, weights: Float[Array, "n lanes"], uniform: Uniform) -> Lanes:
    sums = jnp.cumsum(_quanta(ring, weights, ring.fold(weights)), axis=0)
    return (sums[:-1] <= _below(sums[-1], uniform)[None]).sum(0, dtype=jnp.int32)


def _of_lanes(table: Value, rows: Lanes) -> Array:
    """`table[rows[lane], lane]`, where a single column holds for every lane."""
    return table[rows, jnp.arange(len(rows)) % table.shape[1]]


class Urns(NamedTuple):
    """A block's templates in order of class, with running sums to draw a member by.

    Attributes:
        firsts: Where each class begins in `order`.
        sums: By forward value and then by size. They may wrap, since only differences count.
    """

    order: Int32[Array, " haplotypes"]
    firsts: Int32[Array, " classes_and_one"]
    sums: UInt32[Array, "2 haplotypes_and_one lanes"]

    @classmethod
    def of(cls, ring: Semiring, classes: Array, templates: Members, members: Members) -> "Urns":
        order = jnp.argsort(classes).astype(jnp.int32)
        counts = jnp.zeros(len(members.mass) + 1, jnp.int32).at[classes + 1].add(1)
        sums = []
        for values, totals in zip(templates, members, strict=True):
            quanta = _quanta(ring, gather(values, order), gather(totals, classes[order]))
            sums.append(jnp.pad(jnp.cumsum(quanta, axis=0), [(1, 0), (0, 0)]))
        return cls(order, jnp.cumsum(counts), jnp.stack(jnp.broadcast_arrays(*sums)))

    def draw(self, chosen: Lanes, by_size: Array, uniform: Uniform) -> Lanes:
        """A member of each lane's chosen class, by binary search."""
        lanes, part = jnp.arange(len(chosen)), by_size.astype(jnp.int32)
        place, stop = self.firsts[chosen], self.firsts[chosen + 1]
        base = self.sums[part, place, lanes]
        wanted = _below(self.sums[part, stop, lanes] - base, uniform)
        for bit in reversed(range(len(self.order).bit_length())):
            further = jnp.minimum(place + (1 << bit), stop)
            place = jnp.where(self.sums[part, further, lanes] - base <= wanted, further, place)
        return self.order[place]


class BlockSampler(NamedTuple):
    """One block, with the forward values of the templates and the classes that enter it."""

    forward: ForwardPass
    classes: Int32[Array, " haplotypes"]
    templates: Members
    members: Members
    urns: Urns

    def earlier(
        self, template: Lanes, ahead: Affine, known: KnownSite, uniforms: Float[Array, "4 lanes"]
    ) -> Lanes:
        """The template before a site, given the one at it: equation 7's two terms, as odds."""
        model, ring, steps = self.forward.model, self.forward.model.ring, known.site.steps
        own = Members(*(_of_lanes(x, template)[None] for x in self.templates))
        own_map = Affine(*(_of_lanes(x, self.classes[template])[None] for x in ahead))
        stayed = ring.mul(steps.stay, model.apply(own_map, own)[0])
        switched = ring.mul(steps.jump, ring.mul(known.total, own.size)[0])
        switches = uniforms[0] < ring.share(switched, ring.add(stayed, switched))

        masses = model.apply(ahead, self.members)
        chosen = _draw_row(ring, masses, uniforms[1])
        carried = ring.mul(_of_lanes(ahead.a, chosen), _of_lanes(self.members.mass, chosen))
        by_size = uniforms[2] >= ring.share(carried, _of_lanes(masses, chosen))
        by_size &= _of_lanes(ahead.b, chosen) > ring.zero
        return jnp.where(switches, self.urns.draw(chosen, by_size, uniforms[3]), template)


def paths(
    forward: ForwardPass, uniforms: Float[Array, "sites_and_one 4 lanes"]
) -> Int32[Array, "sites lanes"]:
    """A path for each lane. The pass must be on one level of blocks."""
    model, ring, blocks = forward.model, forward.model.ring, forward.model.blocks

    def back_across(block: Array, state: Array, carry: tuple) -> tuple:
        classes, templates = loops.classes(blocks, 0, block), Members(state, model.size)
        members = Members(*(model.collect(0, block, values) for values in templates))
        urns = Urns.of(ring, classes, templates, members)
        sampler = BlockSampler(forward, classes, templates, members, urns)

        def advance(site: Array, ahead: Affine) -> Affine:
            return forward.replay_site(ahead, loops.row(forward.sites, site))

        def retreat(site: Array, ahead: Affine, loop: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
            known, draws = loops.row((forward.sites, uniforms), site)
            return sampler.earlier(loop[0], ahead, known, draws), loops.with_row(
                loop[1], loop[0], site
            )

        sites = loops.children(blocks, 0, block)
        return loops.there_and_back(sites, advance, retreat, model.identity(0), *carry)[1:]

    length, n_sites = len(forward.sites.total), len(uniforms) - 1
    last = _draw_row(ring, forward.last, uniforms[-1, 0])
    is_even = isinstance(blocks, EvenBlocks)
    longest = min(length, MAX_CHILDREN * MAX_LEAF_SITES) if not is_even else blocks.block_sites  # type: ignore[union-attr]
    end = (last, loops.empty_rows(length, last)), loops.empty_rows(longest + 1, model.identity(0))
    return forward.backwards(back_across, end)[0][1][:n_sites]
