"""A panel that is too long to hold. It waits on disk, and is read a window of sites at a time."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int32

from hapjax.core import resources, schedules
from hapjax.core.shelf import ArrayShelf
from hapjax.core.tiles import bucket
from hapjax.panel import layouts
from hapjax.panel.blocks import MAX_LEAF_SITES, Blocks, concatenate
from hapjax.panel.core import Panel
from hapjax.panel.layouts import EvenBlocks, Layout

WINDOW_SITES = 4096
_BYTES_A_LABEL = 128
"""A top-level label takes 4 bytes, in each of about 4 copies; and they get an eighth of memory."""


class LongQueries(NamedTuple):
    """Haplotypes that are read a window at a time.

    Attributes:
        read: From a run of sites to (queries, sites) int8 alleles.
        exclude: The templates that each may not copy.
    """

    read: Callable[[slice], np.ndarray]
    exclude: Int32[np.ndarray, "queries excluded"]


class ShelvedPanel:
    """It is made from consecutive runs of sites, each with its sites' numbers of alleles."""

    def __init__(self, pieces: Iterable[tuple[Blocks, np.ndarray]]) -> None:
        self._shelf, self._offsets = ArrayShelf(), [0]
        counts, top_edges = [], []
        for number, (blocks, n_alleles) in enumerate(pieces):
            self._shelf.put(number, [blocks.alleles, *blocks.bounds, *blocks.classes])
            counts.append(n_alleles)
            top_edges.append(self._offsets[-1] + blocks.site_bounds(blocks.depth - 1))
            self._offsets.append(self._offsets[-1] + blocks.n_sites)
        self.n_sites, self.n_haplotypes = self._offsets[-1], blocks.n_haplotypes
        self.n_alleles, self._top_edges = np.concatenate(counts), np.unique(np.hstack(top_edges))

    def close(self) -> None:
        self._shelf.close()
        vars(self).pop("whole", None)

    def _piece(self, number: int, sites: slice) -> Blocks:
        alleles, *tables = self._shelf.get(number)
        n_bounds, offset = len(tables) // 2 + 1, self._offsets[number]
        blocks = Blocks(alleles, tuple(tables[:n_bounds]), tuple(tables[n_bounds:]))
        return blocks.between(max(sites.start - offset, 0), min(sites.stop - offset, len(alleles)))

    def blocks(self, sites: slice) -> Blocks:
        first = np.searchsorted(self._offsets, sites.start, side="right") - 1
        numbers = range(first, np.searchsorted(self._offsets, sites.stop))
        return concatenate([self._piece(number, sites) for number in numbers])

    def panel(self, sites: slice) -> Panel:
        """With site numbers for positions."""
        return Panel(self.blocks(sites), self.n_alleles[sites], np.arange(sites.start, sites.stop))

    @functools.cached_property
    def whole(self) -> Panel:
        return self.panel(slice(0, self.n_sites))

    @functools.cached_property
    def windows(self) -> list[slice]:
        """Runs of whole top-level blocks, so that a recursion takes the steps it would on all."""
        edges, first, windows = self._top_edges, 0, []
        most_blocks = resources.memory() // (_BYTES_A_LABEL * self.n_haplotypes)
        while first < len(edges) - 1:
            last = int(np.searchsorted(edges, edges[first] + WINDOW_SITES, side="right")) - 1
            last = max(min(last, first + most_blocks), first + 1)
            windows.append(slice(int(edges[first]), int(edges[last])))
            first = last
        return windows

    @functools.cached_property
    def padded_sites(self) -> int:
        """The length to which every window is padded, so that all share their compiled code."""
        longest = max(window.stop - window.start for window in self.windows)
        return MAX_LEAF_SITES * bucket(-(-longest // MAX_LEAF_SITES), 2)

    def padded(self, table: np.ndarray, fill: float) -> np.ndarray:
        """A window's table, whose last axis is its sites."""
        more = [(0, 0)] * (table.ndim - 1) + [(0, self.padded_sites - table.shape[-1])]
        return np.pad(table, more, constant_values=fill)

    def layout(self, window: slice) -> Layout:
        """A window's padded blocks, as the current schedule's kernels take them."""
        blocks = self.blocks(window)
        if not schedules.on_gpu():
            return layouts.roomy(blocks._replace(alleles=self.padded(blocks.alleles.T, 0).T))
        even = layouts.even(blocks)
        more = self.padded_sites // even.block_sites - len(even.labels)
        alleles = self.padded(np.asarray(even.alleles).T, 0).T
        return EvenBlocks(alleles, np.pad(even.labels, [(0, more), (0, 0)]))  # type: ignore[arg-type]
