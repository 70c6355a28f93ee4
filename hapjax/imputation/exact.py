"""Allele probabilities at every site, from forward-backward at a few of them.

The recursion stops only at anchors: the typed sites, the two ends of each block, and enough others
to keep intervals short. Class posteriors are interpolated between anchors in genetic distance, and
one small matrix product an interval turns them into the probability of each ALT allele.
"""

import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Float32, Int8, Int32, Integer, UInt32

from hapjax.core import schedules, tiles
from hapjax.core.alleles import MISSING
from hapjax.core.semirings import SUM
from hapjax.imputation.window import CopyingModel, padded, padded_size, site_rates
from hapjax.ls import factors, replay, smoothing
from hapjax.ls.params import MIN_CENTIMORGANS
from hapjax.ls.replay import ForwardPass
from hapjax.ls.smoothing import Crossing
from hapjax.ls.steps import Steps
from hapjax.panel.blocks import Blocks
from hapjax.panel.layouts import EvenBlocks, Layout

_ROWS_AN_INTERVAL = 32
_ANCHORS_A_LEAF = 32
_ANCHORS_AN_EVEN_BLOCK = 8
_STEP_CLASSES = 32
"""A step's fixed cost is that of so many classes."""

_KEPT_VALUES = 1 << 18
"""Up to so many values a lane, a CPU keeps the forward message before every block."""


class AnchorTables(NamedTuple):
    """What the kernel needs of a window.

    Attributes:
        anchors: The panel's blocks, over the anchors alone.
        typed: For each anchor, its column in the queries; past the last column if it is untyped.
        morgans: For each anchor, the distance from the one before.
        wrong_alleles: For each anchor, its number of alleles less one.
        stops: For each anchor, the row at which the next anchor starts.
        carriers: (rows, classes), whether a class carries the row's allele.
        blend: (rows,), how far along its interval each row lies.
    """

    anchors: Layout
    typed: Int32[np.ndarray, " anchors"]
    morgans: Float32[np.ndarray, " anchors"]
    wrong_alleles: Float32[np.ndarray, " anchors"]
    stops: Int32[np.ndarray, " anchors"]
    carriers: Bool[np.ndarray, "rows classes"]
    blend: Float32[np.ndarray, " rows"]


