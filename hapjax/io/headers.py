"""The lines of a VCF header."""

import re
from collections.abc import Iterable, Mapping, Sequence

from hapjax.core.version import VERSION
from hapjax.io import output
from hapjax.io.records import decode, encode

FILE_FORMAT = b"##fileformat=VCFv4.2"
SOURCE = f"##source=hapjax {VERSION}".encode()
UNDECLARED = "Not declared in the input"
EXTENT_FIELDS = {
    "END": ("1", "Integer", "Last position of the variant"),
    "SVLEN": (".", "Integer", "Length of each structural variant"),
}
PHASE_FIELDS = {
    "PS": ("1", "Integer", "Phase set: the position of its first site"),
    "PQ": ("1", "Integer", "Phred-scaled probability of the wrong phase, given the site before"),
}
_COLUMNS = "#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"
_LENGTH = re.compile(rb",\s*length=(\d{1,18})(?=[,>])")


def definition(kind: str, name: str, number: str, value_type: str, description: str) -> bytes:
    """An INFO or FORMAT line."""
    fields = f'ID={name},Number={number},Type={value_type},Description="{description}"'
    return encode(f"##{kind}=<{fields}>")


def contig_line(name: bytes) -> bytes:
    return b"##contig=<ID=%b>" % name


def filter_line(name: bytes) -> bytes:
    return b'##FILTER=<ID=%b,Description="%b">' % (name, encode(UNDECLARED))


def defined(line: bytes) -> tuple[bytes, bytes] | None:
    """The kind and ID that a header line declares."""
    kind, marker, rest = line[2:].partition(b"=<")
    ids = [field[3:] for field in rest.rstrip(b">").split(b",") if field.startswith(b"ID=")]
    return (kind, ids[0]) if marker and ids else None


def declared_contigs(lines: Iterable[bytes]) -> list[str]:
    declared = filter(None, map(defined, lines))
    return list(dict.fromkeys(decode(name) for kind, name in declared if kind == b"contig"))


def without_length(line: bytes) -> bytes:
    """A contig's line with no length; any other line as it is."""
    return _LENGTH.sub(b"", line) if line.startswith(b"##contig=") else line


def with_true_lengths(lines: Iterable[bytes], last_positions: Mapping[bytes, int]) -> list[bytes]:
    """Without the lengths that records reach past. PLINK takes its last site for the end."""

    def is_too_short(line: bytes) -> bool:
        length, declared = _LENGTH.search(line), defined(line)
        return bool(length and declared and int(length[1]) < last_positions.get(declared[1], 0))

    return [without_length(line) if is_too_short(line) else line for line in lines]


def header_text(lines: Sequence[bytes], samples: Sequence[str]) -> bytes:
    names = (name if name.isprintable() else _kept_bytes(name) for name in samples)
    return b"\n".join([*lines, encode("\t".join([*_COLUMNS, *names])), b""])


def _kept_bytes(name: str) -> str:
    """Without control characters. Bytes that are not UTF-8 stay as they came."""
    return "".join(output.printable(c) if c < " " else c for c in name)
