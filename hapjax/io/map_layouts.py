"""Tell how a genetic map's text is laid out: what parts its columns, and which is which."""

import functools
import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hapjax.core.errors import InputError
from hapjax.io.streams import Source, line_blocks

_GROUPED = re.compile(r"\d{1,3}([,.' \xa0\u202f])\d{3}(\1\d{3})*")
_CONTIG = re.compile(r"\d{1,3}|[A-Za-z_].*|\d+[A-Za-z]+")
_WHOLE = re.compile(r"^(\d+)[.,]0+$")
_OTHER_UNITS = re.compile(r"(?i)(?<![a-z])(?<!centi[ _-])morgan|\(m\)|(?<![a-z])[km]bp?(?![a-z])")
_BLANK = ' \t,;|"\xa0'
_LONGEST_LINE, _MOST_TITLES, _SAMPLED_ROWS = 1 << 16, 100, 2000


class MapColumns(NamedTuple):
    contig: int | None
    position: int
    centimorgans: int


class MapLayout(NamedTuple):
    """The number of the first line of data, and how the lines from there on are split."""

    first_line: int
    separator: str | None
    header: list[str]
    width: int

    def rows(self, source: Source) -> Iterator[tuple[list[int], list[list[str]]]]:
        """The line numbers and cells of the data, a block of rows at a time."""
        start = 1
        for lines in line_blocks(source, _LONGEST_LINE):
            rows, first = self._split(lines), max(self.first_line - start, 0)
            if self._are_all_data(lines[first:], rows[first:]):
                yield list(range(start + first, start + len(lines))), rows[first:]
            elif kept := self._data(source, start, lines, rows):
                yield [start + i for i in kept], [rows[i] for i in kept]
            start += len(lines)

    def _are_all_data(self, lines: list[str], rows: list[list[str]]) -> bool:
        """A quick test, which most blocks of most maps pass."""
        text = "".join(lines)
        is_plain = text.isascii() and not any(mark in text for mark in '#,;|"')
        return is_plain and set(map(len, rows)) == {self.width} and self.header not in rows

    def _data(
        self, source: Source, start: int, lines: list[str], rows: list[list[str]]
    ) -> list[int]:
        """Which lines of a block, whose first has the number `start`, hold data."""
        kept = [
            i
            for i in range(max(self.first_line - start, 0), len(lines))
            if lines[i].strip(_BLANK) and lines[i][0] != "#" and rows[i] != self.header
        ]
        for i in (i for i in kept if len(rows[i]) != self.width):
            raise InputError(
                f"{source.name}, line {start + i}: {len(rows[i])} columns, not {self.width}"
            )
        return kept

    def _split(self, lines: list[str]) -> list[list[str]]:
        text = "".join(lines)
        is_plain = text.isascii() and '"' not in text
        if is_plain and (self.separator is None or (self.separator == "\t" and " " not in text)):
            return list(map(str.split, lines))  # The same cells, several times as fast.
        return [_cells(line, self.separator) for line in lines]


def number(cell: str) -> float:
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return math.nan


def base_pairs(cell: str) -> float:
    if cell.isdecimal() and len(cell) < 16:
        return float(cell)
    if not cell.isdigit() and _GROUPED.fullmatch(cell):
        cell = re.sub(r"\D", "", cell)
    value = number(cell)
    return value if value >= 0 and value.is_integer() else math.nan


def contig_name(cell: str) -> str:
    """A spreadsheet may write chromosome 20 as `20.0`."""
    return _WHOLE.sub(r"\1", cell)


def _separator(line: str) -> str | None:
    """What parts the columns, judged by one row. None is white space."""
    line = line.strip()
    marks = [mark for mark in "\t;|" if line.count(mark) >= 2]
    if marks:
        return marks[0]
    return "," if len(line.split()) < 3 or re.search(r',\s|",|,"', line) else None


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return line.replace('"', "").split()
    if '"' in line:
        cells = [a or b for a, b in re.findall(rf'\s*"([^"]*)"|([^{separator}]+)', line)]
    else:
        cells = line.split(separator)
    return [text for cell in cells if (text := cell.strip())]


def _is_data(cells: list[str]) -> bool:
    numbers = sum(math.isfinite(number(c)) or math.isfinite(base_pairs(c)) for c in cells)
    return len(cells) >= 3 and numbers >= 2 and not cells[0].startswith("#")