def _evenly(blocks: Blocks) -> tuple[EvenBlocks, Integer[np.ndarray, " places"]]:
    """Cut each leaf into equal blocks, filled up with its last site; and the site at each place."""
    length, (firsts, stops) = _ANCHORS_AN_EVEN_BLOCK, (blocks.bounds[0][:-1], blocks.bounds[0][1:])
    leaf = np.repeat(np.arange(len(firsts)), -(-(stops - firsts) // length))
    leaf = np.pad(leaf, (0, padded_size(len(leaf)) - len(leaf)), "edge")
    starts = firsts[leaf] + length * (np.arange(len(leaf)) - np.searchsorted(leaf, leaf))
    sites = np.minimum(starts[:, None] + np.arange(length), stops[leaf, None] - 1).ravel()
    alleles = np.pad(blocks.alleles[sites], [(0, 0), (0, -blocks.width(0) % 16)])
    return EvenBlocks(alleles, np.stack([blocks.leaf_labels(i) for i in leaf])), sites  # type: ignore[arg-type]


def _kept_values(blocks: Layout) -> int:
    return replay.kept_values(blocks, _KEPT_VALUES)


class ExactModel(CopyingModel):
    """Every template counts."""

    @property
    def cost(self) -> int:
        anchors = self.kernel[1].anchors
        return sum(table.size for table in (anchors.alleles, *anchors.classes))

    def _anchors(self, leaves: np.ndarray, span: int) -> np.ndarray:
        n_sites, first_row = self.blocks.n_sites, self.first_row
        fixed = np.unique(np.concatenate([self.typed, leaves, leaves - 1]).clip(0, n_sites - 1))
        anchors = []
        for site, stop in zip(fixed.tolist(), [*fixed[1:].tolist(), n_sites], strict=True):
            while site < stop:
                anchors.append(site)
                site = int(first_row.searchsorted(first_row[site] + span, side="right")) - 1
        return np.array(anchors)

    def _work(self, tree: Blocks) -> int:
        """About how long a pass takes. A block costs twice an anchor of as many classes."""
        n_edges, n_between = 2 * len(tree.classes[0]), self.n_rows // (2 * _ROWS_AN_INTERVAL)
        at_anchors = (len(self.typed) + n_edges + n_between) * (tree.width(0) + _STEP_CLASSES)
        return at_anchors + 2 * sum(table.size for table in tree.classes)

    def _tree(self) -> Blocks:
        """With few sites typed, or on a GPU, wider and fewer leaves are the cheaper."""
        tree = self.blocks
        if schedules.on_gpu():
            return tree.merged() if tree.depth > 1 else tree
        while tree.depth > 1 and self._work(wider := tree.merged()) < self._work(tree):
            tree = wider
        return tree

    def _blend(self, anchors: np.ndarray, gaps: np.ndarray) -> Float[np.ndarray, " rows"]:
        where, at = self.centimorgans, np.searchsorted(anchors, self.site, side="right") - 1
        return (where[self.site] - where[anchors[at]]) / np.append(gaps, 1)[at]

    @functools.cached_property
    def kernel(self) -> tuple[tuple[Hashable, ...], AnchorTables, int]:
        tree, typed = self._tree(), self.typed
        span = _ROWS_AN_INTERVAL * -(-int(self.n_alleles.max() - 1) // _ROWS_AN_INTERVAL)
        anchors = self._anchors(tree.bounds[0], span)
        gaps = np.maximum(np.diff(self.centimorgans[anchors]), MIN_CENTIMORGANS)
        columns = np.where(np.isin(anchors, typed), np.searchsorted(typed, anchors), len(typed))
        reduced, layout = tree.take(anchors), tree.take(anchors).padded(padded_size)
        longest = max(tiles.bucket(int(np.diff(reduced.bounds[0]).max())), _ANCHORS_A_LEAF)
        order: np.ndarray = np.arange(len(anchors))
        if schedules.on_gpu():
            layout, order = _evenly(reduced)  # type: ignore[assignment]
        # An anchor that only fills a block up is untyped, and at no distance from the one before.
        repeats = np.diff(order, prepend=-1) == 0
        rows = span, padded_size(self.n_rows) - self.n_rows
        carriers = tree.alleles[self.site] == self.allele[:, None]
        tables = AnchorTables(
            layout,
            padded(np.where(repeats, len(typed), columns[order]), np.int32),
            padded(
                np.where(repeats, 0, np.append(MIN_CENTIMORGANS, gaps)[order] / 100), np.float32
            ),
            padded(self.n_alleles[anchors][order] - 1, np.float32),
            padded(np.append(self.first_row[anchors[1:]], self.n_rows)[order], np.int32),
            np.pad(carriers, [rows, (0, layout.width(0) - carriers.shape[1])]),
            np.pad(self._blend(anchors, gaps).astype(np.float32), rows),
        )
        needed = (
            replay.working_bytes(layout) + 4 * _kept_values(layout) + 8 * longest * layout.width(0)
        )
        most = tiles.bucket(int(self.n_alleles.max()))
        return (_probabilities, span, longest, most), tables, needed + 4 * most * len(tables.typed)


def _steps(tables: AnchorTables, n_alleles: int, queries: Array, rates: Array) -> Steps:
    """With an emission for each allele: a choice between two that differ by lane is much slower."""
    n = tables.anchors.n_haplotypes
    switch, mismatch = site_rates(rates, tables.morgans, tables.wrong_alleles, n)
    match = 1 - tables.wrong_alleles[:, None].astype(mismatch.dtype) * mismatch
    observed = queries.T[tables.typed][:, None]
    is_match = observed == jnp.arange(n_alleles, dtype=observed.dtype)[None, :, None]
    emission = jnp.where(is_match, match[:, None], mismatch[:, None])
    return Steps(1 - switch, switch / n, jnp.where(observed == MISSING, 1, emission), None)


def _probabilities(
    span: int,
    leaf_anchors: int,
    n_alleles: int,
    tables: AnchorTables,
    queries: Int8[Array, "lanes typed"],
    exclude: Int32[Array, "lanes excluded"],
    rates: Float32[Array, "lanes 2"],
    _: UInt32[Array, " lanes"],
) -> Float[Array, "rows lanes"]:
    blocks, lanes = tables.anchors, len(queries)
    mask = factors.allowed(exclude, blocks.n_haplotypes)
    size = SUM.full((blocks.n_haplotypes, 1), 1) if mask is None else SUM.indicator(mask)
    steps = _steps(tables, n_alleles, queries, rates)
    shape = len(blocks.alleles), lanes
    forward = ForwardPass.run(SUM, blocks, steps, size, shape, keeps_all=_kept_values(blocks) > 0)

    def interpolate(carry: tuple[Array, Array], at: Crossing) -> tuple[tuple[Array, Array], None]:
        following, result = carry
        here, stop = at.emission * at.arriving(SUM), tables.stops[at.site.number]
        # The rows end at the next anchor. Those before this anchor are written again later.
        carriers = lax.dynamic_slice_in_dim(tables.carriers, stop, span).astype(here.dtype)
        blend = lax.dynamic_slice_in_dim(tables.blend, stop, span)[:, None].astype(here.dtype)
        left, right = (jnp.dot(carriers, x, precision="highest") for x in (here, following))
        values = left + blend * (right - left)
        return (here, lax.dynamic_update_slice_in_dim(result, values, stop, 0)), None

    start = tuple(SUM.full((rows, lanes), 0) for rows in (blocks.width(0), len(tables.blend)))
    found = smoothing.smooth(forward, interpolate, start, None, leaf_sites=leaf_anchors)[0]
    return found[1][span:]
