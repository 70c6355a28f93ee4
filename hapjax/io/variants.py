"""Read a variant file as checked chunks of calls."""

import collections
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hapjax.core.alleles import MAX_ALLELES, MISSING
from hapjax.core.errors import InputError
from hapjax.io import genotypes
from hapjax.io.genotypes import POLYPLOID, Malformed
from hapjax.io.records import BinaryRecords, Record, TextRecords
from hapjax.io.selection import Samples, choose_samples, listed
from hapjax.io.streams import ZARR, Source
from hapjax.io.zarr_stores import ZarrRecords
from hapjax.panel.sites import Region, Sites, contig_key

MAX_SAMPLES = 5_000_000
_CHUNK_CALLS = 1 << 18
_CHUNK_RECORDS = 4096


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


class VariantFile:
    """The chosen samples of a VCF or BCF file."""

    def __init__(self, source: Source, samples: Samples = None) -> None:
        self.name = source.name
        self._file: BinaryRecords | TextRecords | ZarrRecords
        if source.head == ZARR:
            self._file = ZarrRecords(source)
        else:
            self._file = (BinaryRecords if source.head.startswith(b"BCF") else TextRecords)(source)
        self.header, self.all_samples = self._file.header, self._file.samples
        if not self.all_samples:
            raise InputError(f"{self.name} has no samples")
        if len(self.all_samples) > MAX_SAMPLES:
            raise InputError(f"{self.name} has more than {MAX_SAMPLES:,} samples")
        counts = collections.Counter(self.all_samples)
        if repeated := [name for name, count in counts.items() if count > 1]:
            raise InputError(f"{self.name} has duplicate sample names: {listed(repeated)}")
        self.columns = choose_samples(samples, self.all_samples, self.name)
        self.samples = [self.all_samples[i] for i in self.columns]
        self.spans: dict[str, list[int]] = {}
        """For each contig read so far: its first position, its last, and its record count."""
        self._has_genotypes = False

    def error(self, record: Record, reason: str, sample: str | None = None) -> InputError:
        who = "" if sample is None else f", sample {sample},"
        return InputError(
            f"{self.name}: the record at {record.contig}:{record.position}{who} {reason}"
        )

    def chunks(
        self,
        region: Region | None = None,
        wanted: Callable[[str], bool] = lambda contig: True,
        *,
        polyploid: bool = False,
    ) -> Iterator[Chunk]:
        """The records of a region, on wanted contigs. Calls of three or more alleles are refused
        unless `polyploid`."""
        limit = min(_CHUNK_RECORDS, 1 + _CHUNK_CALLS // len(self.all_samples))
        batch: list[Record] = []
        contig, take, found = None, False, False
        for record in self._sorted(region):
            is_full = len(batch) >= limit and record.position != batch[-1].position
            if batch and (is_full or record.contig != contig):
                yield self._chunk(batch, polyploid)
                batch = []
            if record.contig != contig:
                contig = record.contig
                take = wanted(contig) and (region is None or region.on(contig))
            if take and (region is None or region.start <= record.position <= region.end):
                batch.append(record)
                found = True
        if batch:
            yield self._chunk(batch, polyploid)
        if not self.spans and region is None:
            raise InputError(f"{self.name} has no records")
        if not found and region is not None and wanted(region.contig):
            held = f"; it has {describe(self.spans)}" if self.spans else ""
            raise InputError(f"{self.name} has no records in the region {region}{held}")

    def _sorted(self, region: Region | None) -> Iterator[Record]:
        self.spans.clear()
        keys: set[str] = set()
        contig, span = None, [0, 0, 0]
        for record in self._file.records(region):
            if record.contig != contig:
                contig = record.contig
                if contig_key(contig) in keys:
                    raise self.error(
                        record, "returns to an earlier contig; sort with bcftools sort"
                    )
                keys.add(contig_key(contig))
                span = self.spans[contig] = [record.position, record.position, 0]
            if record.position < span[1]:
                raise self.error(record, f"is not sorted: it follows {span[1]}; use bcftools sort")
            span[1:] = record.position, span[2] + 1
            yield record

    def _chunk(self, records: list[Record], polyploid: bool) -> Chunk:
        counts = np.array([len(record.alleles) for record in records])
        if counts.max() > MAX_ALLELES:
            reason = f"has {counts.max()} alleles; the limit is {MAX_ALLELES}"
            raise self.error(records[counts.argmax()], reason)
        parse = self._binary_calls if isinstance(self._file, BinaryRecords) else self._text_calls
        alleles, phased = parse(records)
        if not self._has_genotypes:
            raise InputError(f"{self.name} has no GT field, so it holds no genotypes")
        if len(self.columns) < len(self.all_samples):
            alleles, phased = alleles[:, self.columns], phased[:, self.columns]
        flat = alleles.reshape(len(records), -1)
        if (bad := np.flatnonzero(flat.max(axis=1) >= counts)).size:
            sample = self.samples[flat[bad[0]].argmax() // 2]
            reason = f"has an allele index beyond its {counts[bad[0]] - 1} ALT alleles"
            raise self.error(records[bad[0]], reason, sample)
        if not polyploid and flat.min() == POLYPLOID:
            row, column = np.argwhere(flat == POLYPLOID)[0]
            reason = "has more than two alleles; only haploid and diploid calls are supported"
            raise self.error(records[row], reason, self.samples[column // 2])
        contig, (_, positions, ids, names, _) = records[0].contig, zip(*records, strict=True)
        return Chunk(Sites(contig, np.array(positions), ids, names), alleles, phased, records)

    def _text_calls(self, records: list[Record]) -> tuple[np.ndarray, np.ndarray]:
        rows = []
        for record in records:
            if len(columns := record.columns) < 10:
                raise self.error(record, "has no calls")
            keys, calls = columns[8:]
            if keys == b"GT" or keys.startswith(b"GT:"):
                self._has_genotypes = True
            else:
                values = genotypes.field(keys, calls, b"GT")
                self._has_genotypes |= values is not None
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
            calls = record.body.genotype.array() if "GT" in record.body.FORMAT else None
            if calls is not None and calls.shape == (len(self.all_samples), 3) and calls.min() >= 0:
                self._has_genotypes = True
                calls = np.minimum(calls, MAX_ALLELES).astype(np.int8)
                alleles[i, :, 0], alleles[i, :, 1], phased[i] = calls.T
            else:
                # cyvcf2 pads or drops columns for other ploidies; the text is unambiguous.
                alleles[i : i + 1], phased[i : i + 1] = self._text_calls([record])
        return alleles, phased

    def phase_sets(self, chunk: Chunk) -> np.ndarray:
        """(sites, samples) int32: 0 for an unphased call, else a code for its PS (1 for none)."""
        sets = chunk.phased.astype(np.int32)
        for row, record in zip(sets, chunk.records, strict=True):
            body = record.body
            if (b"PS" in body[8]) if isinstance(body, list) else ("PS" in body.FORMAT):
                keys, calls = record.columns[8:]
                if values := genotypes.field(keys, calls, b"PS"):
                    row *= np.array([_set_code(values[i]) for i in self.columns], np.int32)
        return sets


def _set_code(value: bytes) -> int:
    if value in (b".", b""):
        return 1
    return 2 + (int(value) if value.isdigit() and len(value) < 12 else zlib.crc32(value)) % (
        2**31 - 2
    )


def describe(spans: dict[str, list[int]]) -> str:
    """Contigs with their spans and counts, for a message."""
    parts = (f"{name}:{a:,}-{b:,} ({n:,} records)" for name, (a, b, n) in spans.items())
    return listed(parts)
