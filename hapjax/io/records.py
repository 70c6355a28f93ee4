"""One record of a variant file, before its calls are parsed, and what every reader offers."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

from hapjax.core.errors import InputError
from hapjax.panel.sites import MAX_POSITION, Extent, Region

if TYPE_CHECKING:
    from cyvcf2 import Variant

MAX_LINE_BYTES = 1 << 28
MAX_SAMPLES = 5_000_000
_INTEGER = re.compile(r"[-+]?\d{1,10}", re.ASCII)


def decode(text: bytes) -> str:
    return text.decode("utf-8", "surrogateescape")


def encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def integer(text: str) -> int | None:
    """A VCF Integer; None if the text is missing, or is anything else."""
    return int(text) if _INTEGER.fullmatch(text) and abs(int(text)) <= MAX_POSITION else None


class Record(NamedTuple):
    """One record. `body` is its nine fixed columns and its calls, or else a cyvcf2 variant."""

    contig: str
    position: int
    id: str
    alleles: tuple[str, ...]
    body: "list[bytes] | Variant"

    @property
    def columns(self) -> list[bytes]:
        if isinstance(self.body, list):
            return self.body
        try:
            line = encode(str(self.body))
        except UnicodeDecodeError as error:
            line = error.object  # cyvcf2 takes only UTF-8, but here are the bytes as they came.
        return line.rstrip(b"\n").split(b"\t", 9)

    @property
    def has_genotypes(self) -> bool:
        if isinstance(self.body, list):
            return b"GT" in self.body[8].split(b":")
        return "GT" in self.body.FORMAT

    @property
    def has_phase_sets(self) -> bool:
        """Whether FORMAT may have PS or PSL."""
        if isinstance(self.body, list):
            return b"PS" in self.body[8]
        return not {"PS", "PSL"}.isdisjoint(self.body.FORMAT)

    @property
    def assessment(self) -> tuple[str, str]:
        """QUAL and FILTER."""
        if isinstance(self.body, list):
            return decode(self.body[5]) or ".", decode(self.body[6]) or "."
        quality = "." if self.body.QUAL is None else f"{self.body.QUAL:g}"
        return quality, ";".join(self.body.FILTERS) or "."

    @property
    def extent(self) -> Extent | None:
        """END and SVLEN, if the record has either and its alleles do not spell out its reach."""
        alts = self.alleles[1:]
        if alts and "<" not in "".join(alts):
            return None
        lengths = [*map(integer, self._info("SVLEN").split(",")), *[None] * len(alts)]
        extent = Extent(integer(self._info("END")), tuple(lengths[: len(alts)]))
        return extent if extent.info() else None

    def _info(self, key: str) -> str:
        if isinstance(self.body, list):
            entries = (entry.partition("=") for entry in decode(self.body[7]).split(";"))
            return next((value for name, _, value in entries if name == key), ".")
        values = self.body.INFO.get(key)
        return ",".join(map(str, values)) if isinstance(values, tuple) else str(values)


class RecordReader(Protocol):
    """A variant file in one format. `header` has its `##` lines."""

    header: list[bytes]
    samples: list[str]

    def contigs(self) -> list[str]:
        """The names of its contigs. Some may have no records."""

    def records(self, regions: Sequence[Region] | None) -> Iterator[Record]:
        """All records for None; else at least those in regions that bear its own contig names."""


def check_position(file: str, contig: str, position: int) -> None:
    if not 0 <= position <= MAX_POSITION:
        fault = "is negative" if position < 0 else f"is past {MAX_POSITION:,}"
        raise InputError(f"{file}: {contig}:{position} {fault}")


def check_sample_count(file: str, count: int) -> None:
    if count > MAX_SAMPLES:
        raise InputError(f"{file} has more than {MAX_SAMPLES:,} samples")


def fresh_index(path: Path) -> str | None:
    """A tabix or CSI index that is no older than its file."""
    for suffix in (".tbi", ".csi"):
        index = path.with_name(path.name + suffix)
        if index.is_file() and index.stat().st_mtime >= path.stat().st_mtime:
            return str(index.absolute())
    return None
