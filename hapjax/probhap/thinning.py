"""Thin deep blocks: merge reads that surely share an origin, and then set some aside."""

import itertools
import math

import numpy as np

MERGE_ODDS = 1e9


def _reads(
    read: np.ndarray, site: np.ndarray, weight: np.ndarray
) -> list[tuple[int, dict[int, float]]]:
    edges = np.append(np.flatnonzero(np.diff(read, prepend=-1)), len(read)).tolist()
    sites, weights = site.tolist(), weight.tolist()
    return [
        (int(read[a]), dict(zip(sites[a:b], weights[a:b], strict=True)))
        for a, b in itertools.pairwise(edges)
    ]


def _same_origin(one: dict[int, float], other: dict[int, float]) -> float:
    """The log odds that two reads have one origin: the paper's equation 6."""
    total = 0.0
    for site in one.keys() & other.keys():
        plus, minus = abs(one[site] + other[site]), abs(one[site] - other[site])
        total += (plus - minus) / 2 + math.log((1 + math.exp(-plus)) / (1 + math.exp(-minus)))
    return total


def merge(read: np.ndarray, site: np.ndarray, weight: np.ndarray, owner: np.ndarray) -> None:
    """Point `owner` of each read that merges at the read that it joins, from left to right."""
    active: list[tuple[int, dict[int, float], list[int]]] = []
    for number, calls in sorted(_reads(read, site, weight), key=lambda x: next(iter(x[1]))):
        start, end = next(iter(calls)), next(reversed(calls))
        # In very deep data, comparing with the latest groups finds as much as with all.
        active = [group for group in active if group[2][0] >= start][-32:]
        odds = [_same_origin(calls, group[1]) for group in active]
        if not odds or max(odds) < math.log(MERGE_ODDS):
            active.append((number, calls, [end]))
            continue
        group = active.pop(odds.index(max(odds)))
        owner[number], group[2][0] = group[0], max(group[2][0], end)
        for place, value in calls.items():
            group[1][place] = group[1].get(place, 0) + value
        active.append(group)


def select(read: np.ndarray, site: np.ndarray, weight: np.ndarray, limit: int) -> np.ndarray:
    """A mask of calls, whose reads never span a site more than `limit` deep.

    Reads that join sites not yet connected go first, so that a block stays whole. Where no such
    read fits, just the two calls that make the link are taken from it.
    """
    reads = sorted(_reads(read, site, weight), key=lambda x: -sum(map(abs, x[1].values())))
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
