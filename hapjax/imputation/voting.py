"""Impute by the votes of the haplotypes that carry a cover's segments (Sanaullah et al. 2023).

At an untyped site, each segment that holds a typed site next to it gives a vote to each of its
carriers. The paper calls an allele when all votes agree.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int, Int32, UInt16

from hapjax.imputation.window import SCALE, Window
from hapjax.mpsc import covers, smoothing
from hapjax.mpsc.graph import Graph
from hapjax.mpsc.segments import Segments, locate
from hapjax.panel import nesting
from hapjax.panel.core import Panel
from hapjax.panel.pbwt import PBWT

SOLUTIONS = ("length_maximal", "all", "rightmost")
_VOTES_A_PASS = 1 << 22


class Voting(NamedTuple):
    """`solutions` is a kind of cover, or "all" for every match that is in some minimal cover."""

    solutions: str = "length_maximal"
    min_support: int = 1
    smooth: bool = False

    def _segments(
        self, pbwt: PBWT, queries: Int[np.ndarray, "queries typed"]
    ) -> tuple[Segments, Bool[np.ndarray, "queries capacity"]]:
        """Segments, and a mask of those that vote."""
        if self.solutions != "all":
            found = covers.cover(pbwt, queries, self.solutions, self.min_support)
            return jax.tree.map(np.asarray, found), np.asarray(found.start) >= 0
        found = covers.set_maximal_matches(pbwt, queries, min_support=self.min_support)
        found = jax.tree.map(np.asarray, found)
        votes = np.zeros(found.start.shape, bool)
        for i, size in enumerate(found.size):
            layers = Graph(
                list(zip(found.start[i, :size], found.end[i, :size], strict=True))
            ).layers
            votes[i] = np.isin(found.start[i], [start for layer in layers for start, _ in layer])
        return found, votes

    def engine(self, window: Window) -> Callable[[np.ndarray], np.ndarray]:
        """A function from (n, typed sites) queries to (n, rows) shares of the votes."""
        typed = window.typed
        panel = Panel(nesting.subset(window.blocks, typed), window.n_alleles[typed], typed)
        pbwt = PBWT.from_panel(smoothing.smooth(panel) if self.smooth else panel)
        edges = np.concatenate([[-1], typed, [window.blocks.n_sites]])

        def shares(queries: np.ndarray) -> np.ndarray:
            queries = smoothing.smooth_queries(panel, queries) if self.smooth else queries
            segments, votes = self._segments(pbwt, queries)
            who = np.nonzero(votes)[0]
            start, end, _, support, rank = (np.asarray(field)[votes] for field in segments[:5])
            rows = window.first_row[np.stack([edges[start] + 1, edges[end + 1]], axis=1)]
            tally = np.zeros((2, len(queries), window.n_rows), np.int32)
            passes = np.cumsum(support) // _VOTES_A_PASS
            for part in np.split(np.arange(len(who)), np.flatnonzero(np.diff(passes)) + 1):
                segment = np.repeat(part, support[part])
                offset = np.arange(len(segment)) - np.searchsorted(segment, segment)
                voters = locate(pbwt, end[segment], rank[segment] + offset)
                _count(window, tally, who, rows, segment, voters)
            return _shares(window, *tally)

        return shares


def _count(
    window: Window,
    tally: Int32[np.ndarray, "2 queries rows"],
    who: Int[np.ndarray, " segments"],
    rows: Int[np.ndarray, "segments 2"],
    segment: Int[np.ndarray, " votes"],
    voters: Int[np.ndarray, " votes"],
) -> None:
    """Add the votes for each row's allele, and all votes, counting by class within each leaf."""
    tree = window.blocks.merged() if window.blocks.depth > 1 else window.blocks
    width, edges = tree.width(0), window.first_row[tree.bounds[0]]
    first, stop = rows[segment].T
    for leaf, (low, high) in enumerate(itertools.pairwise(edges)):
        active = np.flatnonzero((first < high) & (stop > low))
        if low == high or not len(active):
            continue
        is_new = np.diff(segment[active], prepend=-1) > 0
        present, cell = segment[active][is_new], (np.cumsum(is_new) - 1) * width
        cell += tree.leaf_labels(leaf)[voters[active]]
        by_class = np.bincount(cell, minlength=len(present) * width).reshape(-1, width)
        carries = tree.alleles[window.site[low:high]] == window.allele[low:high, None]
        here = np.arange(low, high)
        reaches = (rows[present, :1] <= here) & (here < rows[present, 1:])
        in_favour = (by_class.astype(float) @ carries.T).astype(np.int32)
        starts = np.flatnonzero(np.diff(who[present], prepend=-1))
        for table, counts in zip(tally, (in_favour, by_class.sum(axis=1)[:, None]), strict=True):
            table[who[present][starts], low:high] += np.add.reduceat(counts * reaches, starts)


def _shares(
    window: Window,
    in_favour: Int32[np.ndarray, "queries rows"],
    votes: Int32[np.ndarray, "queries rows"],
) -> UInt16[np.ndarray, "queries rows"]:
    """0 and `SCALE` stand for unanimity alone. With no votes, it is the panel's frequency."""
    frequency = (window.counts / window.n_haplotypes).astype(np.float32)
    share = np.where(votes > 0, in_favour / np.maximum(votes, 1).astype(np.float32), frequency)
    values = (share * SCALE).round().clip(1, SCALE - 1).astype(np.uint16)
    values[(votes > 0) & (in_favour == 0)] = 0
    values[(votes > 0) & (in_favour == votes)] = SCALE
    return values
