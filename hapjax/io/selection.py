"""Regions, sample lists and sizes, as people type them."""

import collections
import logging
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from hapjax.core.errors import InputError
from hapjax.io.streams import PathLike, read_lines
from hapjax.panel.sites import MAX_POSITION, Region, contig_key

log = logging.getLogger("hapjax")


class SampleLists(tuple[PathLike | Sequence[str], ...]):
    """Several lists of samples, or files of them, that together name the samples wanted."""

    __slots__ = ()


Samples = PathLike | Sequence[str] | SampleLists | None
Regions = str | Region | Sequence[str | Region] | None

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
_DASH = re.compile(r"\.\.|[-‐‑‒–—−]")
_HEADING = re.compile(r"(?i)sample|subject|individual|name|list|keep|^(i|f)?id(s|_?\d)?$|^sep=")
_NUMBERED = re.compile(r"(?i)(?!id_?\d$)\S*\d\S*")


def listed(names: Iterable[str], most: int = 5) -> str:
    """A few names for a message."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _position(text: str) -> int | None:
    text = re.sub(r"[\s_'’]", "", text).lower().removesuffix("bp")
    if re.fullmatch(r"\d{1,3}(,\d{3})+|\d{1,3}(\.\d{3}){2,}|\d{1,3}(,\d\d)+,\d{3}|\d{1,18}", text):
        return int(re.sub(r"[.,]", "", text))
    # 1,500kb could be read two ways, and so could a bare 1.500.
    scaled = re.fullmatch(r"(\d{1,9}(?:\.\d+|,\d{1,2})?)(?:([kmg])b?|e\+?0?(\d))", text)
    if scaled is None:
        return None
    unit = _UNITS[scaled[2]] if scaled[2] else 10 ** int(scaled[3])
    return round(float(scaled[1].replace(",", ".")) * unit)


def _span(text: str) -> tuple[int, int] | None:
    """The first and last positions of `100-200`, `100-`, `-200` or `100`; None if it is no span."""
    parts = [part.strip() for part in _DASH.split(text)]
    start = _position(parts[0]) if parts[0] else 0
    end = _position(parts[-1]) if parts[-1] else MAX_POSITION
    if len(parts) > 2 or start is None or end is None:
        return None
    return start, min(end, MAX_POSITION)


def _contig_and_span(text: str, contigs: Iterable[str]) -> tuple[str, str]:
    """Split a region's text as in appendix A of the SAM specification."""
    if braced := re.fullmatch(r"\{(.+)\}(?::(.*))?", text):
        return braced[1], braced[2] or ""
    if ":" not in text:
        return text, ""
    contig, span = text.rsplit(":", 1)
    known = set(map(contig_key, contigs))
    if contig_key(text) not in known:
        return contig, span
    if contig_key(contig) in known and _span(span):
        raise InputError(
            f"the region {text!r} is both a contig and a part of the contig {contig}; "
            f"write {{{text}}} or {{{contig}}}:{span}"
        )
    return text, ""


def parse_region(text: str | Region | None, contigs: Iterable[str] | None = None) -> Region | None:
    """`20`, `chr20:1,000,000-2,000,000`, `20:1.5Mb-` or `20:1234`: 1-based and inclusive.

    Text that is the whole name of one of `contigs` means that contig, even if it holds a colon.
    Braces mark a name beyond doubt, as in `{HLA-A*01:01}:100-200`.
    """
    if text is None or isinstance(text, Region):
        return text
    contig, span_text = _contig_and_span(text.strip().strip("\"'\ufeff"), contigs or ())
    span = _span(span_text)
    if not contig.strip() or span is None:
        raise InputError(f"cannot read the region {text!r}; write it as chr20:1,000,000-2,000,000")
    start, end = span
    if start > end:
        raise InputError(f"the region {text!r} ends before it starts")
    return Region(contig.strip(), start, end)


def parse_regions(texts: Regions, contigs: Iterable[str] | None = None) -> tuple[Region, ...]:
    """Regions that neither overlap nor touch; none at all means the whole of a file.

    They are sorted by contig, in the order of `contigs` and then as typed, and by position.
    """
    if texts is None:
        return ()
    contigs = list(contigs or ())
    each = [texts] if isinstance(texts, str | Region) else texts
    regions = [region for text in each if (region := parse_region(text, contigs))]
    keys = map(contig_key, [*contigs, *(region.contig for region in regions)])
    rank = {key: i for i, key in enumerate(dict.fromkeys(keys))}
    merged: list[Region] = []
    for region in sorted(regions, key=lambda r: (rank[contig_key(r.contig)], r.start)):
        if merged and merged[-1].on(region.contig) and region.start <= merged[-1].end + 1:
            merged[-1] = merged[-1]._replace(end=max(merged[-1].end, region.end))
        else:
            merged.append(region)
    return tuple(merged)


