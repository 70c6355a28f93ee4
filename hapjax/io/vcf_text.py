"""Records from VCF text. It takes a byte-order mark, CRLF, blank lines and undeclared fields."""

import codecs
import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from hapjax.core.alleles import MAX_ALLELES
from hapjax.core.errors import InputError
from hapjax.io import headers
from hapjax.io.records import (
    MAX_LINE_BYTES,
    Record,
    check_position,
    check_sample_count,
    decode,
    fresh_index,
)
from hapjax.io.streams import Source
from hapjax.panel.sites import Region

if TYPE_CHECKING:
    from pysam import TabixFile


class TextRecords:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.header: list[bytes] = []
        self.samples = self._read_header()
        self._index = fresh_index(source.path) if source.bgzf else None

    def _read_header(self) -> list[str]:
        """Keep the `##` lines, and return the samples."""
        name, head = self.source.name, self.source.head
        for line in self._all_lines():
            line = line.removeprefix(codecs.BOM_UTF8).strip()
            if line and not line.startswith(b"#"):
                break
            if line[:6].upper() == b"#CHROM":
                if line.count(b"\t") < 7:
                    raise InputError(f"{name}: #CHROM must head 8 or more tabbed columns")
                check_sample_count(name, line.count(b"\t") - 8)
                return [decode(sample) for sample in line.split(b"\t")[9:]]
            if line.startswith(b"##"):
                self.header.append(line)
        cause = "is empty" if not head else "is not VCF or BCF: it has no #CHROM line"
        if b"\r#" in head:
            cause = "ends its lines with a bare CR; save it with LF or CRLF"
        raise InputError(f"{name} {cause}")

    def _all_lines(self) -> Iterator[bytes]:
        with self.source.reading(), self.source.open() as stream:
            for line in iter(functools.partial(stream.readline, MAX_LINE_BYTES), b""):
                if len(line) == MAX_LINE_BYTES:
                    raise InputError(f"{self.source.name} has a line over {MAX_LINE_BYTES:,} bytes")
                yield line

    @contextlib.contextmanager
    def _tabix(self) -> Iterator["TabixFile"]:
        import pysam

        pysam.set_verbosity(0)
        path = str(self.source.path.absolute())
        try:
            with pysam.TabixFile(path, index=self._index, encoding="latin-1") as file:
                yield file
        except (OSError, ValueError) as error:
            raise InputError(f"{self.source.name} or {self._index} is damaged: {error}") from None

    def _fetched_lines(self, regions: Sequence[Region]) -> Iterator[bytes]:
        with self._tabix() as file:
            for contig, start, end in regions:
                for line in file.fetch(contig, max(start - 1, 0), end):
                    # The index also gives long records that start before the region.
                    if int(line.split("\t", 2)[1]) >= start:
                        yield line.encode("latin-1") + b"\n"

    def contigs(self) -> list[str]:
        if self._index is not None:
            with self._tabix() as file:
                return list(file.contigs)
        # Header lines for contigs are optional.
        names = (line[: line.find(b"\t")] for line in self._all_lines() if b"\t" in line)
        found = (decode(name) for name in dict.fromkeys(names) if b"#" not in name[:4])
        return headers.declared_contigs(self.header) or list(found)

    def records(self, regions: Sequence[Region] | None) -> Iterator[Record]:
        lines = (
            self._fetched_lines(regions)
            if regions is not None and self._index
            else self._all_lines()
        )
        previous: Record | None = None
        for line in lines:
            text = line.removeprefix(codecs.BOM_UTF8).lstrip()
            if previous is not None and line.startswith(b"#CHROM"):
                raise InputError(f"{self.source.name} has a second header; use bcftools concat")
            if not text or text.startswith(b"#"):
                continue
            record = self._record(line.rstrip().split(b"\t", 9), previous)
            if not line.endswith(b"\n") and not _is_whole(record, previous):
                raise InputError(
                    f"{self.source.name} is cut short in its last record, "
                    f"{record.contig}:{record.position}; if it is whole, end it with a newline"
                )
            yield record
            previous = record

    def _record(self, columns: list[bytes], previous: Record | None) -> Record:
        file, n_columns = self.source.name, 10 if self.samples else 8
        has_columns = len(columns) >= n_columns and columns[0] and columns[3] and columns[4]
        if not has_columns or not columns[1].isdigit() or len(columns[1]) > 18:
            shown = decode(b" ".join(columns[:2])[:40])
            after = f", after {previous.contig}:{previous.position}," if previous else ""
            fault = "a POS that is not a whole number" if has_columns else "too few columns"
            raise InputError(f"{file}: the record {shown!r}{after} has {fault}")
        contig, position, name, ref, alt = decode(b"\t".join(columns[:5])).split("\t")
        check_position(file, contig, int(position))
        if (n_alleles := alt.count(",") + 2) > MAX_ALLELES:
            raise InputError(
                f"{file}: the record at {contig}:{position} has {n_alleles} alleles; "
                f"the limit is {MAX_ALLELES}"
            )
        alleles = (ref,) if alt == "." else (ref, *alt.split(","))
        return Record(contig, int(position), name, alleles, columns)


def _last_call(record: Record) -> list[bytes]:
    return record.columns[9].rsplit(b"\t", 1)[-1].split(b":")


def _ends_haploid(record: Record) -> bool:
    call = dict(zip(record.columns[8].split(b":"), _last_call(record), strict=False))
    return not any(mark in call.get(b"GT", b"./.")[1:] for mark in (b"/", b"|"))


def _is_whole(record: Record, previous: Record | None) -> bool:
    """With no final newline, whether the last call could not be the start of a longer one."""
    if len(record.columns) < 10:
        return True
    fields, keys = _last_call(record), record.columns[8].split(b":")
    if len(fields) < len(keys) or not fields[-1]:
        return False
    if keys[-1] in (b"PS", b"PSL") and previous is not None:
        before = _last_call(previous)[-1]
        return before == fields[-1] or not before.startswith(fields[-1])
    if keys[-1] != b"GT":
        return True
    was_haploid = previous is not None and _ends_haploid(previous)
    return len(record.alleles) <= 10 and (was_haploid or not _ends_haploid(record))
