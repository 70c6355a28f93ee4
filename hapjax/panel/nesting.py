"""Cut a stream of sites into nested blocks of classes, on the host.

Inside a block, haplotypes with the same alleles form a class. A leaf takes sites until it would
have too many classes; a block of the next level takes leaves in the same way, and so on.
"""

import math
from collections.abc import Iterable

import numpy as np

from hapjax.panel.blocks import MAX_CHILDREN, MAX_LEAF_SITES, Blocks, from_lengths, stack_padded

LEAF_CLASSES = 16
MAX_GROWTH = 8


def capacities(n_haplotypes: int, depth: int | None = None) -> list[int]:
    """The most classes that a block may have at each level: a geometric series up to the root."""
    span = max(n_haplotypes / LEAF_CLASSES, 1)
    depth = depth or max(1, math.ceil(math.log(span, MAX_GROWTH)))
    return [round(LEAF_CLASSES * span ** (level / depth)) for level in range(depth)]


def nest(chunks: Iterable[np.ndarray], n_haplotypes: int, depth: int | None = None) -> Blocks:
    """Nest the sites of consecutive (sites, haplotypes) chunks, holding one chunk at a time."""
    leaf_capacity, *upper = capacities(n_haplotypes, depth)
    top = _Top()
    levels: list[_Level] = []
    for capacity in reversed(upper):
        levels.insert(0, _Level(capacity, levels[0] if levels else top))
    leaves = _Leaves(leaf_capacity, levels[0] if levels else top, n_haplotypes)
    for chunk in chunks:
        leaves.extend(chunk)
    leaves.close()
    for level in levels:
        level.close()
    lengths = [leaves.lengths] + [level.lengths for level in levels]
    return from_lengths(
        stack_padded(leaves.alleles),
        [np.array(length, np.int32) for length in lengths],
        [*(stack_padded(level.classes) for level in levels), stack_padded(top.classes)],
    )


def subset(blocks: Blocks, sites: np.ndarray) -> Blocks:
    """Blocks for some of the sites, in order. They are nested anew only if most sites go."""
    blocks, sites = blocks.between(sites[0], sites[-1] + 1), sites - sites[0]
    if 2 * len(sites) > blocks.n_sites:
        return blocks.take(sites)
    return nest(blocks.rows(sites), blocks.n_haplotypes, blocks.depth)


