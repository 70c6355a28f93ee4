"""Parse the GT and PS fields of VCF text with NumPy.

On large panels this is several times faster than htslib's general parser.
"""

import re
from collections.abc import Sequence

import numpy as np

from hapjax.core.alleles import ABSENT, MAX_ALLELES, MISSING

POLYPLOID = -3
"""Both alleles of a call that has more than two."""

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
        if ((cells & np.uint32(0xFFFEFFFE)) == int.from_bytes(b"0|0\t", "little")).all():
            alleles = cells.view("<u2").astype(np.int8) & 1
            return alleles.reshape(*shape, 2), np.ones(shape, bool)
    for i, row in enumerate(rows):
        if (found := row.count(b"\t") + 1) != n_samples:
            raise Malformed(i, None, f"has {found} calls for {n_samples} samples")
    data = np.frombuffer(text, np.uint8)
    starts = np.concatenate([[0], np.flatnonzero(data == _TAB)[:-1] + 1])
    first, mark, second, end = (data[offset:].take(starts) for offset in range(4))
    alleles = np.stack([_ALLELE_OF.take(first), _ALLELE_OF.take(second)], axis=1)
    haploid = (mark == _TAB) | (mark == _COLON)
    diploid = ((mark == _BAR) | (mark == _SLASH)) & ((end == _TAB) | (end == _COLON))
    alleles[haploid, 1] = ABSENT
    phased = mark != _SLASH
    plain = (haploid | diploid) & (alleles[:, 0] != _NOT_ALLELE) & (alleles[:, 1] != _NOT_ALLELE)
    for cell in np.flatnonzero(~plain).tolist():
        start = starts[cell]
        call = text[start : text.index(b"\t", start)].split(b":", 1)[0]
        if (match := _CALL.fullmatch(call)) is None:
            shown = call[:20].decode(errors="replace")
            raise Malformed(*divmod(cell, n_samples), f"has the unreadable genotype {shown!r}")
        tokens = [match[1], *re.split(rb"[|/]", match[2])[1:]]
        codes = [MISSING if token == b"." else min(int(token), MAX_ALLELES) for token in tokens]
        alleles[cell] = [*codes, ABSENT][:2] if len(codes) <= 2 else POLYPLOID
        phased[cell] = b"/" not in match[2]
    return alleles.reshape(*shape, 2), phased.reshape(shape)


def field(keys: bytes, calls: bytes, key: bytes) -> list[bytes] | None:
    """Each sample's value of a FORMAT field, `.` where it is left off; None if there is none."""
    names = keys.split(b":")
    if key not in names:
        return None
    index = names.index(key)
    values = (call.split(b":") for call in calls.split(b"\t"))
    return [value[index] if index < len(value) else b"." for value in values]
