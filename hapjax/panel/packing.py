"""Carry packed alleles from a panel's leaves up its tree, without unpacking the panel."""

import numpy as np
from jaxtyping import Integer, UInt

from hapjax.panel.blocks import Blocks


def enclosing(
    blocks: Blocks, sites: Integer[np.ndarray, " n"], level: int
) -> Integer[np.ndarray, " n"]:
    """The block of a level that holds each site."""
    return np.searchsorted(blocks.site_bounds(level), sites, side="right") - 1


def _slots(
    groups: Integer[np.ndarray, " n"], block: Integer[np.ndarray, " n"]
) -> tuple[Integer[np.ndarray, " slots"], Integer[np.ndarray, " n"]]:
    """The first entry of each run with one group and one block, and each entry's run."""
    is_first = (np.diff(groups, prepend=-1) | np.diff(block, prepend=-1)) != 0
    return np.flatnonzero(is_first), np.cumsum(is_first) - 1


def packed(
    blocks: Blocks,
    bits: UInt[np.ndarray, "n leaf_classes"],
    sites: Integer[np.ndarray, " n"],
    groups: Integer[np.ndarray, " n"],
    level: int,
) -> UInt[np.ndarray, "groups classes"]:
    """For each group of sites, the union of their bits for each class of a level.

    Sites and groups are in order, and a group lies within one block of the level. The classes of
    level `depth` are the haplotypes.
    """
    block = enclosing(blocks, sites, 0)
    firsts, _ = _slots(groups, block)
    bits, groups, block = np.bitwise_or.reduceat(bits, firsts), groups[firsts], block[firsts]
    for table, edges in zip(blocks.classes[:level], blocks.bounds[1:], strict=False):
        parent = np.searchsorted(edges, block, side="right") - 1
        firsts, slots = _slots(groups, parent)
        above = np.zeros((len(firsts), table.shape[1]), bits.dtype)
        for row, child, slot in zip(bits, block.tolist(), slots.tolist(), strict=True):
            above[slot] |= row.take(table[child], mode="wrap")
        bits, groups, block = above, groups[firsts], parent[firsts]
    return bits


def fill_labels(blocks: Blocks, level: int, labels: UInt[np.ndarray, "room haplotypes"]) -> None:
    """Write the class of every haplotype in each block of a level."""

    def descend(at: int, block: int, classes: np.ndarray) -> None:
        if at == level:
            labels[block] = classes
            return
        classes = classes.astype(np.intp)
        for child in range(*blocks.bounds[at][block : block + 2]):
            descend(at - 1, child, blocks.classes[at - 1][child].take(classes, mode="wrap"))

    for block, classes in enumerate(blocks.classes[-1]):
        descend(blocks.depth - 1, block, classes)
