"""Nested blocks of classes, and what can be read from them on the host."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Integer

MAX_LEAF_SITES = 32
MAX_CHILDREN = 16

Indices = TypeVar("Indices", bound=Any)
"""An integer array of NumPy or of JAX."""


class Blocks(NamedTuple):
    """A panel as a tree over its sites. Level 0 holds the leaves.

    Inside a block, haplotypes with the same alleles form a class. A block's classes are unions of
    its parent's; the root's are the haplotypes themselves. Tables are padded with zeros, so a
    class may have no members.

    Attributes:
        alleles: (sites, leaf classes), the allele of each class of the site's leaf.
        bounds: For each level and then the root: block i's children (sites, for a leaf) are
            `bounds[level][i]` up to `bounds[level][i + 1]`.
        classes: For each level, (blocks, parent's classes): which class of the block each class
            of its parent falls in.
    """

    alleles: Integer[np.ndarray, "sites classes"]
    bounds: tuple[Integer[np.ndarray, " _edges"], ...]
    classes: tuple[Integer[np.ndarray, "_blocks _classes"], ...]

    @property
    def n_sites(self) -> int:
        return self.alleles.shape[0]

    @property
    def n_haplotypes(self) -> int:
        return self.classes[-1].shape[1]

    @property
    def depth(self) -> int:
        """The number of levels below the root."""
        return len(self.classes)

    def width(self, level: int) -> int:
        """The padded number of classes in a block of this level."""
        return self.classes[level - 1].shape[1] if level else self.alleles.shape[1]

    def site_bounds(self, level: int) -> np.ndarray:
        """The first site of each block of a level, and then the number of sites."""
        edges = self.bounds[level]
        for lower in reversed(self.bounds[:level]):
            edges = lower[edges]
        return edges

    def alleles_at(self, sites: Indices, haplotypes: Indices) -> Indices:
        """The alleles at (site, haplotype) pairs, in the array library that `haplotypes` is in."""
        xp = haplotypes.__array_namespace__()
        path, block = [], sites
        for edges in self.bounds[:-1]:
            block = xp.searchsorted(xp.asarray(edges), block, side="right") - 1
            path.append(block)
        labels = haplotypes
        for table, block in zip(self.classes[::-1], path[::-1], strict=True):
            labels = xp.asarray(table)[block, labels.astype(block.dtype)]
        return xp.asarray(self.alleles)[sites, labels.astype(sites.dtype)]

    def rows(self, sites: Integer[np.ndarray, " n"]) -> Iterator[np.ndarray]:
        """The (sites, haplotypes) alleles of the given sites, a few rows at a time."""
        leaves = np.searchsorted(self.bounds[0], sites, side="right") - 1
        for run in np.split(np.arange(len(sites)), np.flatnonzero(np.diff(leaves)) + 1):
            yield self.alleles[sites[run]].take(self.leaf_labels(leaves[run[0]]), axis=1)

    def columns(self, haplotypes: Integer[np.ndarray, " n"]) -> Integer[np.ndarray, "sites n"]:
        """The (sites, chosen haplotypes) alleles."""
        labels = haplotypes[None]
        for level in reversed(range(self.depth)):
            parents = np.repeat(labels, np.diff(self.bounds[level + 1]), axis=0)
            labels = np.take_along_axis(self.classes[level], parents, axis=1)
        leaves = np.split(self.alleles, self.bounds[0][1:-1])
        return np.concatenate(
            [rows.take(x, axis=1) for rows, x in zip(leaves, labels, strict=True)]
        )

    def leaf_labels(
        self, leaf: int | np.integer, haplotypes: np.ndarray | None = None
    ) -> Integer[np.ndarray, " haplotypes"]:
        """The class in a leaf of some haplotypes; by default, of every one."""
        rows, block = [self.classes[0][leaf]], leaf
        for above in range(1, self.depth):
            block = np.searchsorted(self.bounds[above], block, side="right") - 1
            rows.append(self.classes[above][block])
        if haplotypes is None:
            return functools.reduce(lambda labels, row: labels.take(row), rows)
        return functools.reduce(lambda labels, row: row.take(labels), rows[::-1], haplotypes)

    def class_sizes(self, level: int = 0) -> Integer[np.ndarray, "blocks classes"]:
        """(blocks, classes): how many haplotypes each class of a level has."""
        sizes: np.ndarray = np.ones((1, self.n_haplotypes))
        for at in reversed(range(level, self.depth)):
            table, width = self.classes[at], self.width(at)
            parent = np.repeat(sizes, np.diff(self.bounds[at + 1]), axis=0)
            keys = table + width * np.arange(len(table))[:, None]
            sizes = np.bincount(keys.ravel(), parent.ravel(), len(table) * width).reshape(-1, width)
        return sizes.astype(np.int32)

    def allele_counts(self, n_alleles: int) -> Integer[np.ndarray, "sites alleles"]:
        """(sites, n_alleles): how many haplotypes carry each allele."""
        sizes = np.repeat(self.class_sizes(), np.diff(self.bounds[0]), axis=0)
        counts = [(sizes * (self.alleles == allele)).sum(axis=1) for allele in range(n_alleles)]
        return np.stack(counts, axis=1)

    def merged(self) -> "Blocks":
        """The same tree without its lowest level: each parent of leaves becomes a leaf."""
        leaf = np.repeat(np.arange(len(self.classes[0])), np.diff(self.bounds[0]))
        alleles = np.take_along_axis(self.alleles, self.classes[0][leaf], axis=1)
        return Blocks(alleles, (self.site_bounds(1), *self.bounds[2:]), self.classes[1:])

    def padded(self, size: Callable[[int], int]) -> "Blocks":
        """With every count rounded up by `size`, so that similar trees share compiled code.

        The root does not reach the padding. Only the kernels on blocks can use the result.
        """

        def grown(table: np.ndarray, width: int) -> np.ndarray:
            return np.pad(table, [(0, size(len(table)) - len(table)), (0, width - table.shape[1])])

        widths = [-(-self.width(level) // 8) * 8 for level in range(self.depth)]
        classes = map(grown, self.classes, [*widths[1:], self.n_haplotypes])
        bounds = [np.pad(b, (0, size(len(b) - 1) + 1 - len(b)), "edge") for b in self.bounds[:-1]]
        return Blocks(grown(self.alleles, widths[0]), (*bounds, self.bounds[-1]), tuple(classes))

    def trimmed(self) -> "Blocks":
        """Without the blocks that the root does not reach."""
        bounds, classes = [self.bounds[-1]], []
        for edges, table in zip(self.bounds[-2::-1], self.classes[::-1], strict=True):
            count = bounds[-1][-1]
            bounds.append(edges[: count + 1])
            classes.append(table[:count])
        return Blocks(self.alleles, tuple(bounds[::-1]), tuple(classes[::-1]))

    def take(self, sites: np.ndarray) -> "Blocks":
        """The same tree over some of its sites, in order. Classes stay as fine as they were."""
        edges = np.searchsorted(sites, self.bounds[0]).astype(np.int32)
        return Blocks(self.alleles[sites], (edges, *self.bounds[1:]), self.classes)

    def between(self, start: int, stop: int) -> "Blocks":
        """The same tree, cut down to a non-empty run of sites."""
        alleles, bounds, classes = self.alleles[start:stop], [], []
        for edges, table in zip(self.bounds, self.classes, strict=False):
            first = int(np.searchsorted(edges, start, side="right")) - 1
            last = int(np.searchsorted(edges, stop, side="left"))
            bounds.append((np.clip(edges[first : last + 1], start, stop) - start).astype(np.int32))
            classes.append(table[first:last])
            start, stop = first, last
        return Blocks(alleles, (*bounds, np.array([0, stop - start], np.int32)), tuple(classes))


def from_lengths(
    alleles: np.ndarray, lengths: Sequence[np.ndarray], classes: Sequence[np.ndarray]
) -> Blocks:
    """Blocks, given for each level the number of children that each block has."""
    with_root = [*lengths, np.array([len(classes[-1])])]
    bounds = tuple(np.concatenate([[0], np.cumsum(n)]).astype(np.int32) for n in with_root)
    return Blocks(alleles, bounds, tuple(classes))


def concatenate(pieces: Sequence[Blocks]) -> Blocks:
    """Join consecutive runs of sites of the same haplotypes."""
    levels = range(pieces[0].depth)
    return from_lengths(
        stack_padded([piece.alleles for piece in pieces]),
        [np.concatenate([np.diff(piece.bounds[k]) for piece in pieces]) for k in levels],
        [stack_padded([piece.classes[k] for piece in pieces]) for k in levels],
    )


def stack_padded(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Stack tables of different widths, padding them on the right with zeros."""
    shape = sum(len(table) for table in tables), max(table.shape[1] for table in tables)
    stacked = np.zeros(shape, np.result_type(*{table.dtype for table in tables}))
    row = 0
    for table in tables:
        stacked[row : row + len(table), : table.shape[1]] = table
        row += len(table)
    return stacked
