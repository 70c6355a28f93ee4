"""The graph of one query's minimal covers. Its counts are Python integers, which cannot wrap."""

import bisect
import functools
import itertools
import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from hapjax.core import checks
from hapjax.core.errors import InputError
from hapjax.mpsc.segments import Segments

Span = tuple[int, int]
_KINDS = ("set_maximal", "length_maximal")


class _Ways(NamedTuple):
    """The greatest total length of some partial covers, and how many of them have it."""

    length: int
    number: int

    def plus(self, other: "_Ways") -> "_Ways":
        if self.length != other.length:
            return max(self, other)
        return _Ways(self.length, self.number + other.number)


def _reach(layers: Sequence[Sequence[Span]]) -> list[list[int]]:
    """For each node, how many of the next layer's first nodes can follow it."""
    result = []
    for layer, following in itertools.pairwise(layers):
        starts = [start for start, _ in following]
        # Only a gap leaves nothing within reach, and then both layers have one node.
        result.append([max(1, bisect.bisect_right(starts, end)) for _, end in layer])
    return result


def _ways_on(layers: Sequence[Sequence[Span]], by_length: bool) -> list[list[_Ways]]:
    """For each node, the best ways from it to the end."""
    ways: list[list[_Ways]] = []
    for layer, reach in zip(
        layers[::-1], [[1] * len(layers[-1]), *_reach(layers)[::-1]], strict=True
    ):
        best = list(itertools.accumulate(ways[-1], _Ways.plus)) if ways else [_Ways(0, 1)]
        ways.append(
            [
                _Ways(best[n - 1].length + by_length * (end - start), best[n - 1].number)
                for (start, end), n in zip(layer, reach, strict=True)
            ]
        )
    return ways[::-1]


class Graph:
    """All minimal covers of one query that use only set-maximal matches, in linear space.

    Methods take `kind`: "set_maximal" for all these covers, or "length_maximal" for the longest.

    Attributes:
        layers: For each place in a cover, the (start, end) matches that can stand there, in order.
        reach: Node j of layer i has edges to the first `reach[i][j]` nodes of layer i + 1.
        required: For each place, the (start, end) sites that its segment always holds.

    Example:
        >>> graph = Graph([(0, 3), (1, 5), (2, 7), (5, 9)])
        >>> graph.count(), list(graph.covers("length_maximal"))
        (2, [[(0, 3), (2, 7), (5, 9)]])
    """

    def __init__(self, matches: Segments | Sequence[Span]) -> None:
        """From one query's `set_maximal_matches`, or from their (start, end) pairs."""
        if not checks.concrete(*jax.tree.leaves(matches)):
            raise InputError("a Graph is built on the host, so its matches cannot be traced")
        if isinstance(matches, Segments):
            if np.ndim(matches.size) or matches.overflow:
                raise InputError("matches must be those of one query, and must not have overflowed")
            matches = np.stack([matches.start, matches.end], axis=1)[: int(matches.size)].tolist()
        spans = [(int(start), int(end)) for start, end in matches]
        if any(a[0] >= b[0] or a[1] >= b[1] for a, b in itertools.pairwise(spans)):
            raise InputError("matches must be set-maximal, and in order")
        ahead, behind = _depths(spans), _depths(_mirrored(spans))[::-1]
        size = ahead[-1] + 1 if spans else 0
        self.layers: list[list[Span]] = [[] for _ in range(size)]
        for span, before, after in zip(spans, ahead, behind, strict=True):
            if before + after + 1 == size:
                self.layers[before].append(span)
        self.reach = _reach(self.layers)
        ends = [0, *(layer[-1][1] for layer in self.layers)]
        starts = [*(layer[0][0] for layer in self.layers), ends[-1]]
        self.required = [
            (max(ends[i], starts[i]), min(starts[i + 1], ends[i + 1])) for i in range(size)
        ]
        self._ways = functools.cache(self._count_ways)

    def __len__(self) -> int:
        """The number of segments in a minimal cover."""
        return len(self.layers)

    def _count_ways(self, kind: str, mirrored: bool = False) -> list[list[_Ways]]:
        checks.choice("kind", kind, _KINDS)
        layers = [_mirrored(layer) for layer in self.layers[::-1]] if mirrored else self.layers
        return _ways_on(layers, kind == "length_maximal") if layers else []

    def count(self, kind: str = "set_maximal", *, using: Span | None = None) -> int:
        """The number of covers, or of those that have the segment `using`."""
        onwards = self._ways(kind)
        if using is None:
            return onwards[0][0].number if onwards else 1
        span = int(using[0]), int(using[1])
        i = bisect.bisect_right(self.layers, span, key=lambda layer: layer[0]) - 1
        if i < 0 or span not in self.layers[i]:
            return 0
        j = self.layers[i].index(span)
        after, before = onwards[i][j], self._ways(kind, True)[-1 - i][-1 - j]
        own = (span[1] - span[0]) * (kind == "length_maximal")
        is_best = after.length + before.length - own == onwards[0][0].length
        return after.number * before.number if is_best else 0

    def _numbered(self, kind: str, number: int) -> list[Span]:
        chosen, reach = [], 1
        for i, ways in enumerate(self._ways(kind)):
            best = max(way.length for way in ways[:reach])
            for j, way in enumerate(ways[:reach]):
                count = way.number if way.length == best else 0
                if number < count:
                    chosen.append(self.layers[i][j])
                    reach = self.reach[i][j] if i < len(self.reach) else 0
                    break
                number -= count
        return chosen

    def covers(self, kind: str = "set_maximal") -> Iterator[list[Span]]:
        """Each cover once, made only when it is asked for."""
        return (self._numbered(kind, number) for number in range(self.count(kind)))

    def sample(self, seed: int | random.Random, kind: str = "set_maximal") -> list[Span]:
        """One cover, drawn uniformly."""
        rng = seed if isinstance(seed, random.Random) else random.Random(int(seed))
        return self._numbered(kind, rng.randrange(self.count(kind)))


def _mirrored(spans: Sequence[Span]) -> list[Span]:
    return [(-end, -start) for start, end in reversed(spans)]


def _depths(spans: Sequence[Span]) -> list[int]:
    """For each match, the fewest matches that must come before it."""
    depths: list[int] = []
    first = 0
    for j, (start, _) in enumerate(spans):
        while first < j - 1 and spans[first][1] < start:
            first += 1
        depths.append(depths[first] + 1 if j else 0)
    return depths
