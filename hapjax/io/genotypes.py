"""Parse the genotypes and phase sets of VCF text with NumPy.

On large panels this is several times faster than htslib's general parser.
"""

import re
import zlib
from collections.abc import Sequence

import numpy as np

from hapjax.core.alleles import ABSENT, MAX_ALLELES, MISSING

POLYPLOID = -3
"""Both alleles of a call that has more than two."""

UNNAMED_SET, FIRST_NAMED_SET = 1, 2

_ALL_BUT_ALLELE_BITS = np.uint32(0xFFFEFFFE)
_CALL = re.compile(rb"[|/]?(\d{1,9}|\.)((?:[|/](?:\d{1,9}|\.))*)")
_NOT_ALLELE = -9
_ALLELE_OF = np.full(256, _NOT_ALLELE, np.int8)
_ALLELE_OF[ord("0") : ord("9") + 1] = np.arange(10)
_ALLELE_OF[ord(".")] = MISSING
_TAB, _COLON, _BAR, _SLASH = b"\t:|/"


class Malformed(Exception):
    """A row's calls cannot be read. `sample` is None if the fault is not in one call."""

    def __init__(self, row: int, sample: int | None, reason: str) -> None:
        self.row, self.sample, self.reason = row, sample, reason


def parse_calls(rows: Sequence[bytes], n_samples: int) -> tuple[np.ndarray, np.ndarray]:
    """(rows, samples, 2) alleles and (rows, samples) phasedness, from calls that start with GT."""
    shape = len(rows), n_samples
    text = b"\t".join([*rows, b"\0\0\0\0"])
    if all(len(row) == 4 * n_samples - 1 for row in rows):
        cells = np.frombuffer(text, "<u4", len(rows) * n_samples)
        if ((cells & _ALL_BUT_ALLELE_BITS) == int.from_bytes(b"0|0\t", "little")).all():
            alleles = cells.view("<u2").astype(np.int8) & 1
            return alleles.reshape(*shape, 2), np.ones(shape, bool)
    for i, row in enumerate(rows):
        if (found := row.count(b"\t") + 1) != n_samples:
            raise Malformed(i, None, f"has {found} calls for {n_samples} samples")
    data = np.frombuffer(text, np.uint8)
    starts = np.concatenate([[0], np.flatnonzero(data == _TAB)[:-1] + 1])
    alleles, phased, is_short = _short_calls(data, starts)
    for cell in np.flatnonzero(~is_short).tolist():
        start = starts[cell]
        call = text[start : text.index(b"\t", start)].split(b":", 1)[0]
        if (parsed := _any_call(call)) is None:
            shown = call[:20].decode(errors="replace")
            raise Malformed(*divmod(cell, n_samples), f"has the unreadable genotype {shown!r}")
        alleles[cell], phased[cell] = parsed
    return alleles.reshape(*shape, 2), phased.reshape(shape)


def _short_calls(data: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Alleles and phasedness, read as if each call were like `0|1` or `0`; and which calls are."""
    first, mark, second, end = (data[offset:].take(starts) for offset in range(4))
    alleles = np.stack([_ALLELE_OF.take(first), _ALLELE_OF.take(second)], axis=1)
    haploid = (mark == _TAB) | (mark == _COLON)
    diploid = ((mark == _BAR) | (mark == _SLASH)) & ((end == _TAB) | (end == _COLON))
    alleles[haploid, 1] = ABSENT
    are_alleles = (alleles[:, 0] != _NOT_ALLELE) & (alleles[:, 1] != _NOT_ALLELE)
    return alleles, mark != _SLASH, (haploid | diploid) & are_alleles


def _any_call(call: bytes) -> tuple[list[int], bool] | None:
    """One GT's two alleles and its phasedness; None if it is no genotype."""
    if (match := _CALL.fullmatch(call)) is None:
        return None
    tokens = [match[1], *re.split(rb"[|/]", match[2])[1:]]
    codes = [MISSING if token == b"." else min(int(token), MAX_ALLELES) for token in tokens]
    alleles = [*codes, ABSENT][:2] if len(codes) <= 2 else [POLYPLOID, POLYPLOID]
    return alleles, b"/" not in match[2]


def field(keys: bytes, calls: bytes, key: bytes) -> list[bytes] | None:
    """Each sample's value of a FORMAT field, `.` where it is left off; None if there is none."""
    names = keys.split(b":")
    if key not in names:
        return None
    index = names.index(key)
    values = (call.split(b":") for call in calls.split(b"\t"))
    return [value[index] if index < len(value) else b"." for value in values]


def set_codes(keys: bytes, calls: bytes) -> np.ndarray:
    """A code for each sample's phase set, from PSL or else PS.

    It is `UNNAMED_SET` if there is neither, and `FIRST_NAMED_SET` more than a numeric PS. A PSL
    names a set for each allele, and two calls are in one set if their whole lists agree.
    """
    codes = np.full(calls.count(b"\t") + 1, UNNAMED_SET, np.int32)
    for key in (b"PS", b"PSL"):
        if names := field(keys, calls, key):
            named = np.array([_set_code(name) for name in names], np.int32)
            codes = np.where(named == UNNAMED_SET, codes, named)
    return codes


def _set_code(name: bytes) -> int:
    if not name.strip(b".,"):
        return UNNAMED_SET
    number = int(name) if name.isdigit() and len(name) < 12 else zlib.crc32(name)
    return FIRST_NAMED_SET + number % (2**31 - FIRST_NAMED_SET)
