"""Matches and covers on a shelved panel, with the PBWT of one window at a time.

Windows overlap, so a set-maximal match lies within one of them or is found by `seams`. Each
window's PBWT starts from the order in which the one before left the haplotypes. So matches, covers
and even their templates are those that one PBWT of all sites would give.
"""

import bisect
import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Int32

from hapjax.core import resources, tiles
from hapjax.core.alleles import MISSING
from hapjax.core.shelf import ArrayShelf
from hapjax.mpsc import covers, longest, seams
from hapjax.mpsc.found import Found
from hapjax.mpsc.segments import Segments
from hapjax.panel import shelved
from hapjax.panel.core import Panel
from hapjax.panel.ordering import SPACING
from hapjax.panel.pbwt import PBWT
from hapjax.panel.shelved import LongQueries, ShelvedPanel

BYTES_A_CELL = 1.5
"""What building and holding a PBWT takes, for each site and haplotype."""

_OVERLAP_SHARE, _COVER_LANES = 8, 64

Matches = Int32[np.ndarray, "matches 4"]
"""One query's start, end, template and support of each match, from left to right."""


class Threading(NamedTuple):
    """One query's cover, and its set-maximal matches if they were asked for."""

    cover: Matches
    matches: Matches | None


def _rows(segments: Segments) -> Int32[np.ndarray, "matches 5"]:
    """Each segment's query, and then its four columns."""
    table = np.stack(segments[:4], axis=-1)
    exists = table[..., 0] >= 0
    return np.column_stack([np.nonzero(exists)[0], table[exists]]).astype(np.int32)


def _by_query(rows: Int32[np.ndarray, "matches 5"], n_queries: int) -> list[Matches]:
    return np.split(rows[:, 1:], np.searchsorted(rows[:, 0], np.arange(1, n_queries)))


def on_pbwt(
    pbwt: PBWT, queries: LongQueries, kind: str, min_support: int, with_matches: bool
) -> list[Threading]:
    """For a PBWT of all sites."""
    calls, exclude = queries.read(slice(0, pbwt.n_sites)), queries.exclude
    found = covers.cover(pbwt, calls, kind, min_support, exclude=exclude)
    each = _by_query(_rows(found), len(calls))
    if not with_matches:
        return [Threading(cover, None) for cover in each]
    found = covers.set_maximal_matches(pbwt, calls, min_support=min_support, exclude=exclude)
    return list(map(Threading, each, _by_query(_rows(found), len(calls))))


