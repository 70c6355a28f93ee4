"""Cut the contigs of a sequenced study into overlapping windows that fit in memory."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hapjax.panel.sites import MAX_POSITION, Region
from hapjax.study.sequenced import SequencedContig, SequencedStudy, pieces_of

FLANK_BASES, _FLANK_CM = 1_000_000, 1.0
_SITES_A_WINDOW = 1 << 11, 1 << 17
_LEAST_FLANK_SITES = 500


class FlankedRun(NamedTuple):
    """A window writes the panel's sites `start` up to `stop`, and sees `low` up to `high`."""

    contig: SequencedContig
    low: int
    start: int
    stop: int
    high: int


def _most_sites(n_haplotypes: int, memory: int) -> int:
    """So that a few samples fit at a time. With more room than that, tiles grow wider."""
    return int(np.clip(memory // (24_000 + n_haplotypes // 8), *_SITES_A_WINDOW))


def _runs(
    study: SequencedStudy, contig: SequencedContig, region: Region, memory: int
) -> Iterator[FlankedRun]:
    index, panel = study.index, contig.panel_contig
    first, stop = index.span(panel, region.start, region.end)
    if first == stop:
        return
    reach = max(region.start - FLANK_BASES, 0), min(region.end + FLANK_BASES, MAX_POSITION)
    lowest, highest = index.span(panel, *reach)
    positions = np.concatenate([x.positions for x in pieces_of(index, panel, lowest, highest)])
    centimorgans = study.maps[contig.name].at(positions)
    most = _most_sites(int(panel.ploidy.sum()), memory)
    most_flank = max(most // 4, _LEAST_FLANK_SITES)
    edges = np.linspace(first, stop, -(-(stop - first) // most) + 1).astype(int).tolist()
    for start, end in itertools.pairwise(edges):
        low = lowest + centimorgans.searchsorted(centimorgans[start - lowest] - _FLANK_CM)
        high = lowest + centimorgans.searchsorted(centimorgans[end - lowest - 1] + _FLANK_CM)
        before, after = np.clip([start - low, high - end], _LEAST_FLANK_SITES, most_flank).tolist()
        yield FlankedRun(contig, max(start - before, lowest), start, end, min(end + after, highest))


def cut(study: SequencedStudy, memory: int) -> list[FlankedRun]:
    """Windows of equal size. They depend on memory, never on threads."""
    return [
        run
        for contig in study.contigs
        for region in contig.regions
        for run in _runs(study, contig, region, memory)
    ]
