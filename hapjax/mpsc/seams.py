"""The matches that are too long for any one window, because they span the overlap of two.

Only the haplotypes that equal a query on a whole overlap can carry one. So each of those is
compared with the query, outwards from there, until they differ.
"""

import functools
import heapq
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from hapjax.panel.blocks import Blocks
from hapjax.panel.shelved import LongQueries, ShelvedPanel

_PAIRS_AT_A_TIME = 1 << 19


class Spanning(NamedTuple):
    """The haplotypes that equal a query on the overlap at a window's end.

    They are `support` from `rank` on, in the PBWT's order at that end.
    """

    window: Int[np.ndarray, " groups"]
    query: Int[np.ndarray, " groups"]
    rank: Int[np.ndarray, " groups"]
    support: Int[np.ndarray, " groups"]


def _agreement(
    blocks: Blocks, calls: np.ndarray, queries: np.ndarray, haplotypes: np.ndarray, way: int
) -> Int[np.ndarray, " pairs"]:
    """For how many sites from one end each query equals its haplotype.

    In each leaf, a query is compared once with each class that its haplotypes are in.
    """
    lengths, live = np.zeros(len(queries), int), np.arange(len(queries))
    edges, width = blocks.bounds[0], blocks.width(0)
    for leaf in np.flatnonzero(np.diff(edges))[::way]:
        sites = slice(edges[leaf], edges[leaf + 1])
        keys = queries[live] * width + blocks.leaf_labels(leaf, haplotypes[live])
        table = np.bincount(keys)
        who, labels = np.divmod(distinct := np.flatnonzero(table), width)
        agrees = (blocks.alleles[sites].T[labels] == calls[who, sites])[:, ::way]
        table[distinct] = np.logical_and.accumulate(agrees, axis=1).sum(axis=1)
        lengths[live] += (more := table[keys])
        if not (live := live[more == agrees.shape[1]]).size:
            break
    return lengths


def _reach(
    panel: ShelvedPanel,
    queries: LongQueries,
    pairs: tuple[np.ndarray, np.ndarray],
    origins: Int[np.ndarray, " pairs"],
    edges: Sequence[int],
) -> Int[np.ndarray, " pairs"]:
    """How far each query equals its haplotype, going along `edges` from one that is its origin."""
    reached, way = origins.copy(), 1 if edges[0] < edges[-1] else -1
    for near, far in itertools.pairwise(edges):
        if (here := np.flatnonzero(reached == near)).size:
            sites, (who, haplotypes) = slice(*sorted((near, far))), (x[here] for x in pairs)
            blocks, calls = panel.blocks(sites), queries.read(sites)
            reached[here] += way * _agreement(blocks, calls, who, haplotypes, way)
    return reached


def _frontier(starts: np.ndarray, ends: np.ndarray, min_support: int) -> dict[int, int]:
    """The longest stretches that enough of some overlapping runs contain: an end for each start."""
    best = np.argsort(-np.minimum(starts.max() - starts, ends - ends.min()))[:min_support]
    # Any other run that lies within all of those best ones cannot matter.
    matters = (starts < starts[best].max()) | (ends > ends[best].min())
    matters[best] = True
    furthest: list[int] = []
    frontier, reached = {}, 0
    for start, end in sorted(zip(starts[matters].tolist(), ends[matters].tolist(), strict=True)):
        (heapq.heappush if len(furthest) < min_support else heapq.heappushpop)(furthest, end)
        if len(furthest) == min_support and furthest[0] > reached:
            frontier[start] = reached = furthest[0]
    return frontier


class Seams(NamedTuple):
    """A panel's overlapping windows, and the PBWT's order at the end of each."""

    panel: ShelvedPanel
    windows: Sequence[slice]
    order_after: Callable[[int], np.ndarray]
    min_support: int

    def long_matches(self, queries: LongQueries, spanning: Spanning) -> Iterator[tuple[int, ...]]:
        """The query, start, end, template and support of each set-maximal match across a seam."""
        cuts = np.flatnonzero(np.diff(spanning.support.cumsum() // _PAIRS_AT_A_TIME)) + 1
        for some in map(Spanning._make, np.split(np.array(spanning), cuts, axis=1)):
            if len(some.query):
                yield from self._matches(queries, some)

    def _carriers(self, spanning: Spanning) -> list[np.ndarray]:
        order = functools.lru_cache(1)(self.order_after)
        return [order(x)[rank : rank + n].copy() for x, _, rank, n in zip(*spanning, strict=True)]

    def _matches(self, queries: LongQueries, spanning: Spanning) -> Iterator[tuple[int, ...]]:
        carriers = self._carriers(spanning)
        windows, who = (np.repeat(x, spanning.support) for x in spanning[:2])
        pairs = who, np.concatenate(carriers)
        firsts, stops = np.array([(x.start, x.stop) for x in self.windows]).T
        starts = _reach(self.panel, queries, pairs, firsts[windows + 1], firsts[::-1].tolist())
        ends = _reach(self.panel, queries, pairs, stops[windows], stops.tolist())
        runs = np.split(np.stack([starts, ends]), spanning.support.cumsum()[:-1], axis=1)
        for query, haplotypes, run in zip(spanning.query, carriers, runs, strict=True):
            for match in self._longest(haplotypes, run, queries.exclude[query]):
                yield query, *match

    def _longest(
        self, haplotypes: np.ndarray, runs: Int[np.ndarray, "2 carriers"], exclude: np.ndarray
    ) -> Iterator[tuple[int, ...]]:
        """One query's matches across one seam, from where each carrier's run starts and ends."""
        (starts, ends), is_usable = runs, (haplotypes[:, None] != exclude).all(axis=1)
        for start, end in _frontier(starts[is_usable], ends[is_usable], self.min_support).items():
            carries = (starts <= start) & (ends >= end)
            yield start, end, haplotypes[(carries & is_usable).argmax()], carries.sum()