def parse_memory(text: str) -> int:
    """Bytes, from `2G`, `1.5 GiB` or `800MB`. Units are powers of 1,024; the default is G."""
    match = re.fullmatch(
        r"(\d{1,15}(?:\.\d+|,\d\d?)?)\s*(?:([kmgt])i?b?|(b))?", text.strip().lower()
    )
    size = 0.0
    if match:
        size = float(match[1].replace(",", ".")) * 1024 ** "bkmgt".index(
            match[2] or match[3] or "g"
        )
    if not 1 <= size < 2**60:
        raise InputError(f"cannot read the memory size {text!r}; write it as 4G or 800M")
    return int(size)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFD", name).casefold()


class _Names:
    """Finds a sample by its name, or by that name in another letter case if only one has it."""

    def __init__(self, available: Sequence[str]) -> None:
        self.exact = {name: i for i, name in enumerate(available)}
        folded = collections.Counter(map(_folded, available))
        self.folded = {_folded(n): i for n, i in self.exact.items() if folded[_folded(n)] == 1}

    def find(self, name: str) -> int | None:
        return self.exact.get(name, self.folded.get(_folded(name)))


def _cells(line: str, names: _Names) -> list[str]:
    def trimmed(cell: str) -> str:
        return cell.strip().strip("\"'\u200b").strip()

    if names.find(trimmed(line)) is not None:
        return [trimmed(line)]
    cells = [trimmed(cell) for cell in re.split(r"[\t,;|]", line)]
    if len(cells) == 1 and any(names.find(trimmed(word)) is not None for word in line.split()):
        cells = [trimmed(word) for word in line.split()]
    return cells if any(cells) else []


def _names_in_file(path: PathLike, names: _Names) -> list[str]:
    rows = [cells for line in read_lines(path) if (cells := _cells(line, names))]
    rows = [row for row in rows if not row[0].startswith("#") or names.find(row[0]) is not None]
    known: dict[int, set[int]] = collections.defaultdict(set)
    for row in rows:
        for i, cell in enumerate(row):
            if (sample := names.find(cell)) is not None:
                known[i].add(sample)
    column = min(known, key=lambda i: (-len(known[i]), i), default=0)
    rows = _without_titles(path, rows, column, names)
    if len(rows) == 1 and len(known) > 1:
        return [cell for cell in rows[0] if cell]
    for other in (i for i in known if not known[i] <= known[column]):
        if all(names.find(row[other]) is not None for row in rows if any(row[other : other + 1])):
            raise InputError(
                f"{path} has different samples in columns {column + 1} and {other + 1}; "
                "give one name a row"
            )
    return [row[column] if column < len(row) and row[column] else " ".join(row) for row in rows]


def _without_titles(
    path: PathLike, rows: list[list[str]], column: int, names: _Names
) -> list[list[str]]:
    """Titles and headings go. A first row that may be a misspelt sample stays, to be refused."""
    has_heading = False
    for number, row in enumerate(rows):
        words = row[0].split()
        cells = words if len(row) == 1 and len(words) == len(rows[-1]) else row
        if any(names.find(cell) is not None for cell in row) or any(
            map(_NUMBERED.fullmatch, cells[column : column + 1])
        ):
            return rows[number:]
        if any(map(_HEADING.search, row)):
            has_heading = True
        elif has_heading or not any(len(cell.split()) > 1 for cell in row):
            return rows[number:]
        log.warning("%s: skipped the title row %r", path, " ".join(row).strip())
    return []


def choose_samples(wanted: Samples, available: Sequence[str], where: str) -> np.ndarray:
    """The columns of the wanted samples, in the file's order.

    `wanted` is None for all, a sequence of names, a comma-separated list, a file of names, or
    `SampleLists` of any of these.
    """
    if wanted is None:
        return np.arange(len(available))
    if isinstance(wanted, SampleLists) and wanted:
        return np.unique(np.concatenate([choose_samples(x, available, where) for x in wanted]))
    names = _Names(available)
    if isinstance(wanted, str) and (names.find(wanted) is not None or not _is_file(wanted)):
        requested = [cell for cell in _cells(wanted, names) if cell]
    elif isinstance(wanted, str | os.PathLike):
        requested = _names_in_file(wanted, names)
    else:
        requested = [str(name) for name in wanted]
    if not requested:
        raise InputError(f"the sample list {wanted} names no samples")
    if unknown := [repr(name) for name in requested if names.find(name) is None]:
        no_file = isinstance(wanted, str) and len(requested) == 1 and not _is_file(wanted)
        raise InputError(
            f"{where} has no sample {listed(unknown)}"
            f"{', and no file has that name' if no_file else ''}; "
            f"its samples are {listed(available)}"
        )
    return np.unique(np.array([names.find(name) for name in requested], int))


def find_samples(wanted: Sequence[str], available: Sequence[str]) -> list[int | None]:
    """The column of each name, found as `choose_samples` finds it."""
    return list(map(_Names(available).find, wanted))


def sample_files(wanted: Samples) -> list[PathLike]:
    """The files that a choice of samples reads."""
    lists = wanted if isinstance(wanted, SampleLists) else [wanted]
    return [x for x in lists if isinstance(x, str | os.PathLike) and _is_file(os.fspath(x))]


def _is_file(text: str) -> bool:
    try:
        return text == "-" or (bool(text) and Path(text).exists())
    except (OSError, ValueError):
        return False
