"""A table of samples and their groups, as people save it."""

import csv
import logging
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hapjax.core.errors import InputError
from hapjax.io.selection import find_samples, listed
from hapjax.io.streams import PathLike, read_lines

log = logging.getLogger("hapjax")

NO_GROUP = -1
_FEW_SAMPLES = 5
_BLANKS = "", ".", "-", "?", "n/a", "#n/a", "nan", "null"
_GROUP_HEADING = re.compile(r"(?i)group|pop|ancestry|panel|cluster")
_SAMPLE_HEADING = re.compile(r"(?i)sample|subject|individual|name|(^|[^a-z])[if]?id\b")


class Groups(NamedTuple):
    """The groups' names, in the order of the table, and the group number of each sample in one."""

    names: list[str]
    of_sample: dict[str, int]

    def of_haplotypes(self, samples: Sequence[str], ploidy: np.ndarray) -> np.ndarray:
        return np.repeat([self.of_sample.get(name, NO_GROUP) for name in samples], ploidy)


class _Table(NamedTuple):
    """Rows of equal length, and the column that has the most of the panel's samples.

    Attributes:
        found: For each row, the number of its sample in the panel, or None.
    """

    rows: list[list[str]]
    column: int
    found: list[int | None]

    @property
    def n_grouped(self) -> int:
        """The rows that have a sample of the panel, and something else."""
        pairs = zip(self.rows, self.found, strict=True)
        return sum(sample is not None and sum(map(bool, row)) > 1 for row, sample in pairs)


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    cells = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True), [])
    return [" ".join(cell.strip().strip("\"'\u200b").split()) for cell in cells]


def _split(lines: Sequence[str], delimiter: str, samples: Sequence[str]) -> _Table:
    rows = [cells for line in lines if any(cells := _cells(line, delimiter))] or [[""]]
    width = min(max(map(len, rows)), 100)
    rows = [(row + [""] * width)[:width] for row in rows]
    found = [find_samples(column, samples) for column in zip(*rows, strict=True)]
    best = max(range(width), key=lambda i: len(set(found[i]) - {None}))
    return _Table(rows, best, found[best])


def _n_titles(table: _Table) -> int:
    """The rows above the first sample, less any that may be samples which the panel lacks."""
    first = next(i for i, sample in enumerate(table.found) if sample is not None)
    for i in reversed(range(first)):
        row = table.rows[i]
        is_heading = _SAMPLE_HEADING.search(row[table.column]) or any(
            map(_GROUP_HEADING.match, row)
        )
        if sum(map(bool, row)) < 2 or (is_heading and not re.search(r"\d", row[table.column])):
            return i + 1
    return 0


def _group_column(path: PathLike, table: _Table, heading: Sequence[str]) -> int:
    """The first that is headed as a group's, or else the nearest that puts samples together."""
    rows = [row for row, sample in zip(table.rows, table.found, strict=True) if sample is not None]
    columns = list(zip(*rows, strict=True))
    order = [*range(table.column + 1, len(columns)), *reversed(range(table.column))]
    filled = [i for i in order if any(columns[i])]
    headed = [i for i in filled if heading and _GROUP_HEADING.search(heading[i])]
    choices = headed or [i for i in filled if 1 < len(set(columns[i])) < len(rows)] or filled
    if len(choices) > 1:
        log.warning(
            "%s has several columns that may be groups; using column %d, which has %s",
            path, choices[0] + 1, listed(dict.fromkeys(columns[choices[0]])),
        )  # fmt: skip
    return choices[0]


def _labels(path: PathLike, samples: Sequence[str]) -> dict[str, str]:
    """The group of each of the panel's samples that has one, as the table first spells it."""
    lines = read_lines(path)
    table = max((_split(lines, x, samples) for x in "\t,;| "), key=lambda x: x.n_grouped)
    if not table.n_grouped:
        raise InputError(
            f"{path} gives no group for any of the panel's samples, which are {listed(samples)}; "
            "each row must have a sample and its group"
        )
    start = _n_titles(table)
    column = _group_column(path, table, table.rows[start - 1] if start else ())
    labels: dict[str, str] = {}
    spellings: dict[str, str] = {}
    unknown = []
    for row, sample in zip(table.rows[start:], table.found[start:], strict=True):
        name, label = row[table.column], row[column]
        if label.casefold() in _BLANKS or (sample is None and row[0].startswith("#")):
            continue
        if sample is None:
            unknown.append(name)
            continue
        label = spellings.setdefault(unicodedata.normalize("NFKC", label).casefold(), label)
        if (first := labels.setdefault(samples[sample], label)) != label:
            raise InputError(f"{path} puts {name} in both {first} and {label}; give it one group")
    if unknown:
        log.warning("%s: %d samples are not in the panel: %s", path, len(unknown), listed(unknown))
    return labels


def read_groups(path: PathLike, samples: Sequence[str]) -> Groups:
    """The groups of a panel's samples. It says who is left out, and which groups are tiny."""
    labels = _labels(path, samples)
    names = list(dict.fromkeys(labels.values()))
    if len(names) < 2:
        raise InputError(f"{path} must put the panel's samples in two groups or more, not {names}")
    groups = Groups(names, {sample: names.index(label) for sample, label in labels.items()})
    if left_out := [name for name in samples if name not in labels]:
        log.warning(
            "%d panel samples have no group, and are left out: %s", len(left_out), listed(left_out)
        )
    sizes = dict(zip(names, np.bincount(list(groups.of_sample.values())), strict=True))
    log.info("Groups: %s", listed((f"{name} ({size})" for name, size in sizes.items()), 30))
    if tiny := [f"{name} ({size})" for name, size in sizes.items() if size < _FEW_SAMPLES]:
        log.warning("groups of under %d samples give poor results: %s", _FEW_SAMPLES, listed(tiny))
    if "NA" in names:
        log.warning("%s: NA is taken for the name of a group; leave a cell empty for none", path)
    return groups
