"""Write a variant file's own records again, with new phase and all else that is still true."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hapjax.io import dependent_fields, genotypes, headers
from hapjax.io.records import Record, decode, integer

MAX_PQ = 60
_OWN_FIELDS = b"PS", b"PQ"


class Edit(NamedTuple):
    """A sample's new GT, and its PS and PQ, each `.` for none. GT keeps every observed allele."""

    column: int
    genotype: bytes
    phase_set: bytes = b"."
    quality: bytes = b"."


EditFields = tuple[int, bytes, bytes, bytes]
"""An `Edit`, or a plain tuple, which is several times as fast to make."""


def phred(probability_right: np.ndarray) -> np.ndarray:
    wrong = np.clip(1 - probability_right.astype(float), 10 ** (-MAX_PQ / 10), 1)
    return np.round(-10 * np.log10(wrong)).astype(int)


class _Layout:
    """Where an edit's values go among some FORMAT keys, and which older values it displaces."""

    def __init__(self, keys: Sequence[bytes], adds: Sequence[bytes], ordered: set[bytes]) -> None:
        self.keys = [*keys, *(key for key in adds if key not in keys)]
        self._n_old, self._genotype = len(keys), keys.index(b"GT")
        self._set, self._quality = (self._places({key}) for key in _OWN_FIELDS)
        self._of_phase = self._places(dependent_fields.OTHER_PHASINGS)
        self._of_order = self._places(ordered)
        self._of_call = self._places(dependent_fields.OF_THE_CALL)
        # A record that has only GT repeats a few cells, and so do their edits.
        self.edited = functools.lru_cache(4096)(self._edited) if len(keys) == 1 else self._edited

    def _places(self, wanted: set[bytes] | frozenset[bytes]) -> list[int]:
        return [place for place, key in enumerate(self.keys) if key in wanted]

    def _edited(
        self, cell: bytes, genotype: bytes, phase_set: bytes, quality: bytes
    ) -> tuple[bytes, bool]:
        """A sample's new cell, and whether a missing allele was filled."""
        values = cell.split(b":")[: self._n_old]
        values += [b"."] * (len(self.keys) - len(values))
        old, values[self._genotype] = values[self._genotype], genotype
        is_filled = old.count(b".") > genotype.count(b".")
        stale = self._of_phase + self._of_order * (old != genotype) + self._of_call * is_filled
        for place in stale:
            values[place] = b"."
        for place in self._set:
            values[place] = phase_set
        for place in self._quality:
            values[place] = quality
        return b":".join(values), is_filled


class _Declarations:
    """The names that records use, so that the header can declare them all, and truly."""

    def __init__(self, header: Sequence[bytes], adds: Sequence[bytes]) -> None:
        self._header, self._adds = header, adds
        self._has_value: dict[tuple[bytes, bytes], bool] = {}
        self._last_noted: tuple[bytes, ...] = ()
        self._not_integers: set[bytes] = set()
        self.last_positions: dict[bytes, int] = {}

    def note(self, fixed: Sequence[bytes], keys: bytes, calls: bytes) -> None:
        """Take note of a record as the input has it."""
        contig, position, *_, filters, info = fixed
        self.last_positions[contig] = int(position)
        for key in _OWN_FIELDS:
            if key in keys and key not in self._not_integers:
                values = set(genotypes.field(keys, calls, key) or ()) - {b"."}
                if any(integer(decode(value)) is None for value in values):
                    self._not_integers.add(key)
        if (names := (contig, filters, info, keys)) == self._last_noted:
            return
        self._last_noted = names
        self._has_value[b"contig", contig] = False
        self._has_value.update(((b"FILTER", name), False) for name in filters.split(b";"))
        self._has_value.update(((b"FORMAT", name), True) for name in keys.split(b":"))
        for name, equals, _ in (entry.partition(b"=") for entry in info.split(b";")):
            self._has_value[b"INFO", name] = bool(equals or self._has_value.get((b"INFO", name)))

    def lines(self) -> list[bytes]:
        versions = [line for line in self._header if line.startswith(b"##fileformat=")]
        others = (line for line in self._header if line not in (*versions, headers.SOURCE))
        lines = [*(versions[:1] or [headers.FILE_FORMAT]), *map(self._retyped, others)]
        declared = {*map(headers.defined, lines), (b"FILTER", b"PASS")}
        used = self._has_value | {(b"FORMAT", key): True for key in self._adds}
        for (kind, name), has_value in used.items():
            if (kind, name) not in declared and name not in (b".", b""):
                lines.append(self._declaration(kind, name, has_value))
        return [*headers.with_true_lengths(lines, self.last_positions), headers.SOURCE]

    def _retyped(self, line: bytes) -> bytes:
        """htslib would refuse the records under a header that calls their text a number."""
        if any(headers.defined(line) == (b"FORMAT", key) for key in self._not_integers):
            return line.replace(b"Type=Integer", b"Type=String", 1)
        return line

    def _declaration(self, kind: bytes, name: bytes, has_value: bool) -> bytes:
        if kind == b"contig":
            return headers.contig_line(name)
        if kind == b"FILTER":
            return headers.filter_line(name)
        text = decode(name)
        if kind == b"FORMAT" and name in self._adds and name not in self._not_integers:
            return headers.definition("FORMAT", text, *headers.PHASE_FIELDS[text])
        shape = ("1" if name == b"GT" else ".", "String") if has_value else ("0", "Flag")
        return headers.definition(decode(kind), text, *shape, headers.UNDECLARED)


