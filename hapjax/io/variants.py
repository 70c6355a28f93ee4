"""Read a variant file as checked chunks of calls."""

import bisect
import collections
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from hapjax.core.alleles import MAX_ALLELES, MISSING
from hapjax.core.errors import InputError
from hapjax.io import genotypes
from hapjax.io.bcf import BinaryRecords
from hapjax.io.genotypes import POLYPLOID, Malformed
from hapjax.io.records import Record, RecordReader, check_sample_count
from hapjax.io.selection import Regions, Samples, choose_samples, listed, parse_regions
from hapjax.io.streams import ZARR, Source
from hapjax.io.vcf_text import TextRecords
from hapjax.io.zarr_stores import ZarrRecords
from hapjax.panel.sites import Region, Sites, regions_on

if TYPE_CHECKING:
    from cyvcf2 import Variant

_CHUNK_CALLS = 1 << 18
_CHUNK_RECORDS = 4096

Spans = dict[str, list[int]]
"""For each contig of a file: its first position, its last, and its number of records."""


class EmptyRegion(InputError):
    """A file has no records in the regions that were asked for."""


class Chunk(NamedTuple):
    """Consecutive records of one contig. Records at one position are never in two chunks.

    Attributes:
        alleles: (sites, samples, 2) int8, with `MISSING`, `ABSENT` or `POLYPLOID`.
        phased: (sites, samples), false where the call is written with `/`.
    """

    sites: Sites
    alleles: np.ndarray
    phased: np.ndarray
    records: list[Record]


def _reader(source: Source) -> RecordReader:
    if source.head == ZARR:
        return ZarrRecords(source)
    return BinaryRecords(source) if source.head.startswith(b"BCF") else TextRecords(source)


