"""Reference panels from files. Every kind of file becomes an index, and is read from it."""

import contextlib
import dataclasses
import itertools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from hapjax.core.alleles import ABSENT, MISSING
from hapjax.core.errors import InputError
from hapjax.io.index import MAGIC, Contig, Index, IndexWriter
from hapjax.io.selection import Samples, choose_samples, listed, parse_region
from hapjax.io.streams import PathLike, Source
from hapjax.io.variants import Chunk, VariantFile, describe
from hapjax.panel.blocks import Blocks
from hapjax.panel.nesting import nest
from hapjax.panel.sites import Region, Sites, haplotype_names
from hapjax.study.report import Account, progress

if TYPE_CHECKING:
    from hapjax.panel.core import Panel
    from hapjax.panel.pbwt import PBWT

PIECE_SITES = 8192

_Rows = tuple[Sites, np.ndarray]


class NothingSelected(InputError):
    """None of a panel's contigs was wanted. `spans` says what it has."""

    def __init__(self, name: str, spans: dict[str, list[int]]) -> None:
        super().__init__(f"{name} has no usable sites here; it has {describe(spans)}")
        self.spans = spans


@dataclasses.dataclass(frozen=True)
class Selection:
    """The part of a panel file to use, and what to do with sites that are not fully known."""

    region: Region | None = None
    samples: Samples = None
    drop_incomplete: bool = False
    wanted: Callable[[str], bool] = lambda contig: True


def index_spans(index: Index) -> dict[str, list[int]]:
    return {c.name: [c.pieces[0].start, c.pieces[-1].end, c.offsets[-1]] for c in index.contigs}


def site_span(index: Index, contig: Contig, region: Region | None) -> tuple[int, int]:
    """The run of a contig's sites that lies in a region."""
    if region is None:
        return 0, int(contig.offsets[-1])
    return index.span(contig, region.start, region.end) if region.on(contig.name) else (0, 0)


def _complete_rows(file: VariantFile, chunk: Chunk, drop: bool, account: Account) -> _Rows:
    """The chunk without duplicate records, and without sites that a panel cannot hold."""
    sites, alleles = chunk.sites, chunk.alleles
    keep = np.ones(len(sites), bool)
    faults = {}
    if alleles.min() < 0:
        faults["a missing call"] = (alleles == MISSING).any(axis=2)
    if not chunk.phased.all():
        heterozygous = (alleles[..., 0] != alleles[..., 1]) & (alleles.min(axis=2) >= 0)
        faults["an unphased heterozygote"] = heterozygous & ~chunk.phased
    if not drop and (found := [(*np.argwhere(c)[0], f) for f, c in faults.items() if c.any()]):
        row, column, fault = min(found)
        reason = f"has {fault}, which a panel cannot hold; --drop-incomplete drops such sites"
        raise file.error(chunk.records[int(row)], reason, file.samples[int(column)])
    for fault, cells in faults.items():
        rows = np.flatnonzero(cells.any(axis=1) & keep)
        account.add("panel", "dropped", fault, sites, rows)
        keep[rows] = False
    repeats = np.flatnonzero(np.diff(sites.positions) == 0)
    seen = set()
    for row in np.union1d(repeats, repeats + 1):
        ref, *alt = (allele.upper() for allele in sites.alleles[row])
        key = sites.positions[row], ref, frozenset(alt)
        if keep[row] and key in seen:
            account.add("panel", "dropped", "duplicate record", sites, [row])
            keep[row] = False
        elif keep[row]:
            seen.add(key)
    return (sites, alleles) if keep.all() else (sites.take(keep), alleles[keep])


def _index_rows(index: Index, selection: Selection, columns: np.ndarray) -> Iterator[_Rows]:
    for contig in (contig for contig in index.contigs if selection.wanted(contig.name)):
        start, stop = site_span(index, contig, selection.region)
        first_copy = (np.cumsum(contig.ploidy) - contig.ploidy)[columns]
        ploidy = contig.ploidy[columns]
        for low, high in itertools.pairwise(np.unique(np.clip(contig.offsets, start, stop))):
            sites, blocks = index.read(contig, low, high)
            done = 0
            for rows in blocks.rows(np.arange(len(sites))):
                calls = rows[:, np.stack([first_copy, first_copy + ploidy - 1], axis=1)]
                calls[:, ploidy == 1, 1] = ABSENT
                yield sites.take(np.arange(done, done + len(rows))), calls
                done += len(rows)


def _pieces(chunks: Iterator[_Rows]) -> Iterator[tuple[Sites, Blocks, np.ndarray]]:
    """Nest the chunks in runs of about `PIECE_SITES`, with each sample's highest ploidy."""
    upcoming = next(chunks, None)

    def rows(parts: list[Sites], ploidy: np.ndarray) -> Iterator[np.ndarray]:
        nonlocal upcoming
        size = 0
        while upcoming is not None:
            sites, calls = upcoming
            if parts and sites.contig != parts[0].contig:
                return
            if size >= PIECE_SITES and sites.positions[0] > parts[-1].positions[-1]:
                return
            if calls.min() == ABSENT:
                # A haploid call stands in both columns, so that ploidy may change along a contig.
                ploidy[(calls[..., 1] != ABSENT).any(axis=0)] = 2
                calls = np.where(calls == ABSENT, calls[..., :1], calls)
            else:
                ploidy[:] = 2
            parts.append(sites)
            size += len(sites)
            yield calls.reshape(len(sites), -1)
            upcoming = next(chunks, None)

    while upcoming is not None:
        parts: list[Sites] = []
        ploidy = np.ones(upcoming[1].shape[1], int)
        blocks = nest(rows(parts, ploidy), 2 * len(ploidy))
        yield Sites.concatenate(parts), blocks, ploidy


