"""Visit a forward pass from its end, in memory that grows as the square root of the sites.

One true pass keeps the total before each site, and the state before each group of blocks. Given
the totals, a block's map can be made again without a single sum.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from hapjax.core import schedules
from hapjax.core.semirings import Semiring
from hapjax.ls import loops, sparse
from hapjax.ls.loops import Index, Series
from hapjax.ls.sparse import Affine, BlockModel, Ledger, Members, Mixing, Site
from hapjax.ls.steps import Steps
from hapjax.panel.blocks import Blocks
from hapjax.panel.layouts import EvenBlocks, Layout

Carry = TypeVar("Carry")


class KnownSite(NamedTuple):
    """A site, and the total of the forward values just before it."""

    site: Site
    total: Float[Array, "1 lanes"]

    @classmethod
    def unmixed(
        cls, ring: Semiring, sites: Site, totals: Float[Array, "sites 1 lanes"]
    ) -> "KnownSite":
        """Tables from which each lane can be replayed by itself."""
        if sites.mixing is None:
            return cls(sites, totals)
        jump, whole = sites.mixing.as_jump(ring, totals)
        return cls(sites.with_jump(jump), whole)


def grouping(blocks: Layout) -> tuple[int, int]:
    """The most groups of top-level blocks that there can be, and the most blocks in one."""
    count = len(blocks.classes[-1])
    if isinstance(blocks, Blocks):
        # Nested blocks seldom fill their room. Then more groups are shorter, and replay less.
        stride = math.isqrt(count // 2) + 1
    else:
        # A GPU runs the blocks that fill the last group up, too.
        near = range(math.isqrt(count * 2 // 3) + 1, math.isqrt(count * 3 // 2) + 2)
        stride = min(near, key=lambda length: -count % length)
    return -(-count // stride), stride


def kept_values(blocks: Layout, most: int) -> int:
    """The values a lane of a pass that `keeps_all`; 0 if they pass `most`, and on a GPU."""
    count = blocks.classes[-1].size
    return count if count <= most and not schedules.on_gpu() else 0


def _groups(blocks: Layout, n_checkpoints: int) -> tuple[Series, Callable[[Array], Series]]:
    """All the groups, and a function from a group's number to its blocks."""
    if n_checkpoints == len(blocks.classes[-1]):
        return loops.children(blocks, blocks.depth, 0), lambda number: Series(number, 1)
    most, longest = grouping(blocks)
    if isinstance(blocks, EvenBlocks):
        return Series(0, most), lambda number: Series(number * longest, longest)
    count = loops.children(blocks, blocks.depth, 0).length
    stride = -(-count // most)

    def group(number: Array) -> Series:
        return Series(number * stride, jnp.minimum(stride, count - number * stride))

    return Series(0, -(-count // stride)), group


class ForwardPass(NamedTuple):
    """A finished forward pass.

    Attributes:
        checkpoints: The state before each group of blocks.
        last: The state after the last site.
        shift: The sum of all rescalings.
        totals: Each lane's own total before each site. Where lanes mix, `sites` has their sum.
    """

    model: BlockModel
    sites: KnownSite
    checkpoints: Float[Array, "groups haplotypes lanes"]
    last: Float[Array, "haplotypes lanes"]
    shift: Float[Array, "1 lanes"]
    totals: Float[Array, "sites 1 lanes"]

    @classmethod
    def run(
        cls,
        ring: Semiring,
        blocks: Layout,
        steps: Steps,
        size: Array,
        shape: tuple[int, int],
        mixing: Mixing | None = None,
        *,
        keeps_all: bool = False,
    ) -> "ForwardPass":
        """The arguments are those of `sparse.forward`, and the tables that mix lanes, if any do.

        A pass that `keeps_all` has a checkpoint before every block: it takes more memory, and less
        time to compile and to run.
        """
        n_sites, lanes = shape
        n_groups, stride = (len(blocks.classes[-1]), 1) if keeps_all else grouping(blocks)
        is_even = isinstance(blocks, EvenBlocks)
        length = n_groups * stride * blocks.block_sites if is_even else n_sites  # type: ignore[union-attr]
        sites = sparse.site_tables(ring, blocks, steps, n_sites, length)
        if mixing is not None:
            idle = [(0, length - n_sites), (0, 0), (0, 0)]
            mixing = Mixing(*(jnp.pad(x, idle, constant_values=ring.zero) for x in mixing))
            sites = sites._replace(mixing=mixing)
        model = BlockModel(ring, blocks, sites, size, lanes, lambda total: total)

        groups, group = _groups(blocks, n_groups)

        def across_group(number: Array, carry: tuple) -> tuple:
            state, ledger, checkpoints = carry
            checkpoints = loops.with_row(checkpoints, state, number)
            if stride == 1:
                return *model.advance(number, (state, ledger)), checkpoints
            return *loops.over(group(number), model.advance, (state, ledger)), checkpoints

        state, shift = model.start(), ring.full((1, lanes), 0)
        ledger = Ledger(shift, loops.empty_rows(length, shift))
        start = state, ledger, loops.empty_rows(n_groups, state)
        state, ledger, checkpoints = loops.over(groups, across_group, start)
        known = KnownSite.unmixed(ring, sites, ledger.records)
        return cls(model, known, checkpoints, state, ledger.shift, ledger.records)

    @property
    def is_possible(self) -> Array:
        """(lanes,): whether any path can emit the query."""
        ring = self.model.ring
        return jnp.isfinite(ring.log_total(ring.total(self.last), self.shift[0]))

    def replay_site(self, affine: Affine, known: KnownSite) -> Affine:
        return self.model.step(affine, known.site, known.total)[0]

    def replay_child(self, level: int, child: Array, affine: Affine) -> Affine:
        """Extend the map of a block of `level` across one of its blocks."""
        return self.model.then(affine, self.replay(level - 1, child))

    def replay(self, level: int, block: Index) -> Affine:
        """`BlockModel.across`, now that the totals are known."""
        model = self.model
        children, affine = model.children(level, block), model.identity(level)
        if level:
            affine = loops.over(children, lambda i, x: self.replay_child(level, i, x), affine)
        else:
            affine, _ = loops.over_sites(
                children,
                lambda x, site: (self.replay_site(x, site), None),
                affine,
                self.sites,
                has_sums=False,
            )
        return model.spread(level, block, affine)

    def backwards(self, retreat: Callable[[Array, Array, Carry], Carry], carry: Carry) -> Carry:
        """`retreat(block, state before it, carry)` for the top-level blocks, last to first."""
        model, blocks = self.model, self.model.blocks
        groups, group = _groups(blocks, len(self.checkpoints))

        def advance(block: Array, state: Array) -> Array:
            return model.apply(self.replay(blocks.depth - 1, block), Members(state, model.size))

        def back_across_group(count: Array, loop: tuple[Carry, Array]) -> tuple[Carry, Array]:
            number = groups.length - 1 - count
            state = lax.dynamic_index_in_dim(self.checkpoints, number, keepdims=False)
            if len(self.checkpoints) == len(blocks.classes[-1]):
                return retreat(number, state, loop[0]), loop[1]
            return loops.there_and_back(
                group(number), advance, retreat, state, *loop, finish=False
            )[1:]

        room = loops.empty_rows(grouping(blocks)[1], self.last)
        return loops.over(groups, back_across_group, (carry, room))[0]


def working_bytes(blocks: Layout, n_groups: int = 1) -> int:
    """About what a lane of a pass and its replay holds, in float32, for classes split by group."""
    states = sum(grouping(blocks)) + 5
    inner = sum(64 * n_groups * blocks.width(level) for level in range(blocks.depth))
    return 4 * (states * blocks.n_haplotypes + inner + len(blocks.alleles))
