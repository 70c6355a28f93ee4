"""Read tidy VCF text thousands of lines at a time, at a fraction of the cost of each record.

At the first line that is not tidy, the general reader takes over. So that reader alone decides what
is accepted, and what each error says.
"""

import concurrent.futures
import contextlib
import dataclasses
import functools
import io
import itertools
import operator
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import IO

import numpy as np

from hapjax.core import resources
from hapjax.core.alleles import MAX_ALLELES
from hapjax.core.errors import InputError
from hapjax.io import cells
from hapjax.io.genotypes import POLYPLOID, Malformed
from hapjax.io.records import Record, decode, fresh_index
from hapjax.io.selection import Regions, Samples
from hapjax.io.streams import Source
from hapjax.io.variants import Chunk, VariantFile
from hapjax.panel.sites import MAX_POSITION, Extent, Region, Sites

_BLOCK_BYTES, _LONGEST_LINE = 1 << 20, 1 << 24

_Row = list[bytes]
"""A line's nine fixed columns, and its calls."""


class _Untidy(Exception):
    """The text needs the general reader."""


def _require(condition: object) -> None:
    if not condition:
        raise _Untidy


def _blocks(stream: IO[bytes]) -> Generator[tuple[bytes, bytes], None, None]:
    """Blocks, each with the rest of its last line. A second thread, if allowed, inflates ahead."""

    def read() -> tuple[bytes, bytes]:
        block = stream.read(_BLOCK_BYTES)
        return block, b"" if block.endswith(b"\n") else stream.readline(_LONGEST_LINE)

    if resources.threads() == 1:
        yield from iter(read, (b"", b""))
        return
    with concurrent.futures.ThreadPoolExecutor(1) as reader:
        upcoming = reader.submit(read)
        while any(block := upcoming.result()):
            upcoming = reader.submit(read)
            yield block


def _row_blocks(source: Source) -> Iterator[list[_Row]]:
    with source.reading(), source.open() as stream, contextlib.closing(_blocks(stream)) as blocks:
        while not (line := stream.readline(_LONGEST_LINE)).startswith(b"#CHROM"):
            _require(line.startswith(b"##"))
        _require(line.endswith(b"\n"))
        for block, rest in blocks:
            lines = io.BytesIO(block).readlines()  # This is several times as fast as `split`.
            lines[-1] += rest
            _require(lines[-1].endswith(b"\n"))
            rows = [line.split(b"\t", 9) for line in map(bytes.rstrip, lines) if line]
            _require(set(map(len, rows)) <= {10})
            yield rows


def _batches(source: Source) -> Iterator[list[_Row]]:
    """Rows of one contig. Those at one position stay together."""
    held: list[_Row] = []
    for block in _row_blocks(source):
        rows = held + block
        cut = len(rows)
        while cut and rows[cut - 1][:2] == rows[-1][:2]:
            cut -= 1
        held = rows[cut:]
        for _, on_contig in itertools.groupby(rows[:cut], operator.itemgetter(0)):
            yield list(on_contig)
    if held:
        yield held


@functools.lru_cache(1 << 12)
def _alleles(ref: bytes, alt: bytes) -> tuple[str, ...]:
    _require(ref and alt and alt.count(b",") + 2 <= MAX_ALLELES)
    return (decode(ref),) if alt == b"." else (decode(ref), *decode(alt).split(","))


def _positions(texts: Sequence[bytes]) -> np.ndarray:
    _require(all(texts) and b"".join(texts).isdigit() and max(map(len, texts)) <= 10)
    positions = np.fromstring(b" ".join(texts), np.int64, sep=" ")
    _require(positions[-1] <= MAX_POSITION and (np.diff(positions) >= 0).all())
    return positions


class _RecordWithoutSets(Record):
    """One of a chunk whose FORMATs have all been looked at."""

    __slots__ = ()
    has_phase_sets = False


