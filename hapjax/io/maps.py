"""Genetic maps in the formats of PLINK, HapMap, Eagle, SHAPEIT, IMPUTE and Minimac4."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hapjax.core.errors import InputError
from hapjax.io.selection import listed
from hapjax.io.streams import PathLike, read_lines
from hapjax.panel.sites import contig_key

_GROUPED = re.compile(r"\d{1,3}([,.' \xa0\u202f])\d{3}(\1\d{3})*")
_CONTIG = re.compile(r"\d{1,3}|[A-Za-z_].*|\d+[A-Za-z]+")
_WHOLE = re.compile(r"^(\d+)[.,]0+$")
_OTHER_UNITS = re.compile(r"(?i)(?<![a-z])(?<!centi[ _-])morgan|\(m\)|(?<![a-z])[km]bp?(?![a-z])")
_SAMPLED_ROWS = 2000


class GeneticMap(NamedTuple):
    """Map points of one contig. Beyond its ends, the map goes on at its mean rate."""

    positions: np.ndarray
    centimorgans: np.ndarray

    def at(self, positions: np.ndarray) -> np.ndarray:
        (first, last), (low, high) = self.positions[[0, -1]], self.centimorgans[[0, -1]]
        beyond = positions - np.clip(positions, first, last)
        inside = np.interp(positions, self.positions, self.centimorgans)
        return inside + beyond * (high - low) / (last - first)


UNIFORM = GeneticMap(np.array([0.0, 1e6]), np.array([0.0, 1.0]))
"""1 cM/Mb."""


class _Columns(NamedTuple):
    contig: int | None
    position: int
    centimorgans: int


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return math.nan


def _base_pairs(cell: str) -> float:
    if not cell.isdigit() and _GROUPED.fullmatch(cell):
        cell = re.sub(r"\D", "", cell)
    value = _number(cell)
    return value if value >= 0 and value.is_integer() else math.nan


def _contig(cell: str) -> str:
    """A spreadsheet may write chromosome 20 as `20.0`."""
    return _WHOLE.sub(r"\1", cell)


def _splitter(line: str) -> Callable[[str], list[str]]:
    """How to split rows, judged by one of them."""
    line = line.strip()
    marks = [mark for mark in "\t;|" if line.count(mark) >= 2]
    if not marks and (len(line.split()) < 3 or re.search(r',\s|",|,"', line)):
        marks = [","]
    if not marks:
        return lambda row: row.replace('"', "").split()
    cell = re.compile(rf'\s*"([^"]*)"|([^{marks[0]}]+)')

    def split(row: str) -> list[str]:
        cells = row.split(marks[0]) if '"' not in row else [a or b for a, b in cell.findall(row)]
        return [text for part in cells if (text := part.strip())]

    return split


def _is_data(cells: list[str]) -> bool:
    numbers = sum(math.isfinite(_number(c)) or math.isfinite(_base_pairs(c)) for c in cells)
    return len(cells) >= 3 and numbers >= 2 and not cells[0].startswith("#")


def _by_header(header: list[str]) -> _Columns | None:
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
    return _Columns(find("chr|contig", "pos"), position, centimorgans)


def _by_content(rows: list[list[str]]) -> _Columns | None:
    columns = list(zip(*rows, strict=False))

    def reach(i: int) -> float:
        values = np.array([_base_pairs(cell) for cell in columns[i]])
        whole = np.isfinite(values)
        return values[whole].max() if whole.mean() > 0.5 else -1

    if len(columns) == 4:
        plink = reach(3) > 0 and (reach(3) >= reach(1) or reach(3) > 1000)
        return _Columns(0, 3, 2) if plink else _Columns(0, 1, 3) if reach(1) > 0 else None
    if len(columns) != 3:
        return None
    if reach(1) > reach(0):
        return _Columns(0, 1, 2)
    names = set(map(_contig, columns[1]))
    named = all(_CONTIG.fullmatch(name) and name != "0" for name in names) and not _has_rates(rows)
    return _Columns(1 if named else None, 0, 2) if reach(0) > 0 else None


def _has_rates(rows: list[list[str]]) -> bool:
    """Whether the middle of three columns is the cM/Mb that the other two imply."""
    bp, rates, cm = np.array([[_base_pairs(a), _number(b), _number(c)] for a, b, c in rows]).T
    with np.errstate(all="ignore"):
        return bool(np.allclose(np.diff(cm), rates[:-1] * np.diff(bp) / 1e6, rtol=0.01))


class MapFile:
    """A map of one contig or many. The format is detected from the header or from the columns."""

    def __init__(self, path: PathLike) -> None:
        self.name = str(path)
        lines = [
            (number, line)
            for number, line in enumerate(read_lines(path), 1)
            if line.strip(' \t,;|"\xa0')
        ]
        is_data = (_is_data(_splitter(line)(line)) for _, line in lines[:100])
        first = next((i for i, found in enumerate(is_data) if found), None)
        if first is None:
            raise InputError(f"{self.name} is not a genetic map: it has no rows of 3 or 4 columns")
        split = _splitter(lines[first][1])
        header = split(lines[first - 1][1].lstrip("# ")) if first else []
        numbers = sum(math.isfinite(_number(cell)) for cell in header)
        if numbers and len(header) <= numbers + 1 and not lines[first - 1][1].startswith("#"):
            raise InputError(f"{self.name}, line {lines[first - 1][0]}: a map row lacks a column")
        rows = [(n, split(line)) for n, line in lines[first:] if not line.startswith("#")]
        width = len(rows[0][1])
        rows = [row for row in rows if row[1] != header]
        if ragged := next((row for row in rows if len(row[1]) != width), None):
            raise InputError(
                f"{self.name}, line {ragged[0]}: {len(ragged[1])} columns, not {width}"
            )
        sample = [cells for _, cells in rows[:: 1 + len(rows) // _SAMPLED_ROWS]]
        columns = (_by_header(header) if len(header) == width else None) or _by_content(sample)
        if columns is None:
            raise InputError(
                f"{self.name}: cannot tell the position and cM columns; "
                "name them in a header row, such as 'chr pos cM'"
            )
        for name in (header[i] for i in columns[1:] if len(header) == width):
            if _OTHER_UNITS.search(name) and not re.search("(?i)rate|/|per", name):
                raise InputError(f"{self.name} has the column {name!r}; convert it to bp or cM")
        self._columns = columns
        self._rows: dict[str, list[tuple[int, list[str]]]] = {}
        for row in rows:
            contig = "" if columns.contig is None else row[1][columns.contig]
            self._rows.setdefault(contig, []).append(row)

    @property
    def names_contigs(self) -> bool:
        return self._columns.contig is not None

    def contig(self, name: str) -> GeneticMap:
        keys = {"", contig_key(name)}
        held = {c: contig_key(c if contig_key(c) in keys else _contig(c)) for c in self._rows}
        if keys.isdisjoint(held.values()) and keys & {"x", "23"}:
            keys |= {"x", "23"}
        rows = [row for c, found in self._rows.items() if held[c] in keys for row in found]
        if not rows:
            raise InputError(f"{self.name} has no contig {name}; it has {listed(self._rows)}")
        _, at_position, at_centimorgans = self._columns
        positions = np.array([_base_pairs(cells[at_position]) for _, cells in rows])
        centimorgans = np.array([_number(cells[at_centimorgans]) for _, cells in rows])
        if (bad := np.flatnonzero(~np.isfinite(positions + centimorgans))).size:
            line, cells = rows[bad[0]]
            raise InputError(
                f"{self.name}, line {line}: expected a whole position and a number of cM, "
                f"but found {cells[at_position]!r} and {cells[at_centimorgans]!r}"
            )
        order = np.argsort(positions, kind="stable")
        positions, centimorgans = positions[order], centimorgans[order]
        if (bad := np.flatnonzero(np.diff(centimorgans) < 0)).size:
            raise InputError(
                f"{self.name}, line {rows[order[bad[0] + 1]][0]}: cM decrease along contig {name}, "
                f"from {centimorgans[bad[0]]:g} to {centimorgans[bad[0] + 1]:g}; remove that row"
            )
        if positions[-1] == positions[0] or centimorgans[-1] == centimorgans[0]:
            raise InputError(
                f"{self.name} gives contig {name} no genetic length; leave out --map for 1 cM/Mb"
            )
        return GeneticMap(positions, centimorgans)
