"""Genetic maps in the formats of PLINK, HapMap, Eagle, SHAPEIT, IMPUTE and Minimac4."""

import operator
from typing import NamedTuple

import numpy as np

from hapjax.core.errors import InputError
from hapjax.io import map_layouts
from hapjax.io.map_layouts import MapColumns
from hapjax.io.selection import listed
from hapjax.io.streams import PathLike, Source, require_memory
from hapjax.panel.sites import contig_key, find_contig

_POINT = np.dtype([("contig", "i4"), ("line", "i4"), ("position", "f8"), ("centimorgans", "f8")])
_BYTES_A_POINT, _BYTES_A_CONTIG = 4 * _POINT.itemsize, 600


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


def _positions(cells: tuple[str, ...]) -> np.ndarray:
    if "".join(cells).isdecimal():
        return np.fromiter(map(float, cells), float, len(cells))
    return np.array([map_layouts.base_pairs(cell) for cell in cells])


def _centimorgans(cells: tuple[str, ...]) -> np.ndarray:
    try:
        return np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return np.array([map_layouts.number(cell) for cell in cells])


class MapFile:
    """A map of one contig or many. The format is detected from the header or from the columns.

    A fault in one contig's rows is an error only if that contig is asked for.
    """

    def __init__(self, path: PathLike) -> None:
        self._contigs: dict[str, int] = {}
        self._faults: dict[int, str] = {}
        blocks, n_points = [], 0
        with Source(path) as source:
            self.name = source.name
            layout = map_layouts.find_layout(source)
            columns = map_layouts.find_columns(source, layout)
            for lines, rows in layout.rows(source):
                blocks.append(self._parsed(lines, rows, columns))
                n_points += len(rows)
                needed = n_points * _BYTES_A_POINT + len(self._contigs) * _BYTES_A_CONTIG
                require_memory(self.name, needed)
        self._points = np.concatenate([np.zeros(0, _POINT), *blocks])
        self.names_contigs = columns.contig is not None

    def _parsed(self, lines: list[int], rows: list[list[str]], columns: MapColumns) -> np.ndarray:
        cells = {i: tuple(map(operator.itemgetter(i), rows)) for i in columns if i is not None}
        labels = ("",) * len(rows) if columns.contig is None else cells[columns.contig]
        numbers = {
            label: self._contigs.setdefault(map_layouts.contig_name(label), len(self._contigs))
            for label in dict.fromkeys(labels)
        }
        points = np.empty(len(rows), _POINT)
        points["contig"], points["line"] = [numbers[label] for label in labels], lines
        points["position"] = _positions(cells[columns.position])
        points["centimorgans"] = _centimorgans(cells[columns.centimorgans])
        is_sound = np.isfinite(points["position"]) & np.isfinite(points["centimorgans"])
        for i in np.flatnonzero(~is_sound):
            position, centimorgans = rows[i][columns.position], rows[i][columns.centimorgans]
            self._faults.setdefault(
                numbers[labels[i]],
                f"line {lines[i]}: expected a whole position and a number of cM, "
                f"but found {position[:40]!r} and {centimorgans[:40]!r}",
            )
        return points

    def _numbers(self, contig: str) -> list[int]:
        if not self.names_contigs:
            return [0]
        contig = map_layouts.contig_name(contig)
        if (found := find_contig(contig, self._contigs)) is None:
            return []
        # PLINK's 23 is a human's X. In a map that counts further, it is an autosome.
        if contig_key(found) != contig_key(contig) and "27" in map(contig_key, self._contigs):
            return []
        # A hand-made map may spell one name in several cases.
        return [number for name, number in self._contigs.items() if name.lower() == found.lower()]

    def contig(self, name: str) -> GeneticMap:
        if not (numbers := self._numbers(name)):
            raise InputError(f"{self.name} has no contig {name}; it has {listed(self._contigs)}")
        if faults := [self._faults[number] for number in numbers if number in self._faults]:
            raise InputError(f"{self.name}, {faults[0]}")
        points = self._points[np.isin(self._points["contig"], numbers)]
        points = points[np.argsort(points["position"], kind="stable")]
        positions, centimorgans = points["position"].copy(), points["centimorgans"].copy()
        if (falls := np.flatnonzero(np.diff(centimorgans) < 0)).size:
            before, after = points[falls[0]], points[falls[0] + 1]
            raise InputError(
                f"{self.name}, line {after['line']}: cM decrease along contig {name}, "
                f"from {before['centimorgans']:g} to {after['centimorgans']:g}; remove that row"
            )
        if positions[-1] == positions[0] or centimorgans[-1] == centimorgans[0]:
            raise InputError(
                f"{self.name} gives contig {name} no genetic length; leave out --map for 1 cM/Mb"
            )
        return GeneticMap(positions, centimorgans)
