"""A panel's blocks as the kernels take them: in shapes that similar panels share.

The CPU schedule runs on nested blocks, whose lengths follow the data. The GPU schedule runs on one
level of blocks that all have the same number of sites.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Int, Integer

from hapjax.core.alleles import MAX_ALLELES
from hapjax.core.tiles import bucket
from hapjax.panel import nesting
from hapjax.panel.blocks import Blocks, stack_padded
from hapjax.panel.ordering import aligned

_LEAST_SITES, _MOST_SITES = 4, 32
_FREE_TABLE_CELLS, _SMALL_TABLE_CELLS = 1 << 17, 1 << 22


class EvenBlocks(NamedTuple):
    """One level of equal blocks. The last is filled up with sites at which nothing happens.

    Attributes:
        alleles: The allele of each class of the site's block.
        labels: The class of each haplotype in each block.
    """

    alleles: Integer[Array, "sites classes"]
    labels: Integer[Array, "blocks haplotypes"]

    @property
    def n_haplotypes(self) -> int:
        return self.labels.shape[1]

    @property
    def block_sites(self) -> int:
        return len(self.alleles) // len(self.labels)

    @property
    def depth(self) -> int:
        return 1

    @property
    def classes(self) -> tuple[Array, ...]:
        """As in `Blocks`."""
        return (self.labels,)

    def width(self, level: int) -> int:
        return self.alleles.shape[1]


Layout = Blocks | EvenBlocks


def _table(rows: np.ndarray, shape: tuple[int, int], n_values: int) -> np.ndarray:
    table = aligned(shape, np.min_scalar_type(n_values - 1))
    table[: len(rows), : rows.shape[1]] = rows
    return table


def _room(n_blocks: int, level: int, n_sites: int, row_cells: int) -> int:
    """Room for a level's blocks: for as many as there can be, if that is nearly free; for more than
    panels usually need, if that is cheap; and else for little more than this one has."""
    usual = n_sites // 4 ** (level + 1) + 2
    if usual * row_cells > _SMALL_TABLE_CELLS:
        return bucket(n_blocks, 2)
    room = max(usual, min(n_sites, _FREE_TABLE_CELLS // row_cells))
    return room * bucket(-(-n_blocks // room))


def roomy(blocks: Blocks) -> Blocks:
    """Nested blocks, padded so that their shapes depend on little but the panel's own.

    A CPU never visits the padding.
    """
    capacities = nesting.capacities(blocks.n_haplotypes, blocks.depth)
    widths = [
        capacity if blocks.width(level) <= capacity else bucket(blocks.width(level))
        for level, capacity in enumerate(capacities)
    ]
    widths.append(blocks.n_haplotypes)
    bounds, classes = [], []
    for level, table in enumerate(blocks.classes):
        count = _room(len(table), level, blocks.n_sites, widths[level + 1])
        bounds.append(np.pad(blocks.bounds[level], (0, count - len(table)), "edge"))
        classes.append(_table(table, (count, widths[level + 1]), widths[level]))
    alleles = np.pad(blocks.alleles, [(0, 0), (0, widths[0] - blocks.width(0))])
    return Blocks(alleles, (*bounds, blocks.bounds[-1]), tuple(classes))


def block_sites(n_haplotypes: int) -> int:
    """A block's edges cost as much as the panel, so a larger panel has longer blocks."""
    return int(np.clip(bucket(int(n_haplotypes**0.5)) // 4, _LEAST_SITES, _MOST_SITES))


def even(blocks: Blocks) -> EvenBlocks:
    """Cut a panel into equal blocks, on the host. They are shorter where classes are many."""
    n, length = blocks.n_haplotypes, block_sites(blocks.n_haplotypes)
    while True:
        starts = range(0, blocks.n_sites, length)
        runs = (nesting.classes_of(blocks, x, min(x + length, blocks.n_sites)) for x in starts)
        alleles, labels = zip(*runs, strict=True)
        most = max(rows.shape[1] for rows in alleles)
        if 4 * most <= n or length == _LEAST_SITES:
            break
        length //= 2
    width = min(max(bucket(most), 4 * length), n)
    rows = _table(stack_padded(alleles), (len(labels) * length, width), MAX_ALLELES)
    return EvenBlocks(rows.astype(np.int8), _table(np.stack(labels), (len(labels), n), width))  # type: ignore[arg-type]


def parents(edges: Int[ArrayLike, " edges"], children: Int[Array, " n"]) -> Int[Array, " n"]:
    """The block that each child is in. All are found at once, before any loop over sites."""
    edges = jnp.asarray(edges)
    found = jnp.searchsorted(edges, children, side="right", method="scan_unrolled")
    return jnp.minimum(found, len(edges) - 1).astype(jnp.int32) - 1


def flattened(blocks: Layout) -> Layout:
    """The same panel with one level of blocks: the leaves' parents. It can be traced."""
    if isinstance(blocks, EvenBlocks) or blocks.depth == 1:
        return blocks
    tables = [jnp.asarray(table) for table in blocks.classes]
    leaf = parents(blocks.bounds[0], jnp.arange(blocks.n_sites))
    alleles = jnp.take_along_axis(jnp.asarray(blocks.alleles), tables[0][leaf].astype(int), 1)
    labels, block = tables[1], jnp.arange(len(tables[1]))
    count = blocks.bounds[-1][1]
    for level in range(2, blocks.depth):
        block = parents(blocks.bounds[level], block)
        labels = jnp.take_along_axis(labels, tables[level][block].astype(int), 1)
    for edges in reversed(blocks.bounds[2:-1]):
        count = jnp.asarray(edges)[count]
    edges = jnp.asarray(blocks.bounds[0])[blocks.bounds[1]]
    return Blocks(alleles, (edges, jnp.stack([0 * count, count])), (labels,))  # type: ignore[arg-type]


class SiteRows(NamedTuple):
    """One level of blocks, with each site's block, so that a site's alleles need no search."""

    alleles: Integer[Array, "sites classes"]
    labels: Integer[Array, "blocks haplotypes"]
    block: Int[Array, " sites"]

    @classmethod
    def of(cls, blocks: Layout) -> "SiteRows":
        flat, sites = flattened(blocks), jnp.arange(len(blocks.alleles), dtype=jnp.int32)
        if isinstance(flat, EvenBlocks):
            block = sites // flat.block_sites
        else:
            block = parents(flat.bounds[0], sites)
        return cls(jnp.asarray(flat.alleles), jnp.asarray(flat.classes[0]), block)

    def rows(self, sites: Int[Array, "*shape"]) -> Integer[Array, "*shape haplotypes"]:
        """The allele of every haplotype at some sites."""
        labels = self.labels[self.block[sites]].astype(jnp.int32)
        return jnp.take_along_axis(self.alleles[sites], labels, -1, mode="promise_in_bounds")

    def along(self, templates: Int[Array, "*batch n"]) -> Integer[Array, "*batch n"]:
        """The alleles that paths copy at the first n sites."""
        sites = jnp.broadcast_to(jnp.arange(templates.shape[-1]), templates.shape)
        return self.alleles[sites, self.labels[self.block[sites], templates].astype(jnp.int32)]


def unclassed(blocks: Blocks) -> EvenBlocks:
    """Equal blocks in which each haplotype is a class of its own: slow, but it can be traced."""
    n, length = blocks.n_haplotypes, block_sites(blocks.n_haplotypes)
    count = -(-blocks.n_sites // length)
    sites = jnp.minimum(jnp.arange(count * length), blocks.n_sites - 1)
    labels = jnp.broadcast_to(jnp.arange(n, dtype=jnp.int32), (count, n))
    return EvenBlocks(SiteRows.of(blocks).rows(sites), labels)


def refined(blocks: Layout, groups: Int[Array, " haplotypes"], n_groups: int) -> Layout:
    """With each class split by group. Allele a in group g becomes allele a · n_groups + g."""
    each = jnp.arange(n_groups, dtype=jnp.int32)[None, None]

    def split(table: ArrayLike) -> Array:
        pairs = jnp.asarray(table, jnp.int32)[..., None] * n_groups + each
        return pairs.reshape(len(pairs), -1)

    top = jnp.asarray(blocks.classes[-1], jnp.int32) * n_groups + groups[None].astype(jnp.int32)
    if isinstance(blocks, EvenBlocks):
        return EvenBlocks(split(blocks.alleles), top)
    classes = (*map(split, blocks.classes[:-1]), top)
    return Blocks(split(blocks.alleles), blocks.bounds, classes)  # type: ignore[arg-type]
