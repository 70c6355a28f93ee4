"""Open a panel's files. Every kind of file becomes an index, and is read from it."""

import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from hapjax.core.errors import InputError
from hapjax.io import foreign_panels
from hapjax.io.archives import MAGIC, Archive
from hapjax.io.index import Contig, Index
from hapjax.io.index_writer import IndexWriter
from hapjax.io.selection import Regions, listed, parse_regions
from hapjax.io.streams import PathLike, Source, distinct_paths
from hapjax.io.variants import EmptyRegion, Spans, VariantFile, as_typed, describe
from hapjax.panel.sites import regions_on
from hapjax.study import panel_rows
from hapjax.study.panel_rows import PanelRows, Selection, site_spans
from hapjax.study.report import Account, log, progress

PanelPaths = PathLike | Sequence[PathLike]
"""A panel's file, or its files, such as one for each chromosome."""


class NothingSelected(InputError):
    """None of a panel's sites was wanted. `contents` says what it has."""

    def __init__(self, name: str, region: Regions, contents: str) -> None:
        lack = f"no records in the region {as_typed(region)}" if region else "no usable sites here"
        super().__init__(f"{name} has {lack}; it has {contents}")
        self.contents = contents


def panel_name(paths: PanelPaths | None) -> str:
    return listed(map(str, distinct_paths(paths)))


def index_spans(index: Index) -> Spans:
    return {c.name: [c.pieces[0].start, c.pieces[-1].end, c.offsets[-1]] for c in index.contigs}


def site_span(index: Index, contig: Contig, region: Regions) -> tuple[int, int]:
    """The run of a contig's sites from the first in some regions to the last.

    If `open_index` was given these regions, the run holds no other site.
    """
    spans = site_spans(index, contig, region)
    return (spans[0][0], spans[-1][1]) if spans else (0, 0)


def open_source(path: PathLike) -> Source:
    foreign_panels.refuse(path)
    return Source(path)


def open_archive(source: Source) -> contextlib.closing[Archive]:
    if source.compressed:
        raise InputError(f"{source.name} is a gzipped index; gunzip it first")
    return contextlib.closing(Archive(source.path, source.name))


def _add_rows(rows: Iterator[PanelRows], writer: IndexWriter) -> None:
    with progress("Reading the panel", "sites") as bar, contextlib.suppress(EmptyRegion):
        for piece in panel_rows.nested_pieces(rows):
            writer.add(piece)
            bar.update(len(piece.sites))


def _convert(source: Source, writer: IndexWriter, selection: Selection, account: Account) -> None:
    """Write the selected part of one file as a whole index."""
    if source.head.startswith(MAGIC):
        with open_archive(source) as archive:
            index = Index([archive])
            _add_rows(panel_rows.rows_of_index(index, selection), writer)
        contents = describe(index_spans(index))
    else:
        file = VariantFile(source, selection.samples)
        _add_rows(panel_rows.rows_of_variants(file, selection, account), writer)
        contents = file.contents()
    if not writer.n_sites:
        raise NothingSelected(source.name, selection.region, contents)
    writer.finish()


def _is_one_run(index: Index, selection: Selection) -> bool:
    """Whether the selection is one run of each contig, with all of the samples."""
    regions = parse_regions(selection.region, index.names)
    parts = (regions_on(name, regions, index.names) for name in index.names)
    return selection.samples is None and all(len(runs) <= 1 for runs in parts)


def _archives(
    paths: PanelPaths,
    selection: Selection,
    account: Account,
    stack: contextlib.ExitStack,
    *,
    trim: bool,
) -> list[Archive]:
    """An archive for each file that has any selected site. Unless `trim`, it may have others."""
    archives, contents = [], []
    for path in distinct_paths(paths):
        source = stack.enter_context(open_source(path))
        if source.head.startswith(MAGIC) and not trim:
            archive = stack.enter_context(open_archive(source))
            if _is_one_run(Index([archive]), selection):
                archives.append(archive)
                continue
        scratch = stack.enter_context(tempfile.TemporaryFile(prefix="hapjax-"))  # noqa: SIM115
        try:
            with contextlib.closing(IndexWriter(scratch)) as writer:
                _convert(source, writer, selection, account)
        except NothingSelected as nothing:
            contents.append(nothing.contents)
        else:
            archives.append(stack.enter_context(contextlib.closing(Archive(scratch, source.name))))
    if not archives:
        if not contents:
            raise InputError("a reference panel is needed: give --ref")
        raise NothingSelected(panel_name(paths), selection.region, listed(contents))
    return archives


def _warn_of_phase_sets(name: str, contigs: Sequence[str]) -> None:
    if contigs:
        log.warning(
            "the phase sets of the panel %s show that it is phased only in pieces on contig %s, "
            "but its haplotypes are used whole; join the pieces with hapjax phase",
            name,
            listed(contigs),
        )


@contextlib.contextmanager
def open_index(paths: PanelPaths, selection: Selection, account: Account) -> Iterator[Index]:
    """A panel as an index. It may hold more than the selected regions and contigs."""
    with contextlib.ExitStack() as stack:
        index = Index(_archives(paths, selection, account, stack, trim=False))
        piecewise = [contig.name for contig in index.contigs if contig.has_phase_sets]
        _warn_of_phase_sets(index.name, list(filter(selection.wanted, piecewise)))
        yield index


def build_index(paths: PanelPaths, into: Path, selection: Selection, account: Account) -> int:
    """Write the selected part of a panel as one index, and count its sites."""
    with contextlib.ExitStack() as stack:
        writer = stack.enter_context(contextlib.closing(IndexWriter(into)))
        if len(files := distinct_paths(paths)) == 1:
            _convert(stack.enter_context(open_source(files[0])), writer, selection, account)
        else:
            parts = Index(_archives(paths, selection, account, stack, trim=True))
            for contig in parts.contigs:
                if site_spans(parts, contig, selection.region):
                    writer.copy(contig)
            writer.finish()
    _warn_of_phase_sets(panel_name(paths), writer.contigs_with_phase_sets)
    return writer.n_sites
