"""The backward recursion on blocks.

The backward value β[j] is the slope of the likelihood by the forward value of template j. A class
needs only two sums of it over its members: one weighted by their forward values at the block's
first edge, and one by their sizes. These are the slopes by the a and the b of the class's map.

The pass shares the forward one's rescalings, so that forward times backward sums to one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Float, PyTree

from hapjax.core import schedules
from hapjax.core.semirings import Semiring
from hapjax.ls import loops
from hapjax.ls.loops import Index
from hapjax.ls.replay import ForwardPass, KnownSite
from hapjax.ls.sparse import Affine, Members, Site
from hapjax.panel.blocks import MAX_CHILDREN, MAX_LEAF_SITES


class Crossing(NamedTuple):
    """The paths that are in each class at a site, as shares of the likelihood.

    None of these holds the site's own stay, jump or emission, so each is a slope by those.

    Attributes:
        staying: The paths that keep their template.
        landing: The paths that switch just before the site.
        switching: The sum over classes of `landing` times the emission.
    """

    site: Site
    emission: Float[Array, " classes #lanes"]
    staying: Float[Array, "classes lanes"]
    landing: Float[Array, "classes lanes"]
    switching: Float[Array, "1 lanes"]

    def arriving(self, ring: Semiring) -> Float[Array, "classes lanes"]:
        """The slope by each class's emission. Times that emission, it is the class's posterior."""
        stay, jump = self.site.steps.stay[None], self.site.steps.jump[None]
        return ring.add(ring.mul(stay, self.staying), ring.mul(jump, self.landing))


Visitor = Callable[[PyTree, Crossing], tuple[PyTree, PyTree]]
"""From a carry and a site's crossing, to the next carry and the site's row of the outputs."""


class Gains(NamedTuple):
    """What each member of a class gains, in the slopes by its forward value and by its size.

    The second is None unless it is wanted.
    """

    by_mass: Float[Array, "classes lanes"]
    by_size: Float[Array, "classes lanes"] | None


class Backward(NamedTuple):
    """A block's backward state: the slopes by its map so far, and what has been gained."""

    by_a: Float[Array, "classes lanes"]
    by_b: Float[Array, "classes lanes"]
    gains: Gains


class Workspace(NamedTuple):
    """What is handed from block to block: each level's room, and the visitor's own."""

    rooms: tuple[PyTree, ...]
    carry: PyTree
    outputs: PyTree

    def with_room(self, level: int, room: Affine | None) -> "Workspace":
        return self._replace(rooms=(*self.rooms[:level], room, *self.rooms[level + 1 :]))