def _by_header(header: list[str]) -> MapColumns | None:
    def find(pattern: str, unless: str) -> int | None:
        found = [
            i
            for i, name in enumerate(header)
            if re.search(pattern, name, re.I) and not re.search(unless, name, re.I)
        ]
        return found[0] if len(found) == 1 else None

    position = find("pos|bp|base", "cm|genetic|morgan")
    centimorgans = find("cm|map|centimorgan|genetic", "rate|/|per")
    if position is None or centimorgans is None:
        return None
    return MapColumns(find("chr|contig", "pos"), position, centimorgans)


def _by_content(rows: list[list[str]]) -> MapColumns | None:
    columns = list(zip(*rows, strict=False))

    @functools.cache
    def reach(i: int) -> float:
        values = np.array(list(map(functools.cache(base_pairs), columns[i])))
        whole = np.isfinite(values)
        return values[whole].max() if whole.mean() > 0.5 else -1

    if len(columns) == 4:
        plink = reach(3) > 0 and (reach(3) >= reach(1) or reach(3) > 1000)
        return MapColumns(0, 3, 2) if plink else MapColumns(0, 1, 3) if reach(1) > 0 else None
    if len(columns) != 3:
        return None
    if reach(1) > reach(0):
        return MapColumns(0, 1, 2)
    names = set(map(contig_name, columns[1]))
    named = all(_CONTIG.fullmatch(name) and name != "0" for name in names) and not _has_rates(rows)
    return MapColumns(1 if named else None, 0, 2) if reach(0) > 0 else None


def _has_rates(rows: list[list[str]]) -> bool:
    """Whether the middle of three columns is the cM/Mb that the other two imply."""
    bp, rates, cm = np.array([[base_pairs(a), number(b), number(c)] for a, b, c in rows]).T
    with np.errstate(all="ignore"):
        return bool(np.allclose(np.diff(cm), rates[:-1] * np.diff(bp) / 1e6, rtol=0.01))


def _filled_lines(source: Source) -> Iterator[tuple[int, str]]:
    lines = itertools.chain.from_iterable(line_blocks(source, _LONGEST_LINE))
    return ((i, line) for i, line in enumerate(lines, 1) if line.strip(_BLANK))


def find_layout(source: Source) -> MapLayout:
    """From the first row that looks like data, and the line before it."""
    before = ""
    line_before = 0
    for line_number, line in itertools.islice(_filled_lines(source), _MOST_TITLES):
        separator = _separator(line)
        if _is_data(cells := _cells(line, separator)):
            header = _cells(before.lstrip("# "), separator)
            n_numbers = sum(math.isfinite(number(cell)) for cell in header)
            if n_numbers and len(header) <= n_numbers + 1 and not before.startswith("#"):
                raise InputError(f"{source.name}, line {line_before}: a map row lacks a column")
            return MapLayout(line_number, separator, header, len(cells))
        line_before, before = line_number, line
    raise InputError(f"{source.name} is not a genetic map: it has no rows of 3 or 4 columns")


def _sampled_rows(source: Source, layout: MapLayout) -> list[list[str]]:
    """Rows at even steps through the whole file. Ragged ones are refused when all are read."""
    sample: list[str] = []
    step, n_lines = 1, 0
    for lines in line_blocks(source, _LONGEST_LINE):
        titles = max(layout.first_line - 1 - n_lines, 0)
        sample += lines[titles::step]
        n_lines += len(lines)
        while len(sample) > 2 * _SAMPLED_ROWS:
            sample, step = sample[::2], 2 * step
    rows = (_cells(line, layout.separator) for line in sample if not line.startswith("#"))
    return [row for row in rows if len(row) == layout.width and row != layout.header]


def find_columns(source: Source, layout: MapLayout) -> MapColumns:
    """By the header's names, or else by what the columns hold."""
    header = layout.header if len(layout.header) == layout.width else []
    columns = _by_header(header) or _by_content(_sampled_rows(source, layout))
    if columns is None:
        raise InputError(
            f"{source.name}: cannot tell the position and cM columns; "
            "name them in a header row, such as 'chr pos cM'"
        )
    if header and re.search(r"(?i)rate|cm\s*(/|per)", name := header[columns.centimorgans]):
        raise InputError(f"{source.name} has the rates {name!r}, but no column of cM; add one")
    for name in (header[i] for i in columns[1:] if header):
        if _OTHER_UNITS.search(name) and not re.search("(?i)rate|/|per", name):
            raise InputError(f"{source.name} has the column {name!r}; convert it to bp or cM")
    return columns