class VariantFile:
    """The chosen samples of a VCF file, a BCF file or a Zarr store.

    Attributes:
        columns: The chosen samples' places among `all_samples`.
        spans: The contigs that have been read so far.
    """

    def __init__(self, source: Source, samples: Samples = None) -> None:
        self.name = source.name
        self._reader = _reader(source)
        self.header, self.all_samples = self._reader.header, self._reader.samples
        if not self.all_samples:
            raise InputError(f"{self.name} has no samples")
        check_sample_count(self.name, len(self.all_samples))
        counts = collections.Counter(self.all_samples)
        if repeated := [name for name, count in counts.items() if count > 1]:
            raise InputError(f"{self.name} has duplicate sample names: {listed(repeated)}")
        self.columns = choose_samples(samples, self.all_samples, self.name)
        self.samples = [self.all_samples[i] for i in self.columns]
        self.spans: Spans = {}
        self._has_genotypes = False

    @functools.cached_property
    def contigs(self) -> list[str]:
        """The contigs that the file's index or header names; with neither, those of its records."""
        return self._reader.contigs()

    def regions(self, regions: Regions) -> tuple[Region, ...]:
        """Regions as they were typed, read in the light of this file's contig names."""
        return parse_regions(regions, self.contigs) if regions else ()

    def parts(self, contig: str, regions: Sequence[Region], flank: int = 0) -> list[Region]:
        """The parts of one of its contigs that some regions select."""
        return regions_on(contig, regions, self.contigs if regions else (), flank)

    def contents(self) -> str:
        """What the file is known to hold, for a message."""
        return describe(self.spans) or f"the contigs {listed(self.contigs)}"

    def error(self, record: Record, reason: str, sample: str | None = None) -> InputError:
        who = "" if sample is None else f", sample {sample},"
        return InputError(
            f"{self.name}: the record at {record.contig}:{record.position}{who} {reason}"
        )

    def chunks(
        self,
        region: Regions = None,
        wanted: Callable[[str], bool] = lambda contig: True,
        *,
        polyploid: bool = False,
        flank: int = 0,
    ) -> Iterator[Chunk]:
        """The records on wanted contigs, in some regions or within `flank` base pairs of them.

        Calls of three or more alleles are refused unless `polyploid`.
        """
        return (self.chunk(x, polyploid) for x in self.called_batches(region, wanted, flank))

    def called_batches(
        self, region: Regions, wanted: Callable[[str], bool] = lambda contig: True, flank: int = 0
    ) -> Iterator[list[Record]]:
        """The `batches` of a file that must have a GT field."""
        for batch in self.batches(region, wanted, flank):
            self._has_genotypes = self._has_genotypes or any(x.has_genotypes for x in batch)
            if not self._has_genotypes:
                raise InputError(f"{self.name} has no GT field, so it holds no genotypes")
            yield batch

    def batches(
        self, region: Regions, wanted: Callable[[str], bool] = lambda contig: True, flank: int = 0
    ) -> Iterator[list[Record]]:
        """The records of each of `chunks`, with their calls not yet parsed."""
        regions, is_empty = self.regions(region), True
        size = min(_CHUNK_RECORDS, 1 + _CHUNK_CALLS // len(self.all_samples))
        records = self._in_order(self._candidates(regions, flank))
        for contig, on_contig in itertools.groupby(records, lambda record: record.contig):
            parts = self.parts(contig, regions, flank) if wanted(contig) else []
            for batch in _batches(_within(parts, on_contig), size):
                is_empty = False
                yield batch
        if is_empty and regions:
            raise EmptyRegion(
                f"{self.name} has no records in the region {as_typed(region)}; "
                f"it has {self.contents()}"
            )
        if not self.spans:
            raise InputError(f"{self.name} has no records")

    def _candidates(self, regions: Sequence[Region], flank: int) -> Iterator[Record]:
        """At least the records in the regions."""
        if not regions:
            return self._reader.records(None)
        parts = [part for contig in self.contigs for part in self.parts(contig, regions, flank)]
        return self._reader.records(parts)

    def _in_order(self, records: Iterable[Record]) -> Iterator[Record]:
        """Refuse records that are not sorted, and keep `spans` up to date."""
        self.spans.clear()
        contig, span = None, [0, 0, 0]
        for record in records:
            if record.contig != contig:
                contig = record.contig
                if contig in self.spans:
                    reason = "returns to an earlier contig; sort with bcftools sort"
                    raise self.error(record, reason)
                span = self.spans[contig] = [record.position, record.position, 0]
            if record.position < span[1]:
                raise self.error(record, f"is not sorted: it follows {span[1]}; use bcftools sort")
            span[1:] = record.position, span[2] + 1
            yield record

    def chunk(self, records: list[Record], polyploid: bool = False) -> Chunk:
        """One of the `batches`, parsed."""
        n_alleles = np.array([len(record.alleles) for record in records])
        if n_alleles.max() > MAX_ALLELES:
            reason = f"has {n_alleles.max()} alleles; the limit is {MAX_ALLELES}"
            raise self.error(records[n_alleles.argmax()], reason)
        is_binary = isinstance(self._reader, BinaryRecords)
        alleles, phased = self._binary_calls(records) if is_binary else self._text_calls(records)
        if len(self.columns) < len(self.all_samples):
            alleles, phased = alleles[:, self.columns], phased[:, self.columns]
        flat = alleles.reshape(len(records), -1)
        if (bad := np.flatnonzero(flat.max(axis=1) >= n_alleles)).size:
            sample = self.samples[flat[bad[0]].argmax() // 2]
            reason = f"has an allele index beyond its {n_alleles[bad[0]] - 1} ALT alleles"
            raise self.error(records[bad[0]], reason, sample)
        if not polyploid and flat.min() == POLYPLOID:
            row, column = np.argwhere(flat == POLYPLOID)[0]
            reason = "has more than two alleles; only haploid and diploid calls are supported"
            raise self.error(records[row], reason, self.samples[column // 2])
        return Chunk(sites_of(records), alleles, phased, records)

    def _text_calls(self, records: list[Record]) -> tuple[np.ndarray, np.ndarray]:
        rows = []
        for record in records:
            if len(columns := record.columns) < 10:
                raise self.error(record, "has no calls")
            keys, calls = columns[8:]
            if keys != b"GT" and not keys.startswith(b"GT:"):
                values = genotypes.field(keys, calls, b"GT")
                calls = b"\t".join(values or [b"./."] * (calls.count(b"\t") + 1))
            rows.append(calls)
        try:
            return genotypes.parse_calls(rows, len(self.all_samples))
        except Malformed as fault:
            sample = None if fault.sample is None else self.all_samples[fault.sample]
            raise self.error(records[fault.row], fault.reason, sample) from None

    def _binary_calls(self, records: list[Record]) -> tuple[np.ndarray, np.ndarray]:
        alleles = np.full((len(records), len(self.all_samples), 2), MISSING, np.int8)
        phased = np.zeros(alleles.shape[:2], bool)
        for i, record in enumerate(records):
            variant = cast("Variant", record.body)
            calls = variant.genotype.array() if "GT" in variant.FORMAT else None
            if calls is not None and calls.shape == (len(self.all_samples), 3) and calls.min() >= 0:
                calls = np.minimum(calls, MAX_ALLELES).astype(np.int8)
                alleles[i, :, 0], alleles[i, :, 1], phased[i] = calls.T
            else:
                # cyvcf2 pads or drops columns for other ploidies; the text is unambiguous.
                alleles[i : i + 1], phased[i : i + 1] = self._text_calls([record])
        return alleles, phased

    def phase_sets(self, chunk: Chunk) -> np.ndarray:
        """(sites, samples) int32: 0 for an unphased call, else its `genotypes.set_codes`."""
        sets = chunk.phased.astype(np.int32)
        for row, record in zip(sets, chunk.records, strict=True):
            if record.has_phase_sets:
                row *= genotypes.set_codes(*record.columns[8:])[self.columns]
        return sets


def _within(parts: Sequence[Region], records: Iterable[Record]) -> Iterator[Record]:
    """The records of a contig that lie in some of its parts."""
    edges = [edge for part in parts for edge in (part.start, part.end + 1)]
    return (record for record in records if bisect.bisect(edges, record.position) % 2)


def _batches(records: Iterable[Record], size: int) -> Iterator[list[Record]]:
    """Lists of about `size` records. Those at one position stay together."""
    batch: list[Record] = []
    for record in records:
        if len(batch) >= size and record.position != batch[-1].position:
            yield batch
            batch = []
        batch.append(record)
    if batch:
        yield batch


def sites_of(records: Sequence[Record]) -> Sites:
    contigs, positions, ids, alleles, _ = zip(*records, strict=True)
    extents = {i: extent for i, record in enumerate(records) if (extent := record.extent)}
    distinct: dict[tuple[str, ...], tuple[str, ...]] = {}
    shared = [distinct.setdefault(x, x) for x in alleles]
    return Sites(contigs[0], np.array(positions), ids, shared, extents)


def as_typed(regions: Regions) -> str:
    """Regions as they were given, for a message."""
    return str(regions) if isinstance(regions, str | Region) else listed(map(str, regions or ()))


def describe(spans: Spans) -> str:
    """Contigs with their spans and counts, for a message."""
    parts = (f"{name}:{a:,}-{b:,} ({n:,} records)" for name, (a, b, n) in spans.items())
    return listed(parts)