class Rewriter:
    """Rewrites records one at a time, and then gives a header that fits them.

    `adds` are those of PS and PQ that edited records gain.
    """

    def __init__(self, header: Sequence[bytes], adds: Sequence[bytes]) -> None:
        self._adds, self._declarations = adds, _Declarations(header, adds)
        self._layouts: dict[tuple[bytes, ...], _Layout] = {}
        self._allows_leading_marks = any(
            line.startswith(b"##fileformat=VCFv") and line[17:] >= b"4.4" for line in header
        )
        by_ploidy = filter(None, (headers.defined(x) for x in header if b"Number=P," in x))
        self._ordered = {*dependent_fields.BY_HAPLOTYPE, *(key for _, key in by_ploidy)}

    @property
    def last_position(self) -> int:
        return max(self._declarations.last_positions.values(), default=0)

    def header(self, samples: Sequence[str]) -> bytes:
        return headers.header_text(self._declarations.lines(), samples)

    def note(self, record: Record) -> None:
        """Have the header fit a record that is written elsewhere."""
        *fixed, format_column, calls = record.columns
        self._declarations.note(fixed, format_column, calls)

    def line(
        self,
        record: Record,
        edits: Sequence[EditFields],
        kept: Sequence[int] | None = None,
        *,
        bars: bool = False,
    ) -> bytes:
        """The record with only the `kept` sample columns.

        With `bars`, the contig is given one phase, and whatever told of another goes. Calls that
        have no edit are then marked phased: they must be homozygous.
        """
        *fixed, format_column, calls = record.columns
        self._declarations.note(fixed, format_column, calls)
        keys, is_filled = format_column.split(b":"), False
        if keys[0] == b"GT" and (bars or not self._allows_leading_marks):
            # Before VCF 4.4, htslib cannot read a phase mark in front of a call.
            calls = calls.lstrip(b"|/").replace(b"\t|", b"\t").replace(b"\t/", b"\t")
        if bars and b"GT" in keys:
            keys, calls = self._in_one_phase(keys, calls)
        cells = calls.split(b"\t")
        if edits and b"GT" in keys:
            layout = self._layout(keys)
            keys = layout.keys
            for column, genotype, phase_set, quality in edits:
                cells[column], fills = layout.edited(cells[column], genotype, phase_set, quality)
                is_filled |= fills
        if kept is not None:
            cells = [cells[column] for column in kept]
        if (is_filled or kept is not None) and fixed[7] != b".":
            n_alts, is_subset = len(record.alleles) - 1, kept is not None
            fixed[7] = dependent_fields.updated_info(
                fixed[7], n_alts, keys, cells, is_subset=is_subset
            )
        return b"\t".join([*fixed, b":".join(keys), *cells]) + b"\n"

    def _layout(self, keys: Sequence[bytes]) -> _Layout:
        if (name := tuple(keys)) not in self._layouts:
            self._layouts[name] = _Layout(keys, self._adds, self._ordered)
        return self._layouts[name]

    def _in_one_phase(self, keys: list[bytes], calls: bytes) -> tuple[list[bytes], bytes]:
        """FORMAT and calls, with every GT marked phased and nothing left of an older phase."""
        if keys == [b"GT"]:
            return keys, calls.replace(b"/", b"|")
        stale = self._ordered | dependent_fields.OTHER_PHASINGS

        def new_value(key: bytes, value: bytes) -> bytes:
            return (
                value.replace(b"/", b"|") if key == b"GT" else b"." if key in _OWN_FIELDS else value
            )

        def new_cell(cell: bytes) -> bytes:
            fields = zip(keys, cell.split(b":"), strict=False)
            return b":".join(new_value(*x) for x in fields if x[0] not in stale) or b"."

        cells = map(new_cell, calls.split(b"\t"))
        return [key for key in keys if key not in stale], b"\t".join(cells)