def classes_of(blocks: Blocks, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """For any run of sites: its (sites, classes) alleles, and the class of each haplotype."""
    edges = blocks.bounds[0].clip(start, stop)
    labels, count, parts = np.zeros(blocks.n_haplotypes, np.intp), 1, []
    for leaf in np.flatnonzero(np.diff(edges)):
        rows = blocks.alleles[edges[leaf] : edges[leaf + 1]]
        # Only some of a leaf's sites may be in the run, and then some of its classes are alike.
        patterns: dict[bytes, int] = {}
        alike = [patterns.setdefault(column.tobytes(), len(patterns)) for column in rows.T]
        in_leaf = blocks.leaf_labels(leaf)
        keys = labels * len(patterns) + np.array(alike).take(in_leaf)
        labels, count = _renumber(keys, count * len(patterns))
        parts.append((rows, in_leaf))
    members = _representatives(labels, count)
    alleles = np.concatenate([rows[:, in_leaf[members]] for rows, in_leaf in parts])
    return alleles, _compact(labels, count)


def _representatives(labels: np.ndarray, n_classes: int) -> np.ndarray:
    members = np.zeros(n_classes, np.intp)
    members[labels] = np.arange(len(labels))
    return members


def _compact(labels: np.ndarray, n_classes: int) -> np.ndarray:
    return labels.astype(np.min_scalar_type(n_classes - 1))


class _Top:
    def __init__(self) -> None:
        self.classes: list[np.ndarray] = []

    def add(self, labels: np.ndarray, n_classes: int) -> None:
        self.classes.append(labels[None])


class _Level:
    """Gathers the blocks of the level below, each given as the class of every haplotype."""

    def __init__(self, capacity: int, parent: "_Level | _Top") -> None:
        self.capacity, self.parent = capacity, parent
        self.lengths: list[int] = []
        self.classes: list[np.ndarray] = []
        self.children: list[np.ndarray] = []
        self.labels, self.n_classes = np.zeros(0, np.intp), 0

    def add(self, labels: np.ndarray, n_classes: int) -> None:
        if 0 < len(self.children) < MAX_CHILDREN:
            joint, n_joint = _renumber(self.labels * n_classes + labels, self.n_classes * n_classes)
            if n_joint <= self.capacity:
                self.labels, self.n_classes = joint, n_joint
                self.children.append(labels)
                return
        self.close()
        self.labels, self.n_classes, self.children = labels.astype(np.intp), n_classes, [labels]

    def close(self) -> None:
        if self.children:
            members = _representatives(self.labels, self.n_classes)
            self.lengths.append(len(self.children))
            self.classes.append(np.stack([child[members] for child in self.children]))
            self.parent.add(_compact(self.labels, self.n_classes), self.n_classes)


def _renumber(keys: np.ndarray, n_keys: int) -> tuple[np.ndarray, int]:
    """Number the distinct keys from zero, in order."""
    if n_keys > 32 * len(keys):
        distinct, labels = np.unique(keys, return_inverse=True)
        return labels, len(distinct)
    seen = np.zeros(n_keys, bool)
    seen[keys] = True
    distinct = np.flatnonzero(seen)
    number = np.empty(n_keys, np.intp)
    number[distinct] = np.arange(len(distinct))
    return number[keys], len(distinct)


class _Leaves:
    """Refines the open leaf's classes site by site, touching only the site's φ-set."""

    def __init__(self, capacity: int, parent: _Level | _Top, n_haplotypes: int) -> None:
        self.capacity, self.parent = capacity, parent
        self.lengths: list[int] = []
        self.alleles: list[np.ndarray] = []
        self.rows: list[np.ndarray] = []
        self.labels, self.sizes = np.zeros(n_haplotypes, np.intp), [n_haplotypes]

    def extend(self, chunk: np.ndarray) -> None:
        highest = chunk.max(axis=1).tolist()
        minor = chunk != 0
        # Any allele can stand as the major one; the commoner of 0 and 1 keeps φ small.
        sampled = minor[:, :: 1 + chunk.shape[1] // 64]
        mostly_alternate = sampled.mean(axis=1) > 0.5
        minor[mostly_alternate] = chunk[mostly_alternate] != 1
        for row, is_minor, high in zip(chunk, minor, highest, strict=True):
            carriers = is_minor.nonzero()[0]
            groups = [carriers]
            if high > 1:
                groups = [carriers[row[carriers] == allele] for allele in range(high + 1)]
            if len(self.rows) == MAX_LEAF_SITES or not self._refine(groups):
                self.close()
                self._refine(groups)
            self.rows.append(row)

    def _refine(self, groups: list[np.ndarray]) -> bool:
        """Split classes by each minor allele's carriers, unless that overfills the leaf."""
        sizes, moves = self.sizes.copy(), []
        for carriers in groups:
            labels = self.labels[carriers]
            counts = np.bincount(labels).tolist()
            target, before = list(range(len(counts))), len(sizes)
            for label, count in enumerate(counts):
                if 0 < count < sizes[label]:
                    target[label] = len(sizes)
                    sizes[label] -= count
                    sizes.append(count)
            if len(sizes) > before:
                moves.append((carriers, labels, target))
        if self.rows and len(sizes) > self.capacity:
            return False
        for carriers, labels, target in moves:
            self.labels[carriers] = np.array(target)[labels]
        self.sizes = sizes
        return True

    def close(self) -> None:
        n_classes = len(self.sizes)
        members = _representatives(self.labels, n_classes)
        self.lengths.append(len(self.rows))
        self.alleles.append(np.array([row[members] for row in self.rows], np.int8))
        self.parent.add(_compact(self.labels, n_classes), n_classes)
        self.rows, self.sizes = [], [len(self.labels)]
        self.labels = np.zeros_like(self.labels)
