"""The matches that are too long for any one window, because they span the overlap of two.

Only the few haplotypes that equal a query on a whole overlap can carry one. So each of those is
compared with the query, outwards from there, until they differ.
"""

import heapq
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from hapjax.panel.blocks import Blocks
from hapjax.panel.shelved import LongQueries, ShelvedPanel

_CELLS_AT_A_TIME = 1 << 22


class Spanning(NamedTuple):
    """Haplotypes that equal a query on the overlap that begins at `site`.

    Those of one query and overlap are together, in the PBWT's order.
    """

    site: Int[np.ndarray, " pairs"]
    query: Int[np.ndarray, " pairs"]
    haplotype: Int[np.ndarray, " pairs"]


def _agreement(
    blocks: Blocks, calls: np.ndarray, pairs: Int[np.ndarray, "2 pairs"], backwards: bool
) -> Int[np.ndarray, " pairs"]:
    """For how many sites from one end each query equals its haplotype."""
    distinct, original = np.unique(pairs, axis=1, return_inverse=True)
    lengths, step = [], 1 + _CELLS_AT_A_TIME // blocks.n_sites
    for start in range(0, distinct.shape[1], step):
        queries, haplotypes = distinct[:, start : start + step]
        differs = (calls[queries] != blocks.columns(haplotypes).T)[:, :: -1 if backwards else 1]
        lengths.append(np.where(differs.any(axis=1), differs.argmax(axis=1), blocks.n_sites))
    return np.concatenate(lengths)[original.ravel()]


def _reach(
    panel: ShelvedPanel,
    queries: LongQueries,
    spanning: Spanning,
    edges: Sequence[int],
    backwards: bool,
) -> Int[np.ndarray, " pairs"]:
    """Where each pair's agreement starts, or ends. Each overlap begins at one of the `edges`."""
    reached, runs = spanning.site.copy(), list(itertools.pairwise(edges))
    for start, stop in reversed(runs) if backwards else runs:
        if (here := np.flatnonzero(reached == (stop if backwards else start))).size:
            sites, pairs = slice(start, stop), np.stack(spanning[1:])[:, here]
            length = _agreement(panel.blocks(sites), queries.read(sites), pairs, backwards)
            reached[here] += -length if backwards else length
    return reached


def _frontier(starts: np.ndarray, ends: np.ndarray, min_support: int) -> dict[int, int]:
    """The longest stretches that enough of some overlapping runs contain: an end for each start."""
    furthest: list[int] = []
    frontier, reached = {}, 0
    for start, end in sorted(zip(starts.tolist(), ends.tolist(), strict=True)):
        (heapq.heappush if len(furthest) < min_support else heapq.heappushpop)(furthest, end)
        if len(furthest) == min_support and furthest[0] > reached:
            frontier[start] = reached = furthest[0]
    return frontier


def long_matches(
    panel: ShelvedPanel,
    queries: LongQueries,
    spanning: Spanning,
    edges: Sequence[int],
    min_support: int,
) -> Iterator[tuple[int, int, int, int, int]]:
    """The query, start, end, template and support of each set-maximal match that spans a seam."""
    starts, ends = (_reach(panel, queries, spanning, edges, way) for way in (True, False))
    is_usable = (spanning.haplotype[:, None] != queries.exclude[spanning.query]).all(axis=1)
    firsts = np.flatnonzero(np.diff(spanning[:2], prepend=-1).any(axis=0)).tolist()
    for group in map(slice, firsts, [*firsts[1:], None]):
        lows, highs, usable = starts[group], ends[group], is_usable[group]
        for start, end in _frontier(lows[usable], highs[usable], min_support).items():
            carries = (lows <= start) & (highs >= end)
            template = spanning.haplotype[group][(carries & usable).argmax()]
            yield spanning.query[group.start], start, end, template, carries.sum()
