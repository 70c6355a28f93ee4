"""Fragment files, as HapCUT and HapCUT2's extractHAIRS write them. See docs/formats.md."""

import array
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hapjax.core.errors import InputError
from hapjax.io.streams import PathLike, read_lines, require_memory

UNSTATED_PHRED = 15
_BYTES_A_CHARACTER = 40
# Merged reads have qualities past ASCII, some of which `str.split` takes for spaces.
_WORD = re.compile(r"[^ \t]+")


class ReadCalls(NamedTuple):
    """Calls in a file's order: the read, the VCF record from 0, the allele's digit, and the error.

    The digits 0 and 1 are the lower and the higher allele of the sample's genotype.
    """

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


def _fragment_lines(path: PathLike) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line. A file that was cut short is refused at its end."""
    text = read_lines(path, "latin-1")
    require_memory(str(path), _BYTES_A_CHARACTER * sum(map(len, text)))
    n_announced, n_lines = None, 0
    last: list[str] = []
    for number, line in enumerate(text, 1):
        if not (words := _WORD.findall(line)):
            continue
        if not n_lines and n_announced is None and len(words) == 2 and all(map(_is_count, words)):
            n_announced = int(words[0])
            continue
        yield number, words
        if number == len(text) and last and _spare(words) < _spare(last):
            raise InputError(f"{path} is cut short in its last fragment, on line {number}")
        n_lines, last = n_lines + 1, words
    if (n_announced or 0) > n_lines + 1:
        raise InputError(
            f"{path} is cut short: it announces {n_announced:,} reads and has {n_lines:,}"
        )
    if not n_lines:
        raise InputError(f"{path} has no fragments")


def _codes(texts: list[str]) -> np.ndarray:
    return np.frombuffer("".join(texts).encode("latin-1"), np.uint8).astype(int)


def read_fragments(path: PathLike, n_records: int | None = None) -> ReadCalls:
    """`n_records` is the number of records in the VCF that the fragments refer to."""
    records, names, alleles, qualities = array.array("q"), [], [], []
    for number, words in _fragment_lines(path):
        try:
            covered, digits, scores = _runs(words, 2**31 if n_records is None else n_records)
        except ValueError as fault:
            raise InputError(f"{path}, line {number}, is not a fragment: {fault}") from None
        records.extend(covered)
        names.append(words[1])
        alleles.append(digits)
        qualities.append(scores)
    allele, phred = _codes(alleles), _codes(qualities) - ord("!")
    read = np.repeat(np.arange(len(names)), list(map(len, alleles)))
    called = allele != ord("-")
    columns = read, np.asarray(records), allele - ord("0"), 10 ** (-phred / 10)
    return ReadCalls(names, *(column[called] for column in columns))
