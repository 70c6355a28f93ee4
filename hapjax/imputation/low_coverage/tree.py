"""A window's nested blocks, as the sampler walks them. It is planned on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float32, Int32, Integer

from hapjax.core import schedules
from hapjax.imputation.window import Window, padded, padded_size
from hapjax.panel import nesting
from hapjax.panel.blocks import Blocks, stack_padded

LEAF_ROWS = 32
_LEAVES_A_GROUP = 8


class LeafTree(NamedTuple):
    """Leaves of a few rows, inside which no template changes, under the blocks of a panel.

    Attributes:
        carries: Whether each class of a leaf has each row's minor allele.
        rows: The window's row in each slot of a leaf. An empty slot has a row of padding.
        slots: Where each row is, among the slots of all leaves.
        is_major: Whether a row's ALT allele is the commoner one.
        frequency: That of its minor allele, counted at least once.
        morgans: The distance across each edge of a leaf, from middle to middle.
        bounds: As in `Blocks`, from the leaves' parents up. It is empty on a GPU, where the blocks
            of a level all have the same number of children.
        classes: As in `Blocks`.
    """

    carries: Bool[np.ndarray, "leaves slots classes"]
    rows: Int32[np.ndarray, "leaves slots"]
    slots: Int32[np.ndarray, " rows"]
    is_major: Bool[np.ndarray, " rows"]
    frequency: Float32[np.ndarray, " rows"]
    morgans: Float32[np.ndarray, " edges"]
    bounds: tuple[Int32[np.ndarray, " _edges"], ...]
    classes: tuple[Integer[np.ndarray, "_blocks _classes"], ...]

    def width(self, level: int) -> int:
        """The classes in a block of a level. The root's are the templates."""
        return self.classes[level - 1].shape[1] if level else self.carries.shape[2]

    @property
    def lane_bytes(self) -> int:
        """The memory that one sample takes."""
        n_leaves, n_slots, n_classes = self.carries.shape
        messages = 2 * sum(table.size for table in self.classes) - self.classes[-1].size
        return 4 * (messages + n_leaves * (2 * n_classes**2 + 6 * n_slots) + 16 * len(self.slots))


def minor_counts(window: Window) -> Integer[np.ndarray, " rows"]:
    return np.minimum(window.counts, window.n_haplotypes - window.counts)


def _by_row(window: Window) -> Blocks:
    """The window's blocks with a site for each row, whose alleles say if it is the minor one.

    A leaf with too many rows is cut into equal parts.
    """
    blocks = window.blocks
    is_major = 2 * window.counts > window.n_haplotypes
    carries = (blocks.alleles[window.site] == window.allele[:, None]) ^ is_major[:, None]
    edges = window.first_row[blocks.bounds[0]]
    lengths = np.diff(edges)
    n_parts = np.maximum(-(-lengths // LEAF_ROWS), 1)
    leaf, first_part = np.repeat(np.arange(len(lengths)), n_parts), np.append(0, n_parts.cumsum())
    starts = (
        edges[leaf] + (np.arange(len(leaf)) - first_part[leaf]) * lengths[leaf] // n_parts[leaf]
    )
    bounds = np.append(starts, edges[-1]), first_part[blocks.bounds[1]], *blocks.bounds[2:]
    return Blocks(carries.view(np.int8), bounds, (blocks.classes[0][leaf], *blocks.classes[1:]))


def _in_even_groups(blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """The class tables of two levels: the leaves, and equal groups of them."""
    n_leaves, of_leaves, of_groups = len(blocks.classes[0]), [], []
    for first in range(0, n_leaves, _LEAVES_A_GROUP):
        leaves = np.minimum(first + np.arange(_LEAVES_A_GROUP), n_leaves - 1)
        labels = np.stack([blocks.leaf_labels(leaf) for leaf in leaves])
        keys = np.ascontiguousarray(labels.T).view(f"V{labels[:, 0].nbytes}").ravel()
        _, members, classes = np.unique(keys, return_index=True, return_inverse=True)
        of_leaves.append(labels[:, members])
        of_groups.append(classes)
    leaves = stack_padded(of_leaves)
    return _table(leaves, len(leaves), padded_size(leaves.shape[1])), np.array(of_groups, np.int32)


def _table(values: np.ndarray, n_rows: int, width: int) -> np.ndarray:
    return np.pad(values, [(0, n_rows - len(values)), (0, width - values.shape[1])])


def _nested(blocks: Blocks) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    """Bounds and class tables, in shapes that a panel's windows share."""
    widths = [*nesting.capacities(blocks.n_haplotypes, blocks.depth)[1:], blocks.n_haplotypes]
    classes = tuple(
        _table(table, padded_size(len(table)), max(width, table.shape[1]))
        for table, width in zip(blocks.classes, widths, strict=True)
    )
    sizes = [*(len(table) for table in classes[1:]), 1]
    bounds = tuple(
        np.pad(edges, (0, size + 1 - len(edges)), "edge").astype(np.int32)
        for edges, size in zip(blocks.bounds[1:], sizes, strict=True)
    )
    return bounds, classes


def plan(window: Window) -> LeafTree:
    """For the schedule in force. At least one row of padding follows the window's."""
    blocks, n_rows = _by_row(window), window.n_rows
    bounds, classes = ((), _in_even_groups(blocks)) if schedules.on_gpu() else _nested(blocks)
    edges = np.pad(blocks.bounds[0], (0, len(classes[0]) + 1 - len(blocks.bounds[0])), "edge")
    rows = edges[:-1, None] + np.arange(LEAF_ROWS)
    is_used = rows < edges[1:, None]
    rows = np.where(is_used, rows, n_rows)
    carries = _table(blocks.alleles, n_rows + 1, max(blocks.width(0), nesting.LEAF_CLASSES))
    middles = np.interp(
        (edges[:-1] + edges[1:] - 1) / 2, np.arange(n_rows), window.centimorgans[window.site]
    )
    return LeafTree(
        carries[rows] > 0,
        rows.astype(np.int32),
        padded(np.append(np.flatnonzero(is_used), 0), np.int32),
        padded(np.append(2 * window.counts > window.n_haplotypes, False), bool),
        padded(np.append(minor_counts(window).clip(1) / window.n_haplotypes, 0.5), np.float32),
        np.pad(np.diff(middles) / 100, 1).astype(np.float32),
        bounds,
        classes,
    )
