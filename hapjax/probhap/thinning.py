"""Thin deep blocks: merge reads that surely share an origin, and then set some aside."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hapjax.probhap.blocks import ReadBlocks, find_blocks
from hapjax.probhap.fragments import CERTAIN, Fragments, WeightedCalls

MERGE_ODDS = 1e9
_LATEST_GROUPS = 32
"""In very deep data, comparing a read with the latest groups finds as much as with all."""


class ThinnedReads(NamedTuple):
    """The calls that are solved exactly, and their blocks.

    Attributes:
        owner: The read that each read merged into, or itself.
        is_whole: Whether these are all the calls, as they were given.
    """

    calls: WeightedCalls
    blocks: ReadBlocks
    owner: Int[np.ndarray, " reads"]
    is_whole: bool

    def weights_under(self, fragments: Fragments) -> Float[np.ndarray, " calls"]:
        """The weights of these calls, had the original ones had the errors of `fragments`."""
        merged, n_sites = _merged(fragments, self.owner), fragments.n_sites
        keys = merged.read * n_sites + merged.site
        return merged.weight[np.searchsorted(keys, self.calls.read * n_sites + self.calls.site)]


@dataclasses.dataclass
class _MergedRead:
    number: int
    calls: dict[int, float]
    last_site: int


def thin(fragments: Fragments, limit: int) -> ThinnedReads:
    """Make every block fit `limit` in one of its two orders."""
    calls = WeightedCalls(fragments.read, fragments.site, fragments.weights)
    blocks = find_blocks(calls.read, calls.site, fragments.n_sites)
    deep = blocks.too_deep(limit)
    if not deep.any():
        return ThinnedReads(calls, blocks, np.arange(fragments.n_reads), True)

    owner = merge(_in_block_order(calls, blocks, deep), fragments.n_reads)
    calls = _merged(fragments, owner)
    blocks = find_blocks(calls.read, calls.site, fragments.n_sites)
    deep = blocks.too_deep(limit)
    if deep.any():
        kept = np.ones(len(calls.read), bool)
        kept[blocks.calls[deep]] = select(_in_block_order(calls, blocks, deep), limit)
        calls = calls.take(kept)
        blocks = find_blocks(calls.read, calls.site, fragments.n_sites)
    return ThinnedReads(calls, blocks, owner, False)


def _in_block_order(
    calls: WeightedCalls, blocks: ReadBlocks, chosen: Bool[np.ndarray, " calls"]
) -> WeightedCalls:
    """Some of the blocks' calls, with the blocks' numbers for their sites."""
    return calls.take(blocks.calls[chosen])._replace(site=blocks.site[chosen])


def _merged(fragments: Fragments, owner: Int[np.ndarray, " reads"]) -> WeightedCalls:
    calls = WeightedCalls(owner[fragments.read], fragments.site, fragments.weights)
    calls = calls.summed(fragments.n_sites)
    return calls._replace(weight=calls.weight.clip(-CERTAIN, CERTAIN))


def _reads(calls: WeightedCalls) -> list[tuple[int, dict[int, float]]]:
    """Each read's number, and its weight at each of its sites."""
    edges = np.append(np.flatnonzero(np.diff(calls.read, prepend=-1)), len(calls.read)).tolist()
    sites, weights = calls.site.tolist(), calls.weight.tolist()
    return [
        (int(calls.read[a]), dict(zip(sites[a:b], weights[a:b], strict=True)))
        for a, b in itertools.pairwise(edges)
    ]


def _same_origin(one: dict[int, float], other: dict[int, float]) -> float:
    """The log odds that two reads have one origin: the paper's equation 6."""
    total = 0.0
    for site in one.keys() & other.keys():
        plus, minus = abs(one[site] + other[site]), abs(one[site] - other[site])
        total += (plus - minus) / 2 + math.log((1 + math.exp(-plus)) / (1 + math.exp(-minus)))
    return total


def merge(deep: WeightedCalls, n_reads: int) -> Int[np.ndarray, " reads"]:
    """The read that each read joins, or itself, merging from left to right (section 4.5)."""
    owner = np.arange(n_reads)
    active: list[_MergedRead] = []
    for number, calls in sorted(_reads(deep), key=lambda x: next(iter(x[1]))):
        start, end = next(iter(calls)), next(reversed(calls))
        active = [group for group in active if group.last_site >= start][-_LATEST_GROUPS:]
        odds = [_same_origin(calls, group.calls) for group in active]
        if not odds or max(odds) < math.log(MERGE_ODDS):
            active.append(_MergedRead(number, calls, end))
            continue
        group = active.pop(odds.index(max(odds)))
        owner[number], group.last_site = group.number, max(group.last_site, end)
        for place, value in calls.items():
            group.calls[place] = group.calls.get(place, 0) + value
        active.append(group)
    return owner


def select(deep: WeightedCalls, limit: int) -> Bool[np.ndarray, " calls"]:
    """A mask of calls, whose reads never span a site more than `limit` deep.

    Reads that join sites not yet connected go first, so that a block stays whole. Where no such
    read fits, just the two calls that make the link are taken from it.
    """
    read, site, _ = deep
    reads = sorted(_reads(deep), key=lambda x: -sum(map(abs, x[1].values())))
    parent, coverage = list(range(site.max() + 1)), np.zeros(site.max() + 1, int)
    kept: dict[int, tuple[int, int]] = {}

    def root(place: int) -> int:
        while parent[place] != place:
            parent[place] = parent[parent[place]]
            place = parent[place]
        return place

    def take(number: int, sites: list[int], depth: int) -> None:
        span = coverage[sites[0] : sites[-1] + 1]
        if number not in kept and span.max() < depth:
            span += 1
            kept[number] = sites[0], sites[-1]
            for place in sites[1:]:
                parent[root(place)] = root(sites[0])

    for number, calls in reads:
        if len({root(place) for place in calls}) > 1:
            take(number, list(calls), max(limit - 2, 1))
    for number, calls in reads:
        for link in itertools.pairwise(calls):
            if root(link[0]) != root(link[1]):
                take(number, list(calls), limit - 1)
                take(number, list(link), limit)
    for number, calls in reads:
        take(number, list(calls), limit)
    bounds = np.tile([0, -1], (read.max() + 1, 1))
    bounds[list(kept)] = np.array(list(kept.values())).reshape(-1, 2)
    return (bounds[read, 0] <= site) & (site <= bounds[read, 1])
