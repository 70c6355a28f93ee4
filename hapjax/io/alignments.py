"""Read SAM, BAM and CRAM files. They need no index, and need not be sorted."""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import pysam

from hapjax.core import resources
from hapjax.core.errors import InputError
from hapjax.io.fasta import Fasta
from hapjax.io.molecules import Alignment
from hapjax.io.selection import listed
from hapjax.io.streams import Source

_HTSLIB_ERRORS = OSError, ValueError, LookupError, AssertionError
# The end-of-file container of CRAM 2.1 and 3 starts at position "EOF", and has at most 38 bytes.
_CRAM_EOF, _CRAM_EOF_BYTES = b"\xe0EOF", 38
_ONLY_FLAG_AND_CONTIG = b"required_fields=6"
_COPY_SECONDS = 1
_URL = re.compile(r"(?i)(file:)?(?!file:)[a-z][a-z0-9+.-]+:")


def header_fields(line: str) -> dict[str, str]:
    """A header line's values by tag. pysam's own parser refuses lines that htslib takes."""
    return {field[:2]: field[3:] for field in line.split("\t")[1:] if field[2:3] == ":"}


class AlignmentFile:
    """One of a run's files of reads. `number` tells it from the others.

    Attributes:
        contigs: The length of each, in the header's order.
        sample_of: The sample of each read group.
        has_index: Whether it has an index that is no older than itself.
    """

    def __init__(self, source: Source, fasta: Fasta | None, number: int = 0) -> None:
        self.name, self.number = source.name, number
        self._path, self._fasta = source.path.absolute(), fasta
        self._is_cram = source.head.startswith(b"CRAM")
        pysam.set_verbosity(0)
        if self._is_cram:
            if fasta is None:
                raise InputError(f"{source.name} is a CRAM file: give its reference with --fasta")
            _check_cram_end(source)
            # Otherwise htslib would ask a server for any sequence that the FASTA file lacks.
            os.environ["REF_PATH"] = os.environ.get("REF_PATH") or os.devnull
        with self._open() as file:
            self.header = file.header
            self.has_index = not file.is_sam and file.has_index() and _is_index_fresh(self._path)
            self.contigs = dict(zip(file.references, file.lengths, strict=True))
            self.header_lines = re.split("\r?\n", str(file.header))
        self._sequences = {fields.get("SN"): fields for fields in self.declared("@SQ")}
        groups = self.declared("@RG")
        self.sample_of = {x["ID"]: x["SM"] for x in groups if "ID" in x and "SM" in x}
        if self._is_cram:
            self._refuse_downloads()

    def declared(self, kind: str) -> list[dict[str, str]]:
        return [header_fields(line) for line in self.header_lines if line.startswith(f"{kind}\t")]

    @contextlib.contextmanager
    def _open(self, options: Sequence[bytes] = ()) -> Iterator[pysam.AlignmentFile]:
        try:
            with pysam.AlignmentFile(
                str(self._path),
                reference_filename=None if self._fasta is None else self._fasta.name,
                check_sq=False,
                threads=resources.threads(),
                format_options=list(options),  # type: ignore[arg-type]
            ) as file:
                yield file
        except InputError:
            raise
        except _HTSLIB_ERRORS as error:
            raise _Undecodable(
                f"{self.name} is damaged, or is no SAM, BAM or CRAM file: {error}"
            ) from None

    def __iter__(self) -> Iterator[Alignment]:
        names = [*self.contigs, None]
        unchecked = set(self.contigs if self._is_cram else ())
        try:
            with self._open() as file:
                for number, record in enumerate(file.fetch(until_eof=True)):
                    if (contig := names[record.reference_id]) in unchecked:
                        unchecked.remove(contig)
                        self._check_sequence(contig)
                    group = str(record.get_tag("RG")) if record.has_tag("RG") else None
                    yield Alignment(self.number, number, contig, group, record)
        except _Undecodable as error:
            if self._is_cram:
                self._blame_fasta(error)
            raise

    def overlapping(self, contig: str, start: int, end: int) -> Iterator[pysam.AlignedSegment]:
        """The records that meet a stretch, counted from 0. With no index, all are read."""
        try:
            with self._open() as file:
                if self._is_cram:
                    self._check_sequence(contig)
                if self.has_index:
                    yield from file.fetch(contig, max(start, 0), end)
                    return
                number = file.get_tid(contig)
                for record in file.fetch(until_eof=True):
                    is_near = record.reference_id == number and record.reference_start < end
                    if is_near and (record.reference_end or 0) > start:
                        yield record
        except _Undecodable as error:
            if self._is_cram:
                self._blame_fasta(error)
            raise

    def _contigs_with_reads(self) -> list[str]:
        """Of a CRAM file. This decodes no bases, so it needs no reference."""
        with self._open([_ONLY_FLAG_AND_CONTIG]) as file:
            used = {record.reference_id for record in file.fetch(until_eof=True)}
        return [contig for number, contig in enumerate(self.contigs) if number in used]

    def _check_sequence(self, contig: str) -> None:
        """htslib does not check the reference of a slice that holds several contigs."""
        fasta, stated = self._fasta, self._sequences.get(contig, {}).get("M5")
        if fasta and stated and contig in fasta.lengths and fasta.md5(contig) != stated.lower():
            raise InputError(
                f"the FASTA file {fasta.name} is not the reference that {self.name} was written "
                f"with: contig {contig} has other bases"
            )

    def _require_contigs(self, contigs: Sequence[str]) -> None:
        assert self._fasta is not None
        if absent := [contig for contig in contigs if contig not in self._fasta.lengths]:
            raise InputError(
                f"the FASTA file {self._fasta.name} lacks the contig {listed(absent)}, which the "
                f"reads of {self.name} need under that very name; it has "
                f"{listed(self._fasta.lengths)}"
            )

    def _refuse_downloads(self) -> None:
        """For a contig that the FASTA file lacks, older htslibs follow a URL in the header."""
        assert self._fasta is not None
        addresses = {x.get("SN"): x["UR"] for x in self.declared("@SQ") if "UR" in x}
        remote = {contig for contig, address in addresses.items() if _URL.match(address)}
        if remote - self._fasta.lengths.keys():
            self._require_contigs([x for x in self._contigs_with_reads() if x in remote])

    def _blame_fasta(self, error: InputError) -> None:
        """Raise a truer error, if a CRAM file may have failed only for its reference."""
        assert self._fasta is not None
        contigs = self._contigs_with_reads()
        self._require_contigs(contigs)
        for contig in contigs:
            self._check_sequence(contig)
        if not all("M5" in self._sequences.get(contig, ()) for contig in contigs):
            raise InputError(f"the FASTA file {self._fasta.name} is another reference, or {error}")


class _Undecodable(InputError):
    """htslib cannot read a file."""


def _is_index_fresh(path: Path) -> bool:
    """Copying may leave an index a little older than its file."""
    names = [name + end for name in (path.name, path.stem) for end in (".bai", ".csi", ".crai")]
    indexes = [index for index in map(path.with_name, names) if index.is_file()]
    return all(x.stat().st_mtime >= path.stat().st_mtime - _COPY_SECONDS for x in indexes)


def _check_cram_end(source: Source) -> None:
    """htslib only warns of a file that is cut between two containers."""
    if source.compressed or source.head[4:6] < b"\2\1":
        return
    with source.path.open("rb") as file:
        file.seek(max(0, source.path.stat().st_size - _CRAM_EOF_BYTES))
        if _CRAM_EOF not in file.read():
            raise InputError(f"{source.name} is cut short: it lacks the CRAM end-of-file container")
