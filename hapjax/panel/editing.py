"""Add haplotypes to nested blocks, or remove some, without unpacking the others.

Rosen and Paten (2019) edit their sparse panel by visiting only a haplotype's minor alleles. Here
each block's classes stand for the haplotypes that stay. A new haplotype joins a class or founds
one, a class that is left empty goes, and a block that then has too many classes is halved.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Int8, Integer

from hapjax.panel import nesting
from hapjax.panel.blocks import MAX_CHILDREN, MAX_LEAF_SITES, Blocks, concatenate, from_lengths

_CELLS_AT_A_TIME = 1 << 21


class _Classes(NamedTuple):
    """The distinct columns of each block of a table's rows.

    Attributes:
        labels: The class of each column.
        members: A column of each class, padded with the first class's.
    """

    labels: Integer[np.ndarray, "blocks columns"]
    members: Int[np.ndarray, "blocks classes"]


def _owners(edges: np.ndarray) -> np.ndarray:
    """The block of each row."""
    return np.repeat(np.arange(len(edges) - 1), np.diff(edges))


def _gathered(table: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each row at its own columns. This is faster than `take_along_axis`."""
    return table.ravel().take(columns + table.shape[1] * np.arange(len(table))[:, None])


def _digests(table: np.ndarray, edges: np.ndarray, seed: int) -> np.ndarray:
    """(blocks, columns) numbers, which are equal for equal columns and hardly ever for others."""
    weights = np.random.default_rng(seed).integers(1 << 63, size=(len(table), 1))
    return np.add.reduceat(table * weights, edges[:-1])


def _halved(
    table: np.ndarray, edges: np.ndarray, most_classes: int, most_rows: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The edges of blocks that are halved until they fit, and those blocks' digests."""
    starts, stops, done = edges[:-1], edges[1:], []
    while len(starts):
        lengths = stops - starts
        packed = np.concatenate([[0], lengths.cumsum()])
        rows = np.arange(packed[-1]) + np.repeat(starts - packed[:-1], lengths)
        digests = _digests(table[rows], packed, seed)
        n_classes = 1 + np.count_nonzero(np.diff(np.sort(digests)), axis=1)
        fits = (lengths == 1) | ((n_classes <= most_classes) & (lengths <= most_rows))
        done.append((starts[fits], digests[fits]))
        starts, middles, stops = (x[~fits] for x in (starts, (starts + stops) // 2, stops))
        starts, stops = np.append(starts, middles), np.append(middles, stops)
    starts, digests = map(np.concatenate, zip(*done, strict=True))
    order = starts.argsort()
    return np.append(starts[order], len(table)), digests[order]


def _classes(digests: np.ndarray) -> _Classes:
    order, blocks = digests.argsort(), np.arange(len(digests))[:, None]
    in_order = _gathered(digests, order)
    ranks = np.zeros(digests.shape, np.intp)
    np.cumsum(in_order[:, 1:] != in_order[:, :-1], axis=1, out=ranks[:, 1:])
    labels = np.empty(digests.shape, np.min_scalar_type(ranks.max()))
    members = np.repeat(order[:, :1], ranks.max() + 1, axis=1)
    labels[blocks, order], members[blocks, ranks] = ranks, order
    return _Classes(labels, members)


def _regrouped(
    table: np.ndarray, edges: np.ndarray, most_classes: int, most_rows: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One level anew: its blocks' edges, its (rows, classes) table, and each column's classes."""
    for seed in itertools.count():
        finer, digests = _halved(table, np.unique(edges), most_classes, most_rows, seed)
        (labels, members), owners = _classes(digests), _owners(finer)
        distinct = _gathered(table, members[owners])
        if np.array_equal(_gathered(distinct, labels[owners]), table):
            break
    return finer, distinct, labels


def _without_empty_classes(blocks: Blocks, kept: np.ndarray | None) -> list[np.ndarray]:
    """Every table from the alleles up, with an empty class made a copy of one that has members."""
    tables = [blocks.classes[-1] if kept is None else blocks.classes[-1].take(kept, axis=1)]
    below = blocks.alleles, *blocks.classes[:-1]
    for table, edges in zip(below[::-1], blocks.bounds[-2::-1], strict=True):
        above, width = tables[0], table.shape[1]
        has_members = np.zeros((len(above), width), bool)
        has_members.ravel()[above + width * np.arange(len(above))[:, None]] = True
        stand_ins = np.where(has_members, np.arange(width), above[:, :1])
        tables.insert(0, _gathered(table, stand_ins[_owners(edges)]))
    return tables


def _edited_run(
    blocks: Blocks, kept: np.ndarray | None, new: np.ndarray, capacities: list[int]
) -> Blocks:
    """At each level, the columns are a block's old classes and then the new haplotypes."""
    alleles, *old_classes = _without_empty_classes(blocks, kept)
    table, origins = np.hstack([alleles, new]), np.arange(blocks.n_sites)
    lengths, tables = [], []
    for level, (classes, capacity) in enumerate(zip(old_classes, capacities, strict=True)):
        edges = np.searchsorted(origins, blocks.bounds[level])
        most_rows = MAX_CHILDREN if level else MAX_LEAF_SITES
        finer, distinct, labels = _regrouped(table, edges, capacity, most_rows)
        origins = np.searchsorted(edges, finer[:-1], side="right") - 1
        table = np.hstack([_gathered(labels, classes[origins]), labels[:, blocks.width(level) :]])
        lengths.append(np.diff(finer))
        tables.append(distinct)
    return from_lengths(tables[0], lengths, [*tables[1:], table])


def _renested(blocks: Blocks, kept: np.ndarray | None, new: np.ndarray, total: int) -> Blocks:
    def rows() -> Iterator[np.ndarray]:
        site = 0
        for chunk in blocks.rows(np.arange(blocks.n_sites)):
            old = chunk if kept is None else chunk.take(kept, axis=1)
            yield np.hstack([old, new[site : site + len(chunk)]])
            site += len(chunk)

    return nesting.nest(rows(), total)


def edited(
    blocks: Blocks, kept: Int[np.ndarray, " kept"] | None, new: Int8[np.ndarray, "sites new"]
) -> Blocks:
    """Blocks of the `kept` haplotypes, by default all, followed by the `new` ones.

    They are nested anew only if that is the faster, or if many edits have taken the panel's size
    far from what its depth suits.
    """
    n_kept = blocks.n_haplotypes if kept is None else len(kept)
    total = n_kept + new.shape[1]
    is_misshapen = abs(len(nesting.capacities(total)) - blocks.depth) > 1
    adds_many = new.shape[1] > max(256, n_kept // 16)
    if 2 * n_kept <= max(blocks.n_haplotypes, total) or adds_many or is_misshapen:
        return _renested(blocks, kept, new, total)
    top, capacities = blocks.site_bounds(blocks.depth - 1), nesting.capacities(total, blocks.depth)
    cells = total * np.arange(len(top)) + (nesting.LEAF_CLASSES + new.shape[1]) * top.astype(int)
    _, firsts = np.unique(cells // _CELLS_AT_A_TIME, return_index=True)
    runs = itertools.pairwise(np.unique([*top[firsts], blocks.n_sites]).tolist())
    return concatenate(
        [_edited_run(blocks.between(a, b), kept, new[a:b], capacities) for a, b in runs]
    )
