"""Write a variant file's own records again, with new phase and all else kept."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hapjax.io import genotypes, writer
from hapjax.io.records import Record

_DEFINITIONS = {
    b"PS": ("1", "Integer", "Phase set: the position of its first site"),
    b"PQ": ("1", "Integer", "Phred-scaled probability of the wrong phase, given the site before"),
}
MAX_PQ = 60


class Edit(NamedTuple):
    """A sample's new GT, and its PS and PQ, each `.` for none."""

    column: int
    genotype: bytes
    phase_set: bytes = b"."
    quality: bytes = b"."


def phred(probability_right: np.ndarray) -> np.ndarray:
    wrong = np.clip(1 - probability_right.astype(float), 10 ** (-MAX_PQ / 10), 1)
    return np.round(-10 * np.log10(wrong)).astype(int)


@functools.lru_cache(256)
def _extended(keys: bytes, adds: tuple[bytes, ...]) -> tuple[list[bytes], list[int | None]]:
    """FORMAT keys with those to add, and the places of an edit's fields among them."""
    names = keys.split(b":")
    names += [name for name in adds if name not in names]
    return names, [names.index(name) if name in names else None for name in (b"GT", b"PS", b"PQ")]


class Rewriter:
    """Also notes the names that records use, so that the header can declare them all."""

    def __init__(self, header: Sequence[bytes], adds: Sequence[bytes]) -> None:
        self._header, self._adds = header, tuple(adds)
        self._used: dict[tuple[bytes, bytes], bool] = {}
        self.last_position = 0
        self._last_names: tuple[bytes, ...] = ()
        self._has_leading_marks = any(
            line.startswith(b"##fileformat=VCFv") and line[17:] >= b"4.4" for line in header
        )
        self._has_text_sets = False

    def line(
        self,
        record: Record,
        edits: Sequence[Edit],
        kept: Sequence[int] | None = None,
        *,
        bars: bool = False,
    ) -> bytes:
        """The record with only the `kept` sample columns. With `bars`, calls that have no edit are
        marked phased: they must be homozygous."""
        *fixed, keys, calls = record.columns
        self._note(fixed, keys, record.position)
        if keys.startswith(b"GT") and (bars or not self._has_leading_marks):
            # Before VCF 4.4, htslib cannot read a phase mark in front of a call.
            calls = calls.lstrip(b"|/").replace(b"\t|", b"\t").replace(b"\t/", b"\t")
        names, cells = keys.split(b":"), calls.split(b"\t")
        if bars and names == [b"GT"]:
            cells = calls.replace(b"/", b"|").split(b"\t")
        elif bars and b"GT" in names:
            place = names.index(b"GT")
            for i, values in enumerate(cell.split(b":") for cell in cells):
                values[place : place + 1] = [
                    value.replace(b"/", b"|") for value in values[place : place + 1]
                ]
                cells[i] = b":".join(values)
        if edits and b"GT" in names:
            width = len(names)
            names, places = _extended(keys, self._adds)
            for edit in edits:
                values = cells[edit.column].split(b":")[:width]
                values += [b"."] * (len(names) - len(values))
                for where, value in zip(places, edit[1:], strict=True):
                    if where is not None:
                        values[where] = value
                cells[edit.column] = b":".join(values)
        if b"PS" in keys and not self._has_text_sets:
            values = genotypes.field(keys, calls, b"PS") or []
            self._has_text_sets = any(value.strip(b"-.0123456789") for value in values)
        cells = cells if kept is None else [cells[i] for i in kept]
        return b"\t".join([*fixed, b":".join(names), *cells]) + b"\n"

    def _note(self, fixed: list[bytes], keys: bytes, position: int) -> None:
        self.last_position = max(self.last_position, position)
        if (names := (fixed[0], fixed[6], fixed[7], keys)) == self._last_names:
            return
        self._last_names = names
        self._used[b"contig", fixed[0]] = False
        self._used.update(((b"FILTER", name), False) for name in fixed[6].split(b";"))
        self._used.update(((b"FORMAT", name), True) for name in keys.split(b":"))
        for entry in fixed[7].split(b";"):
            name, has_value, _ = entry.partition(b"=")
            self._used[b"INFO", name] = self._used.get((b"INFO", name), False) or bool(has_value)

    def header(self, samples: Sequence[str]) -> bytes:
        versions = [line for line in self._header if line.startswith(b"##fileformat=")]
        lines = [*(versions[:1] or [b"##fileformat=VCFv4.2"])]
        lines += [line for line in self._header if line not in versions and line != writer.SOURCE]
        if self._has_text_sets:
            # htslib would refuse the records under a header that calls PS a number.
            lines = [
                line.replace(b"Type=Integer", b"Type=String", 1)
                if writer.defined(line) == (b"FORMAT", b"PS")
                else line
                for line in lines
            ]
        declared = {writer.defined(line) for line in lines} | {(b"FILTER", b"PASS")}
        used = self._used | {(b"FORMAT", name): True for name in self._adds}
        for (kind, name), has_value in used.items():
            if (kind, name) in declared or name in (b".", b""):
                continue
            text = name.decode(errors="replace")
            if kind == b"contig":
                lines.append(b"##contig=<ID=%b>" % name)
            elif kind == b"FILTER":
                lines.append(b'##FILTER=<ID=%b,Description="Not declared in the input">' % name)
            elif (
                kind == b"FORMAT"
                and name in self._adds
                and not (name == b"PS" and self._has_text_sets)
            ):
                lines.append(writer.definition("FORMAT", text, *_DEFINITIONS[name]))
            else:
                shape = ("1" if name == b"GT" else ".", "String") if has_value else ("0", "Flag")
                lines.append(
                    writer.definition(kind.decode(), text, *shape, "Not declared in the input")
                )
        return writer.header_text([*lines, writer.SOURCE], samples)
