"""Read the selected part of a panel file as rows of calls, and nest them into an index's pieces."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hapjax.core.alleles import ABSENT, MISSING
from hapjax.io.index import Contig, Index
from hapjax.io.index_writer import NestedPiece
from hapjax.io.selection import Regions, Samples, choose_samples, parse_regions
from hapjax.io.variants import Chunk, VariantFile
from hapjax.panel.nesting import nest
from hapjax.panel.sites import Sites, regions_on
from hapjax.study.call_stores import Calls, SampleFacts
from hapjax.study.report import Account, log

PIECE_SITES = 8192


@dataclasses.dataclass(frozen=True)
class Selection:
    """The part of a panel to use, and what to do with sites that are not fully known."""

    region: Regions = None
    samples: Samples = None
    drop_incomplete: bool = False
    wanted: Callable[[str], bool] = lambda contig: True


class PanelRows(NamedTuple):
    """Some sites of a panel, with their (sites, samples, 2) calls."""

    sites: Sites
    calls: np.ndarray
    samples: Sequence[str]
    has_phase_sets: bool


def site_spans(index: Index, contig: Contig, region: Regions) -> list[tuple[int, int]]:
    """The runs of a contig's sites that lie in some regions. None of them is empty."""
    parts = regions_on(contig.name, parse_regions(region, index.names), index.names)
    spans = (index.span(contig, part.start, part.end) for part in parts)
    return [(start, stop) for start, stop in spans if start < stop]


def rows_of_variants(
    file: VariantFile, selection: Selection, account: Account
) -> Iterator[PanelRows]:
    """Without duplicate records, and without the sites that a panel cannot hold."""
    chunks = file.chunks(selection.region, selection.wanted)
    for contig, on_contig in itertools.groupby(chunks, lambda chunk: chunk.sites.contig):
        facts, is_empty = SampleFacts.blank(len(file.samples)), True
        for chunk in on_contig:
            keep = _complete_sites(file, chunk, selection.drop_incomplete, account)
            _drop_duplicates(chunk.sites, keep, account)
            sites, calls = chunk.sites, chunk.alleles
            if not keep.all():
                sites, calls = sites.take(keep), calls[keep]
            if not len(sites):
                continue
            if any(record.has_phase_sets for record in chunk.records):
                facts = facts.merged(SampleFacts.of(Calls(calls, file.phase_sets(chunk)[keep])))
            is_empty = False
            yield PanelRows(sites, calls, file.samples, bool(facts.unphased.any()))
        if is_empty:
            log.warning("every site of contig %s in %s was dropped", contig, file.name)


def _complete_sites(file: VariantFile, chunk: Chunk, drop: bool, account: Account) -> np.ndarray:
    """Which sites have every allele and its phase. The others are refused unless `drop`."""
    alleles, faults = chunk.alleles, {}
    if alleles.min() < 0:
        faults["a missing call"] = (alleles == MISSING).any(axis=2)
    if not chunk.phased.all():
        heterozygous = (alleles[..., 0] != alleles[..., 1]) & (alleles.min(axis=2) >= 0)
        faults["an unphased heterozygote"] = heterozygous & ~chunk.phased
    firsts = [(*np.argwhere(cells)[0], fault) for fault, cells in faults.items() if cells.any()]
    if firsts and not drop:
        row, column, fault = min(firsts)
        reason = f"has {fault}, which a panel cannot hold; --drop-incomplete drops such sites"
        raise file.error(chunk.records[int(row)], reason, file.samples[int(column)])
    keep = np.ones(len(alleles), bool)
    for fault, cells in faults.items():
        rows = np.flatnonzero(cells.any(axis=1) & keep)
        account.add("panel", "dropped", fault, chunk.sites, rows)
        keep[rows] = False
    return keep


