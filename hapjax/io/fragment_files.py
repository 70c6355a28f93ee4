"""Fragment files, as HapCUT and HapCUT2's extractHAIRS write them. See docs/formats.md."""

import re
from typing import NamedTuple

import numpy as np

from hapjax.core.errors import InputError
from hapjax.io.streams import PathLike, read_lines

UNSTATED_PHRED = 15
# Merged reads have qualities past ASCII, some of which `str.split` takes for spaces.
_WORD = re.compile(r"[^ \t]+")


class ReadCalls(NamedTuple):
    """Calls in a file's order: the read, the VCF record from 0, the VCF allele, and the error."""

    names: list[str]
    read: np.ndarray
    record: np.ndarray
    allele: np.ndarray
    error: np.ndarray


def _is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 12


def _spare(words: list[str]) -> int:
    """How many fields are not the count, the ID or a run: the qualities, and HapCUT2's three."""
    return len(words) - 2 - 2 * int(words[0])


def _runs(words: list[str], n_records: int) -> tuple[list[int], str, str]:
    """Records, alleles and qualities. Raises ValueError with the fault."""
    if not _is_count(words[0]) or not int(words[0]):
        raise ValueError(f"it starts with {words[0][:20]!r}, not a number of runs")
    n_runs, spare = int(words[0]), _spare(words)
    if spare not in (0, 1, 3, 4):
        raise ValueError(f"{len(words)} fields do not make {n_runs} runs")
    first = 5 if spare > 1 else 2
    records: list[int] = []
    fields = words[first : first + 2 * n_runs]
    for start, alleles in zip(fields[::2], fields[1::2], strict=True):
        if not _is_count(start) or not int(start):
            raise ValueError(f"{start[:20]!r} is not a record number, counted from 1")
        if alleles.strip("0123456789-"):
            raise ValueError(f"{alleles[:20]!r} is not a run of alleles")
        if (end := int(start) - 1 + len(alleles)) > n_records:
            raise ValueError(f"it reaches record {end:,}, but the VCF has {n_records:,}")
        records += range(int(start) - 1, end)
    qualities = words[-1] if spare in (1, 4) else chr(33 + UNSTATED_PHRED) * len(records)
    if len(qualities) != len(records):
        raise ValueError(f"it has {len(qualities)} qualities for {len(records)} alleles")
    if min(qualities) < "!" or max(qualities) > "\xff":
        raise ValueError("its qualities are not Phred+33")
    return records, "".join(fields[1::2]), qualities


def read_fragments(path: PathLike, n_records: int | None = None) -> ReadCalls:
    """`n_records` is the number of records in the VCF that the fragments refer to."""
    text = read_lines(path, "latin-1")
    lines = [(i, words) for i, line in enumerate(text, 1) if (words := _WORD.findall(line))]
    if lines and len(lines[0][1]) == 2 and all(map(_is_count, lines[0][1])):
        stated = int(lines.pop(0)[1][0])
        if stated > len(lines) + 1:
            raise InputError(
                f"{path} is cut short: it announces {stated:,} reads and has {len(lines):,}"
            )
    if not lines:
        raise InputError(f"{path} has no fragments")
    rows = []
    for number, words in lines:
        try:
            rows.append(_runs(words, 2**31 if n_records is None else n_records))
        except ValueError as fault:
            raise InputError(f"{path}, line {number}, is not a fragment: {fault}") from None
    if text[-1] and len(lines) > 1 and _spare(lines[-1][1]) < _spare(lines[-2][1]):
        raise InputError(f"{path} is cut short in its last fragment, on line {lines[-1][0]}")
    records, alleles, qualities = zip(*rows, strict=True)
    allele, phred = (
        np.frombuffer("".join(x).encode("latin-1"), np.uint8).astype(int)
        for x in (alleles, qualities)
    )
    read = np.repeat(np.arange(len(rows)), list(map(len, records)))
    called = allele != ord("-")
    columns = read, np.concatenate(records), allele - ord("0"), 10 ** (-(phred - 33) / 10)
    return ReadCalls([words[1] for _, words in lines], *(column[called] for column in columns))
