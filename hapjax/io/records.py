"""The header and records of a VCF or BCF file, before their calls are parsed."""

import codecs
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from hapjax.core.errors import InputError
from hapjax.io.streams import Source
from hapjax.panel.sites import MAX_POSITION, Region

MAX_LINE_BYTES = 1 << 28


def decode(text: bytes) -> str:
    return text.decode("utf-8", "surrogateescape")


def encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


class Record(NamedTuple):
    """One record. `body` is its nine fixed columns and its calls, or else a cyvcf2 variant."""

    contig: str
    position: int
    id: str
    alleles: tuple[str, ...]
    body: Any

    @property
    def columns(self) -> list[bytes]:
        if isinstance(self.body, list):
            return self.body
        try:
            line = encode(str(self.body))
        except UnicodeDecodeError as error:
            line = error.object  # cyvcf2 takes only UTF-8, but here are the bytes as they came.
        return line.rstrip(b"\n").split(b"\t", 9)


class TextRecords:
    """VCF text. It takes a byte-order mark, CRLF, blank lines and undeclared fields."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.header: list[bytes] = []
        with source.reading(), source.open() as stream:
            for line in self._lines(stream):
                line = line.removeprefix(codecs.BOM_UTF8).strip()
                if line and not line.startswith(b"#"):
                    break
                if line[:6].upper() == b"#CHROM":
                    if line.count(b"\t") < 7:
                        raise InputError(
                            f"{source.name}: #CHROM must head 8 or more tabbed columns"
                        )
                    self.samples = [decode(name) for name in line.split(b"\t")[9:]]
                    return
                if line.startswith(b"##"):
                    self.header.append(line)
        cause = "is empty" if not source.head else "is not VCF or BCF: it has no #CHROM line"
        if b"\r#" in source.head:
            cause = "ends its lines with a bare CR; save it with LF or CRLF"
        raise InputError(f"{source.name} {cause}")

    def _lines(self, stream: IO[bytes]) -> Iterator[bytes]:
        for line in iter(functools.partial(stream.readline, MAX_LINE_BYTES), b""):
            if len(line) == MAX_LINE_BYTES:
                raise InputError(f"{self.source.name} has a line over {MAX_LINE_BYTES:,} bytes")
            yield line

    def _region_lines(self, region: Region | None) -> Iterator[bytes]:
        index = None if region is None or not self.source.bgzf else fresh_index(self.source.path)
        if region is not None and index is not None:
            import pysam

            pysam.set_verbosity(0)
            try:
                with pysam.TabixFile(
                    str(self.source.path), index=index, encoding="latin-1"
                ) as file:
                    names = [name for name in file.contigs if region.on(name)]
                    for name in names:
                        for line in file.fetch(name, max(region.start - 1, 0), region.end):
                            yield line.encode("latin-1") + b"\n"
            except (OSError, ValueError) as error:
                raise InputError(f"{self.source.name} or {index} is damaged: {error}") from None
            if names:
                return
        with self.source.reading(), self.source.open() as stream:
            yield from self._lines(stream)

    def records(self, region: Region | None) -> Iterator[Record]:
        """Every record, or at least those of the region."""
        previous: Record | None = None
        in_body = False
        for line in self._region_lines(region):
            columns = line.rstrip().split(b"\t", 9)
            if not columns[0] and len(columns) == 1:
                continue
            if line.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"#"):
                if in_body and line.startswith(b"#CHROM"):
                    raise InputError(f"{self.source.name} has a second header; use bcftools concat")
                continue
            if not in_body and not line.removeprefix(codecs.BOM_UTF8).strip():
                continue
            in_body = True
            record = self._record(columns, previous)
            if not line.endswith(b"\n") and not self._is_whole(record, previous):
                raise InputError(
                    f"{self.source.name} is cut short in its last record, "
                    f"{record.contig}:{record.position}; if it is whole, end it with a newline"
                )
            yield record
            previous = record

    def _record(self, columns: list[bytes], previous: Record | None) -> Record:
        wanted = 10 if self.samples else 8
        whole = len(columns) >= wanted and columns[0] and columns[3] and columns[4]
        if not whole or not columns[1].isdigit() or len(columns[1]) > 18:
            shown = decode(b" ".join(columns[:2])[:40])
            after = f", after {previous.contig}:{previous.position}," if previous else ""
            fault = "a POS that is not a whole number" if whole else "too few columns"
            raise InputError(f"{self.source.name}: the record {shown!r}{after} has {fault}")
        contig, position, name, ref, alt = decode(b"\t".join(columns[:5])).split("\t")
        if int(position) > MAX_POSITION:
            raise InputError(f"{self.source.name}: {contig}:{position} is past {MAX_POSITION:,}")
        alleles = (ref,) if alt == "." else (ref, *alt.split(","))
        return Record(contig, int(position), name, alleles, columns)

    @staticmethod
    def _is_whole(record: Record, previous: Record | None) -> bool:
        """With no final newline, whether the last call could not be the start of a longer one."""
        if len(record.body) < 10:
            return True

        def last_call(record: Record) -> list[bytes]:
            return record.body[9].rsplit(b"\t", 1)[-1].split(b":")

        def is_haploid(record: Record) -> bool:
            call = dict(zip(record.body[8].split(b":"), last_call(record), strict=False))
            return not any(mark in call.get(b"GT", b"./.")[1:] for mark in (b"/", b"|"))

        fields, keys = last_call(record), record.body[8].split(b":")
        if len(fields) < len(keys) or not fields[-1]:
            return False
        if keys[-1] == b"PS" and previous is not None:
            before = last_call(previous)[-1]
            return before == fields[-1] or not before.startswith(fields[-1])
        if keys[-1] != b"GT":
            return True
        was_haploid = previous is not None and is_haploid(previous)
        return len(record.alleles) <= 10 and (was_haploid or not is_haploid(record))


class BinaryRecords:
    """BCF, through htslib."""

    def __init__(self, source: Source) -> None:
        self.source = source
        if int.from_bytes(source.head[5:9], "little") > MAX_LINE_BYTES:
            raise InputError(f"{source.name} is damaged: its header claims an impossible size")
        file = self._open()
        try:
            *self.header, names = encode(file.raw_header).rstrip(b"\n").split(b"\n")
        except UnicodeError as error:
            raise InputError(f"{source.name} has a header that is not UTF-8: {error}") from None
        finally:
            file.close()
        self.samples = [decode(name) for name in names.split(b"\t")[9:]]

    def _open(self) -> Any:
        import cyvcf2

        cyvcf2.cyvcf2.set_htslib_log_level(0)
        try:
            return cyvcf2.VCF(str(self.source.path.absolute()))
        except Exception as error:  # cyvcf2 raises bare Exceptions.
            raise InputError(f"{self.source.name} is not a readable BCF file: {error}") from None

    def records(self, region: Region | None) -> Iterator[Record]:
        """Every record, or at least those of the region."""
        # Never closed by hand: the variants point into its header, and keep it alive.
        file = self._open()
        try:
            variants = file
            if region is not None and (index := fresh_index(self.source.path)):
                names = [name for name in file.seqnames if region.on(name)]
                if len(names) == 1 and ":" not in names[0] and region.start:
                    variants = self._fetch(file, index, region._replace(contig=names[0]))
            for variant in variants:
                alleles = variant.REF, *variant.ALT
                yield Record(variant.CHROM, variant.POS, variant.ID or ".", alleles, variant)
        except Exception as error:
            raise InputError(f"{self.source.name} is damaged or cut short: {error}") from None

    def _fetch(self, file: Any, index: str, region: Region) -> Iterator[Any]:
        import pysam

        file.set_index(index)
        reached = region.start - 1
        for variant in file(f"{region.contig}:{region.start}-{region.end}"):
            reached = max(reached, variant.POS)
            yield variant
        # cyvcf2 takes a damaged block for the region's end. pysam raises an error there.
        pysam.set_verbosity(0)
        path = str(self.source.path.absolute())
        try:
            with pysam.VariantFile(path, index_filename=index, drop_samples=True) as again:
                rest = again.fetch(region.contig, max(reached - 1, 0), region.end)
                is_whole = all(record.pos <= reached for record in rest)
        except OSError:
            is_whole = False
        if not is_whole:
            raise OSError(f"the records after {region.contig}:{reached} cannot be read")


def fresh_index(path: Path) -> str | None:
    """A tabix or CSI index that is no older than its file."""
    for suffix in (".tbi", ".csi"):
        index = path.with_name(path.name + suffix)
        if index.is_file() and index.stat().st_mtime >= path.stat().st_mtime:
            return str(index.absolute())
    return None