def build_index(
    source: Source, into: Path | IO[bytes], selection: Selection, account: Account
) -> int:
    """Write the selected part of a panel file as an index, and count its sites."""
    with contextlib.ExitStack() as stack:
        if source.head.startswith(MAGIC):
            index = stack.enter_context(contextlib.closing(_open(source)))
            columns = choose_samples(selection.samples, index.samples, source.name)
            samples = [index.samples[i] for i in columns]
            chunks, spans = _index_rows(index, selection, columns), index_spans(index)
        else:
            file = VariantFile(source, selection.samples)
            samples, spans = file.samples, file.spans
            chunks = (
                _complete_rows(file, chunk, selection.drop_incomplete, account)
                for chunk in file.chunks(selection.region, selection.wanted)
            )
        writer = stack.enter_context(contextlib.closing(IndexWriter(into, samples)))
        bar, count = stack.enter_context(progress("Reading the panel", "sites")), 0
        for sites, blocks, ploidy in _pieces(rows for rows in chunks if len(rows[0])):
            writer.add(sites, blocks, ploidy)
            bar.update(len(sites))
            count += len(sites)
        if not count:
            raise NothingSelected(source.name, spans)
        writer.finish()
    return count


def _open(source: Source) -> Index:
    if source.compressed:
        raise InputError(f"{source.name} is a gzipped index; gunzip it first")
    return Index(source.path, source.name)


@contextlib.contextmanager
def open_index(path: PathLike, selection: Selection, account: Account) -> Iterator[Index]:
    """A panel file as an index. It may hold more than the selected region and contigs."""
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(Source(path))
        if source.head.startswith(MAGIC) and selection.samples is None:
            index = _open(source)
        else:
            scratch = stack.enter_context(tempfile.TemporaryFile(prefix="hapjax-"))
            build_index(source, scratch, selection, account)
            index = Index(scratch, source.name)
        yield stack.enter_context(contextlib.closing(index))


def as_panel(index: Index, contig: Contig, sites: Sites, blocks: Blocks) -> "Panel":
    # Imported here so that `hapjax index` runs without JAX.
    from hapjax.panel.core import Panel

    names = haplotype_names(index.samples, contig.ploidy.tolist())
    return Panel(blocks, sites.n_alleles, sites.positions, sites, names)


def read_panel(
    path: PathLike,
    *,
    region: str | None = None,
    samples: Samples = None,
    drop_incomplete: bool = False,
) -> "Panel":
    """Read one contig of a VCF, BCF or index file.

    Args:
        path: The file; its format is found from its content.
        region: Such as "chr20:1,000,000-2,000,000". A file with several contigs needs one.
        samples: Names, or a file of names. They keep the file's order.
        drop_incomplete: Drop sites with a missing call or an unphased heterozygote, instead of
            refusing them.
    """
    with _one_contig(path, Selection(parse_region(region), samples, drop_incomplete)) as (
        index,
        contig,
        span,
    ):
        return as_panel(index, contig, *index.read(contig, *span))


def read_pbwt(path: PathLike, *, region: str | None = None) -> "PBWT":
    """The PBWT of `read_panel`'s panel. For a whole contig, an index may already hold it."""
    with _one_contig(path, Selection(parse_region(region))) as (index, contig, span):
        panel = as_panel(index, contig, *index.read(contig, *span))
        return pbwt_of(index, contig, panel)


def pbwt_of(index: Index, contig: Contig, panel: "Panel") -> "PBWT":
    """For a panel of some of a contig's sites."""
    from hapjax.panel.pbwt import PBWT

    stored = index.orders(contig, panel.n_alleles) if panel.n_sites == contig.offsets[-1] else None
    return (
        PBWT.from_panel(panel)
        if stored is None
        else PBWT.from_orders(stored[0], panel.n_alleles, stored[1])
    )


@contextlib.contextmanager
def _one_contig(
    path: PathLike, selection: Selection
) -> Iterator[tuple[Index, Contig, tuple[int, int]]]:
    with Account() as account, open_index(path, selection, account) as index:
        spans = [(contig, site_span(index, contig, selection.region)) for contig in index.contigs]
        spans = [(contig, span) for contig, span in spans if span[0] < span[1]]
        if not spans:
            held = describe(index_spans(index))
            raise InputError(
                f"{index.name} has no sites in the region {selection.region}; it has {held}"
            )
        if len(spans) > 1:
            names = listed(contig.name for contig, _ in spans)
            raise InputError(f"{index.name} has several contigs ({names}); choose one with region=")
        account.show()
        yield index, *spans[0]