def _extents(records: list[Record]) -> dict[int, Extent]:
    written = set(map(operator.attrgetter("alleles"), records))
    unspelled = {alleles for alleles in written if len(alleles) < 2 or "<" in "".join(alleles)}
    candidates = (i for i, x in enumerate(records if unspelled else ()) if x.alleles in unspelled)
    return {i: extent for i in candidates if (extent := records[i].extent)}


def _subset(chunk: Chunk, rows: np.ndarray) -> Chunk:
    records = [chunk.records[i] for i in rows.tolist()]
    return Chunk(chunk.sites.take(rows), chunk.alleles[rows], chunk.phased[rows], records)


class BulkVariantFile(VariantFile):
    """Gives the same records as `VariantFile`."""

    def __init__(self, source: Source, samples: Samples = None) -> None:
        super().__init__(source, samples)
        self._source = source

    def chunks(
        self,
        region: Regions = None,
        wanted: Callable[[str], bool] = lambda contig: True,
        *,
        polyploid: bool = False,
        flank: int = 0,
    ) -> Iterator[Chunk]:
        regions, n_given = self.regions(region), 0
        if self._source.head.startswith(b"#") and not (regions and fresh_index(self._source.path)):
            try:
                for chunk in self._tidy_chunks(regions, wanted, flank):
                    n_given += len(chunk.sites)
                    yield chunk
            except (_Untidy, Malformed, InputError):
                pass
            else:
                if n_given:
                    return
        for chunk in super().chunks(region, wanted, polyploid=polyploid, flank=flank):
            if n_given < (size := len(chunk.sites)):
                yield _subset(chunk, np.arange(n_given, size)) if n_given else chunk
            n_given = max(n_given - size, 0)

    def _tidy_chunks(
        self, regions: Sequence[Region], wanted: Callable[[str], bool], flank: int
    ) -> Iterator[Chunk]:
        self.spans.clear()
        for rows in _batches(self._source):
            contig = decode(rows[0][0])
            _, positions, ids, refs, alts, *_ = zip(*rows, strict=True)
            alleles = list(map(_alleles, refs, alts))
            sites = Sites(
                contig, _positions(positions), decode(b"\t".join(ids)).split("\t"), alleles
            )
            self._extend_span(contig, sites.positions)
            for part in self.parts(contig, regions, flank) if wanted(contig) else ():
                start, stop = sites.span(part.start, part.end)
                if stop - start == len(sites):
                    yield self._tidy_chunk(sites, rows)
                elif start < stop:
                    yield self._tidy_chunk(sites.take(np.arange(start, stop)), rows[start:stop])

    def _extend_span(self, contig: str, positions: np.ndarray) -> None:
        first, last = positions[[0, -1]].tolist()
        _require(contig[:1].isalnum() and contig.isascii())
        if contig in self.spans:
            _require(contig == next(reversed(self.spans)) and self.spans[contig][1] < first)
        span = self.spans.setdefault(contig, [first, last, 0])
        span[1:] = last, span[2] + len(positions)

    def _tidy_chunk(self, sites: Sites, rows: list[_Row]) -> Chunk:
        formats = {row[8] for row in rows}
        _require(all(keys.split(b":")[0] == b"GT" for keys in formats))
        calls, phased = cells.calls([row[9] for row in rows], len(self.all_samples))
        if len(self.columns) < len(self.all_samples):
            calls, phased = calls.take(self.columns, axis=1), phased.take(self.columns, axis=1)
        n_alleles = np.fromiter(map(len, sites.alleles), int, len(rows))
        _require((calls.reshape(len(rows), -1).max(axis=1) < n_alleles).all())
        _require(calls.min() > POLYPLOID)
        contigs, positions = [sites.contig] * len(rows), sites.positions.tolist()
        fields = zip(contigs, positions, sites.ids, sites.alleles, rows, strict=True)
        kind = Record if any(b"PS" in keys for keys in formats) else _RecordWithoutSets
        records = list(map(tuple.__new__, itertools.repeat(kind), fields))
        return Chunk(dataclasses.replace(sites, extents=_extents(records)), calls, phased, records)