def windows(panel: ShelvedPanel) -> list[slice]:
    """Each begins at a site where the PBWT of the one before keeps its order."""
    cells = float(np.mean(panel.n_alleles - 1)) * panel.n_haplotypes
    fit = min(shelved.WINDOW_SITES, int(resources.memory() / (BYTES_A_CELL * cells)))
    if panel.n_sites <= fit:
        return [slice(0, panel.n_sites)]
    overlap = max(fit // _OVERLAP_SHARE, 1)
    step = max((fit - overlap) // SPACING, 1) * SPACING
    starts = range(0, max(panel.n_sites - overlap, 1), step)
    return [slice(start, min(start + step + overlap, panel.n_sites)) for start in starts]


class _WindowPBWT:
    """A window's PBWT, in which haplotypes are numbered by their `order` before its first site."""

    def __init__(self, panel: ShelvedPanel, sites: slice, order: np.ndarray) -> None:
        blocks, n_alleles = panel.blocks(sites), panel.n_alleles[sites]
        blocks = blocks._replace(classes=(*blocks.classes[:-1], blocks.classes[-1].take(order, 1)))
        self._pbwt = PBWT.from_panel(Panel(blocks, n_alleles, np.arange(len(n_alleles))))
        self._sites, self._order, self._numbers = sites, order, np.argsort(order)

    def order_at(self, site: int) -> Int[np.ndarray, " haplotypes"]:
        sample = -(-(site - self._sites.start) // SPACING)
        return self._order[np.asarray(self._pbwt.prefix)[sample]]

    def search(self, queries: LongQueries, seam: int, min_support: int) -> list[np.ndarray]:
        """The rows of the set-maximal matches, and the query, rank and support of each that has
        all sites from the `seam` on."""
        calls, (first, stop) = queries.read(self._sites), (self._sites.start, self._sites.stop)
        find = functools.partial(
            covers.set_maximal_matches,
            self._pbwt,
            min_support=min_support,
            exclude=self._numbers[queries.exclude],
        )
        rows = _rows(find(calls))
        rows[:, 1:3] += first
        rows[:, 3] = self._order[rows[:, 3]]
        who = rows[(rows[:, 1] <= seam) & (rows[:, 2] == stop) & (seam < stop), 0]
        if not who.size:
            return [rows, np.zeros((3, 0), np.int32)]
        overlaps = np.full_like(calls, MISSING)
        overlaps[who, seam - first :] = calls[who, seam - first :]
        found = find(overlaps)
        return [
            rows,
            np.stack([who, *(np.asarray(x)[who, 0] for x in (found.rank, found.support))]),
        ]


def _outermost(rows: Int32[np.ndarray, "candidates 5"]) -> Int32[np.ndarray, "matches 5"]:
    """In order, once each, and without those that another of the same query contains."""
    rows = rows[np.lexsort((-rows[:, 2], rows[:, 1], rows[:, 0]))]
    reach = np.maximum.accumulate((rows[:, 0].astype(np.int64) << 32) + rows[:, 2])
    return rows[np.diff(reach, prepend=-1) > 0]


def _set_maximal(
    panel: ShelvedPanel, batches: Sequence[LongQueries], min_support: int
) -> Iterator[Int32[np.ndarray, "matches 5"]]:
    """Each batch's rows. Every PBWT is built once, and all batches are run through it."""
    runs, order = windows(panel), np.arange(panel.n_haplotypes, dtype=np.int32)
    with contextlib.closing(ArrayShelf()) as shelf:
        for at, seam in enumerate([*(run.start for run in runs[1:]), panel.n_sites]):
            window = _WindowPBWT(panel, runs[at], order)
            for number, queries in enumerate(batches):
                shelf.put((number, at), window.search(queries, seam, min_support))
            shelf.put(at, [window.order_at(runs[at].stop)])
            order = window.order_at(seam)
            del window
        joins = seams.Seams(panel, runs, lambda at: shelf.get(at)[0], min_support)
        for number, queries in enumerate(batches):
            rows, groups = zip(*(shelf.get((number, at)) for at in range(len(runs))), strict=True)
            ats = np.repeat(np.arange(len(runs)), [x.shape[1] for x in groups])
            more = list(joins.long_matches(queries, seams.Spanning(ats, *np.hstack(groups))))
            yield _outermost(np.vstack([*rows, np.array(more, np.int32).reshape(-1, 5)]))


def _fewest(matches: list[Matches], by_length: bool) -> list[Matches]:
    """`longest.cover` only copies a match's rank, so here its template takes that place."""
    size = np.array(list(map(len, matches)), np.int32)
    table = np.zeros((len(size), tiles.bucket(int(size.max())), 4), np.int32)
    table[np.arange(table.shape[1]) < size[:, None]] = np.vstack(matches)
    kernel, found = tiles.kernel(longest.cover, by_length), Found(table, size)  # type: ignore[arg-type]
    found = tiles.map_tiles(kernel, None, found, size.shape, 96 * len(table[0]), lanes=_COVER_LANES)
    return [rows[:count] for rows, count in zip(*map(np.asarray, found), strict=True)]


def _greedy(matches: Matches, is_leftmost: bool) -> Int[np.ndarray, "segments 2"]:
    """The start and end of each segment of the cover that `greedy` finds."""
    starts, ends = (-matches[::-1, 1::-1] if is_leftmost else matches[:, :2]).T.tolist()
    spans, reached = [], min(starts, default=0)
    while starts and reached < ends[-1]:
        reached = max(reached, starts[bisect.bisect(ends, reached)])
        spans.append((reached, reached := ends[bisect.bisect(starts, reached) - 1]))
    found = np.array(spans, np.int32).reshape(-1, 2)
    return -found[::-1, ::-1] if is_leftmost else found


def _segments_alone(queries: LongQueries, shelf: ArrayShelf, key: int) -> LongQueries:
    """Each query twice, with alternate segments missing. Each segment is then a whole match."""

    def read(sites: slice) -> np.ndarray:
        lanes, spans = shelf.get(key)
        calls = np.repeat(queries.read(sites), 2, axis=0)
        changes = np.zeros((len(calls), calls.shape[1] + 1), np.int8)
        np.add.at(changes, (lanes[:, None], (spans - sites.start).clip(0, calls.shape[1])), [1, -1])
        return np.where(changes.cumsum(axis=1, dtype=np.int8)[:, :-1], calls, np.int8(MISSING))

    return LongQueries(read, np.repeat(queries.exclude, 2, axis=0))


def _greedy_covers(
    panel: ShelvedPanel, batches: Sequence[LongQueries], is_leftmost: bool, min_support: int
) -> Iterator[list[Threading]]:
    """One pass finds the segments, and a second the haplotypes that carry them."""
    with contextlib.closing(ArrayShelf()) as shelf:
        for number, rows in enumerate(_set_maximal(panel, batches, min_support)):
            each = _by_query(rows, len(batches[number].exclude))
            spans = [_greedy(matches, is_leftmost) for matches in each]
            lanes = [2 * query + np.arange(len(x)) % 2 for query, x in enumerate(spans)]
            shelf.put(number, map(np.concatenate, (lanes, spans)))
            shelf.put((number, "matches"), each)
        apart = [_segments_alone(queries, shelf, i) for i, queries in enumerate(batches)]
        for number, rows in enumerate(_set_maximal(panel, apart, min_support)):
            rows[:, 0] //= 2
            each = shelf.get((number, "matches"))
            yield list(map(Threading, _by_query(_outermost(rows), len(each)), each))


def thread(
    panel: ShelvedPanel,
    batches: Sequence[LongQueries],
    kind: str,
    min_support: int,
    with_matches: bool,
) -> Iterator[list[Threading]]:
    """For each batch, what `mpsc.cover` and `mpsc.set_maximal_matches` give."""
    if len(windows(panel)) == 1:
        pbwt = PBWT.from_panel(panel.whole)
        yield from (on_pbwt(pbwt, x, kind, min_support, with_matches) for x in batches)
    elif kind in ("leftmost", "rightmost"):
        yield from _greedy_covers(panel, batches, kind == "leftmost", min_support)
    else:
        for queries, rows in zip(batches, _set_maximal(panel, batches, min_support), strict=True):
            each = _by_query(rows, len(queries.exclude))
            yield list(map(Threading, _fewest(each, kind == "length_maximal"), each))
