"""Join the alignments of one molecule, such as mates and the parts of a split read, as one read."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
from pysam import AlignedSegment

from hapjax.io.allele_calls import AlleleCalls

_LONGEST_JOIN = 100_000

_Starts = tuple[int | None, int | None]
"""Where a template's first and last segments have their primary alignments, if that is stated."""


class Alignment(NamedTuple):
    """A record of one of several files, with its number there, its contig and its read group."""

    file: int
    number: int
    contig: str | None
    group: str | None
    record: AlignedSegment


class _Template(NamedTuple):
    """What the alignments of one molecule have in common."""

    file: int
    group: str | None
    name: str
    is_paired: bool


@dataclasses.dataclass(slots=True)
class _Molecule:
    """`ends` has, for each read that it was cut into, the end of its latest alignment."""

    starts: _Starts
    ends: dict[int, int]

    def read_near(self, position: int) -> int | None:
        near = (read for read, end in self.ends.items() if abs(position - end) <= _LONGEST_JOIN)
        return max(near, default=None)


def _template(alignment: Alignment) -> _Template | None:
    """Names may repeat, so they join only alignments that say that they have a partner."""
    record = alignment.record
    has_partner = record.is_paired or record.is_supplementary or record.has_tag("SA")
    if not has_partner or record.query_name in (None, "*"):
        return None
    return _Template(alignment.file, alignment.group, record.query_name or "", record.is_paired)


def _primary_start(record: AlignedSegment) -> int | None:
    """A supplementary alignment names its primary one first in SA."""
    if not record.is_supplementary:
        return record.reference_start
    others = str(record.get_tag("SA")) if record.has_tag("SA") else ""
    found = re.match(r"[^,]*,(\d{1,18}),", others)
    return int(found[1]) - 1 if found else None


def _starts(record: AlignedSegment) -> _Starts:
    if not record.is_paired:
        return None, None
    own, mate = _primary_start(record), record.next_reference_start
    is_placed = mate >= 0 and record.next_reference_id >= 0
    if record.is_read1 != record.is_read2:
        starts = own, mate if is_placed else None
        return starts if record.is_read1 else starts[::-1]
    # Nothing says which segment this is.
    return (min(own, mate), max(own, mate)) if is_placed and own is not None else (None, None)


def _stated(starts: _Starts) -> frozenset[int | None] | None:
    return None if None in starts else frozenset(starts)


class SampleReads:
    """The calls of one sample on one contig. Alignments of one molecule share a read."""

    def __init__(self) -> None:
        self.n_reads = 0
        self._read_of: dict[tuple[int, int], int] = {}
        self._placed: dict[tuple[_Template, frozenset[int | None] | None], _Molecule] = {}
        self._latest: dict[_Template, _Molecule] = {}
        self._calls: list[tuple[np.ndarray, ...]] = []

    def _find(self, template: _Template, starts: _Starts) -> _Molecule | None:
        """Pairs of one name are told apart by their positions, as far as PNEXT gives them."""
        if molecule := self._placed.get((template, _stated(starts))):
            return molecule
        if (molecule := self._latest.get(template)) is None:
            return None
        pairs = zip(starts, molecule.starts, strict=True)
        return molecule if all(None in pair or pair[0] == pair[1] for pair in pairs) else None

    def _molecule(self, template: _Template, starts: _Starts) -> _Molecule:
        """That of an earlier alignment, or else a new one."""
        molecule = self._find(template, starts) or _Molecule(starts, {})
        first, last = (a if b is None else b for a, b in zip(starts, molecule.starts, strict=True))
        molecule.starts = first, last
        self._latest[template] = molecule
        if stated := _stated(molecule.starts):
            self._placed[template, stated] = molecule
        return molecule

    def add(self, alignment: Alignment, calls: AlleleCalls) -> None:
        record, read = alignment.record, self.n_reads
        if template := _template(alignment):
            molecule = self._molecule(template, _starts(record))
            if (earlier := molecule.read_near(record.reference_start)) is not None:
                read = earlier
            molecule.ends[read] = record.reference_end or 0
        self.n_reads = max(self.n_reads, read + 1)
        self._read_of[alignment.file, alignment.number] = read
        self._calls.append((np.full(len(calls.sites), read), *calls))

    def read_of(self, alignment: Alignment) -> int | None:
        """The read of an alignment, even of one with no call of its own."""
        if (read := self._read_of.get((alignment.file, alignment.number))) is not None:
            return read
        template, record = _template(alignment), alignment.record
        molecule = template and self._find(template, _starts(record))
        return molecule.read_near(record.reference_start) if molecule else None

    def columns(self) -> list[np.ndarray]:
        """Read, site, allele and Phred score."""
        return [
            np.concatenate([np.zeros(0, int), *(row[i] for row in self._calls)]) for i in range(4)
        ]