class Smoother(NamedTuple):
    forward: ForwardPass
    visit: Visitor
    wants_sizes: bool

    def retreat(
        self, after: Backward, ahead: Affine, members: Members, a: Array, child: Gains
    ) -> Backward:
        """Step back across a child whose map has the factor `a`, and which `ahead` leads up to."""
        ring, gain = self.forward.model.ring, child.by_mass
        by_a = ring.add(ring.mul(after.by_a, a), ring.mul(gain, members.mass))
        by_b = ring.add(ring.mul(after.by_b, a), ring.mul(gain, members.size))
        by_mass, by_size = after.gains
        by_mass = ring.add(by_mass, ring.mul(gain, ahead.a))
        if by_size is not None:
            by_size = ring.add(by_size, ring.mul(gain, ahead.b))
            by_size = by_size if child.by_size is None else ring.add(by_size, child.by_size)
        return Backward(by_a, by_b, Gains(by_mass, by_size))

    def product(self, ahead: Affine, after: Backward) -> Float[Array, "classes lanes"]:
        """Each class's sum of its members' forward values at `ahead`, times their backward ones."""
        return self.forward.model.apply(ahead, Members(after.by_a, after.by_b))

    def retreat_site(
        self, members: Members, ahead: Affine, carry: tuple[Backward, PyTree], known: KnownSite
    ) -> tuple[tuple[Backward, PyTree], PyTree]:
        """β[j] ← stay · e[j] · β[j] + jump · Σ size · e · β: the mirror of the forward step."""
        ring, (after, seen), (site, total) = self.forward.model.ring, carry, known
        factor, steps = ring.rescale(total)[0], site.steps
        emission = steps.emit(ring, site.alleles)
        staying = ring.mul(self.product(ahead, after), factor)
        landing = ring.mul(after.by_b, ring.mul(total, factor))
        onwards = ring.fold(ring.mul(emission, after.by_b))
        switching = ring.mul(onwards, ring.mul(total, factor))
        seen, output = self.visit(seen, Crossing(site, emission, staying, landing, switching))
        if site.mixing is None:
            by_total = ring.mul(ring.mul(steps.jump[None], factor), onwards)
        else:
            by_total = ring.mul(site.mixing.backwards(ring, onwards), factor)
            by_total = schedules.stored(site.number, by_total)
        switched = Gains(by_total, None)
        stays = ring.mul(ring.mul(steps.stay[None], factor), emission)
        return (self.retreat(after, ahead, members, stays, switched), seen), output

    def back_across_leaf(
        self, leaf: Index, members: Members, end: Backward, work: Workspace
    ) -> tuple[Affine, Backward, Workspace]:
        model = self.forward.model
        affine, (start, seen), room, outputs = loops.there_and_back_over_sites(
            model.children(0, leaf),
            self.forward.replay_site,
            lambda ahead, carry, known: self.retreat_site(members, ahead, carry, known),
            model.identity(0),
            (end, work.carry),
            work.rooms[0],
            self.forward.sites,
            work.outputs,
        )
        return affine, start, Workspace(work.rooms, seen, outputs).with_room(0, room)

    def back_across_parent(
        self, level: int, block: Index, members: Members, end: Backward, work: Workspace
    ) -> tuple[Affine, Backward, Workspace]:
        model = self.forward.model

        def retreat_child(
            child: Array, ahead: Affine, carry: tuple[Backward, Workspace]
        ) -> tuple[Backward, Workspace]:
            after, work = carry
            now = Members(model.apply(ahead, members), members.size)
            slopes = self.product(ahead, after), after.by_b
            inner, start, work = self.back_across(level - 1, child, now, slopes, work)
            a, gains = model.spread(level - 1, child, (inner.a, start.gains))
            return self.retreat(after, ahead, members, a, gains), work

        affine, (start, after), room = loops.there_and_back(
            model.children(level, block),
            lambda child, ahead: self.forward.replay_child(level, child, ahead),
            retreat_child,
            model.identity(level),
            (end, work.with_room(level, None)),
            work.rooms[level],
        )
        return affine, start, after.with_room(level, room)

    def back_across(
        self, level: int, block: Index, outer: Members, slopes: tuple[Array, Array], work: Workspace
    ) -> tuple[Affine, Backward, Workspace]:
        """A block's map and its backward state at its first edge, from the slopes by that map."""
        model, ring = self.forward.model, self.forward.model.ring
        members = Members(*(model.collect(level, block, values) for values in outer))
        by_a, by_b = (model.collect(level, block, values) for values in slopes)
        nothing = ring.full(by_a.shape, ring.zero)
        end = Backward(by_a, by_b, Gains(nothing, nothing if self.wants_sizes else None))
        if level:
            affine, start, work = self.back_across_parent(level, block, members, end, work)
        else:
            affine, start, work = self.back_across_leaf(block, members, end, work)
        gains = start.gains._replace(by_mass=ring.bounded(start.gains.by_mass))
        return affine, start._replace(gains=gains), work

    def retreat_templates(
        self, block: Array, state: Array, carry: tuple[Gains, Workspace]
    ) -> tuple[Gains, Workspace]:
        """Move the backward value of every template across a top-level block."""
        model, ring = self.forward.model, self.forward.model.ring
        (beta, by_size), work = carry
        slopes = ring.mul(beta, state), ring.mul(beta, model.size)
        top = model.blocks.depth - 1
        affine, start, work = self.back_across(top, block, Members(state, model.size), slopes, work)
        affine, gains = model.spread(top, block, (affine, start.gains))
        if by_size is not None:
            by_size = ring.add(ring.add(by_size, gains.by_size), ring.mul(beta, affine.b))
        beta = ring.add(ring.mul(affine.a, beta), gains.by_mass)
        # Rounding would otherwise let the sum of forward times backward drift from one.
        beta = ring.mul(beta, ring.inverse(model.pooled(ring.fold(start.by_a))))
        return Gains(ring.bounded(beta), by_size), work


def smooth(
    forward: ForwardPass,
    visit: Visitor,
    carry: PyTree,
    outputs: PyTree,
    *,
    wants_sizes: bool = False,
    leaf_sites: int = MAX_LEAF_SITES,
) -> tuple[PyTree, PyTree, PyTree]:
    """Show `visit` every site, from last to first.

    Returns:
        Its last carry, the tables of its outputs and, if it is wanted, the (haplotypes, lanes)
        slope of the log-likelihood by each template's size.
    """
    model, ring = forward.model, forward.model.ring
    rooms: tuple[PyTree, ...] = (None,)
    if not model.children(0, 0).is_unrolled:
        leaf_sites = getattr(model.blocks, "block_sites", leaf_sites)
        counts = [leaf_sites] + [MAX_CHILDREN] * (model.blocks.depth - 1)
        rooms = tuple(loops.empty_rows(n + 1, model.identity(k)) for k, n in enumerate(counts))
    ones = ring.full(forward.last.shape, ring.one)
    beta = ring.mul(ones, ring.inverse(model.pooled(ring.total(forward.last, keepdims=True))))
    end = Gains(beta, ring.full(beta.shape, ring.zero) if wants_sizes else None)
    smoother = Smoother(forward, visit, wants_sizes)
    start, work = forward.backwards(
        smoother.retreat_templates, (end, Workspace(rooms, carry, outputs))
    )
    # A template's size is its first forward value too.
    by_size = ring.add(start.by_mass, start.by_size) if wants_sizes else None
    return work.carry, work.outputs, by_size


def tabulate(
    forward: ForwardPass,
    function: Callable[[Crossing], PyTree],
    *,
    wants_sizes: bool,
    leaf_sites: int,
) -> tuple[PyTree, PyTree]:
    """`smooth`, for tables that hold a function of each site's crossing."""
    by_class = forward.model.identity(0).a
    example = Crossing(loops.row(forward.sites.site, 0), by_class, by_class, by_class, by_class[:1])
    tables = loops.empty_rows(len(forward.sites.total), jax.eval_shape(function, example))
    options = {"wants_sizes": wants_sizes, "leaf_sites": leaf_sites}
    return smooth(forward, lambda _, at: (None, function(at)), None, tables, **options)[1:]  # type: ignore[arg-type]