def _drop_duplicates(sites: Sites, keep: np.ndarray, account: Account) -> None:
    """Clear `keep` at each record that repeats one that is kept."""
    seen = set()
    for row in (row for row in sites.crowded() if keep[row]):
        ref, *alts = (allele.upper() for allele in sites.alleles[row])
        variant = sites.positions[row], ref, frozenset(alts), sites.extents.get(row)
        if variant in seen:
            account.add("panel", "dropped", "duplicate record", sites, [row])
            keep[row] = False
        seen.add(variant)


def rows_of_index(index: Index, selection: Selection) -> Iterator[PanelRows]:
    for contig in (contig for contig in index.contigs if selection.wanted(contig.name)):
        columns = choose_samples(selection.samples, contig.samples, index.name)
        for start, stop in site_spans(index, contig, selection.region):
            edges = np.unique(np.clip(contig.offsets, start, stop)).tolist()
            for low, high in itertools.pairwise(edges):
                yield from _rows_of_piece(index, contig, low, high, columns)


def _rows_of_piece(
    index: Index, contig: Contig, start: int, stop: int, columns: np.ndarray
) -> Iterator[PanelRows]:
    samples, ploidy = [contig.samples[i] for i in columns], contig.ploidy[columns]
    first_copy = (np.cumsum(contig.ploidy) - contig.ploidy)[columns]
    haplotypes = np.stack([first_copy, first_copy + ploidy - 1], axis=1)
    sites, blocks = index.read(contig, start, stop)
    done = 0
    for alleles in blocks.rows(np.arange(len(sites))):
        calls = alleles[:, haplotypes]
        calls[:, ploidy == 1, 1] = ABSENT
        these = sites.take(np.arange(done, done + len(calls)))
        yield PanelRows(these, calls, samples, contig.has_phase_sets)
        done += len(calls)


class _PieceNumbers:
    """Numbers the piece of each batch of rows. A piece ends with its contig, or between two
    positions once it has `PIECE_SITES`."""

    def __init__(self) -> None:
        self._number, self._size, self._contig, self._position = 0, 0, "", 0

    def __call__(self, rows: PanelRows) -> int:
        sites = rows.sites
        is_full = self._size >= PIECE_SITES and sites.positions[0] > self._position
        if is_full or sites.contig != self._contig:
            self._number, self._size = self._number + 1, 0
        self._size += len(sites)
        self._contig, self._position = sites.contig, sites.positions[-1]
        return self._number


def nested_pieces(batches: Iterator[PanelRows]) -> Iterator[NestedPiece]:
    for _, group in itertools.groupby(batches, _PieceNumbers()):
        yield _nested(group)


def in_two_columns(calls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (sites, haplotypes) alleles of (sites, samples, 2) calls, and each sample's ploidy.

    A haploid call stands in both columns, so that ploidy may change along a contig.
    """
    ploidy = np.full(calls.shape[1], 2, np.int8)
    if calls.min(initial=0) == ABSENT:
        ploidy[(calls[..., 1] == ABSENT).all(axis=0)] = 1
        calls = np.where(calls == ABSENT, calls[..., :1], calls)
    return calls.reshape(len(calls), -1), ploidy


def _nested(batches: Iterator[PanelRows]) -> NestedPiece:
    """One piece. Its rows are nested as they come, so that they are never all in memory."""
    first = next(batches)
    ploidy = np.ones(len(first.samples), np.int8)
    sites: list[Sites] = []
    has_phase_sets: list[bool] = []

    def haplotypes(rows: PanelRows) -> np.ndarray:
        sites.append(rows.sites)
        has_phase_sets.append(rows.has_phase_sets)
        columns, here = in_two_columns(rows.calls)
        np.maximum(ploidy, here, out=ploidy)
        return columns

    blocks = nest(map(haplotypes, itertools.chain([first], batches)), 2 * len(ploidy))
    return NestedPiece(Sites.concatenate(sites), blocks, first.samples, ploidy, any(has_phase_sets))
