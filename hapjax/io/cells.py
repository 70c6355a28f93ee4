"""Read one field of many VCF calls at once, with NumPy.

Programs mostly write every call of a record at one width. A field is then a column of bytes, and
needs no search.
"""

import math
from collections.abc import Sequence

import numpy as np

from hapjax.io import genotypes

_TAB, _COLON, _POINT, _ZERO = b"\t:.0"
_MOST_DIGITS = 15
"""Numbers of so many digits are exact in a float64, so one division rounds as `float` does."""

_POWERS = 10.0 ** np.arange(_MOST_DIGITS + 1)


def _joined(rows: Sequence[bytes]) -> np.ndarray:
    """With a tab after every call."""
    return np.frombuffer(b"\t".join([*rows, b""]), np.uint8)


def _usual_rows(rows: Sequence[bytes], n_samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the usual length, and their bytes cut into (calls, width) if that can be."""
    lengths = np.fromiter(map(len, rows), int, len(rows)) + 1
    width, spare = divmod(int(np.partition(lengths, len(rows) // 2)[len(rows) // 2]), n_samples)
    if spare or width < 4:
        return lengths[:0], np.zeros((0, 4), np.uint8)
    usual = np.flatnonzero(lengths == width * n_samples)
    chosen = rows if len(usual) == len(rows) else [rows[i] for i in usual.tolist()]
    return usual, _joined(chosen).reshape(-1, width)


def _like_the_first(cells: np.ndarray, n_samples: int) -> np.ndarray:
    """The rows whose calls all differ from the very first call in nothing but digits."""
    first = cells[0] if len(cells) else np.zeros(cells.shape[1], np.uint8)
    is_digit = first - np.uint8(_ZERO) <= 9
    lowest, span = np.where(is_digit, np.uint8(_ZERO), first), is_digit * np.uint8(9)
    above = cells.reshape(-1, n_samples * len(first)) - np.tile(lowest, n_samples)
    is_one_call = first.tobytes().find(b"\t") == len(first) - 1
    return (above <= np.tile(span, n_samples)).all(axis=1) & is_one_call


def _other_rows(rows: Sequence[bytes], done: np.ndarray) -> tuple[np.ndarray, list[bytes]]:
    others = np.delete(np.arange(len(rows)), done)
    return others, [rows[i] for i in others.tolist()]


def calls(rows: Sequence[bytes], n_samples: int) -> tuple[np.ndarray, np.ndarray]:
    """As `genotypes.parse_calls`, which is left the rows that are not all diploid in 0 and 1."""
    alleles = np.empty((len(rows), n_samples, 2), np.int8)
    phased = np.empty((len(rows), n_samples), bool)
    usual, cells = _usual_rows(rows, n_samples)
    is_bare = cells.shape[1] == 4
    # A call's first four bytes are two pairs of an allele and the mark after it.
    words = np.ascontiguousarray(cells[:, :4].view("<u4")).reshape(-1, n_samples)
    marks, end = words & np.uint32(0xFFFEFFFE), b"\t" if is_bare else b":"
    has_bar, has_slash = (marks == int.from_bytes(x + end, "little") for x in (b"0|0", b"0/0"))
    alleles[usual] = (words.view("<u2").astype(np.int8) & 1).reshape(-1, n_samples, 2)
    phased[usual] = has_bar
    is_done = (has_bar | has_slash).all(axis=1)
    done = usual[is_done if is_bare else is_done & _like_the_first(cells, n_samples)]
    others, rest = _other_rows(rows, done)
    if rest:
        alleles[others], phased[others] = genotypes.parse_calls(rest, n_samples)
    return alleles, phased


def number(text: bytes) -> float:
    """A VCF Float, or NaN if it is missing. Raises ValueError if it is neither."""
    return math.nan if text in (b".", b"") else float(text)


def _aligned_numbers(cells: np.ndarray, field: int) -> np.ndarray | None:
    """The field of (calls, width) bytes, in those laid out as the first; None if no decimal."""
    fields = cells[0, :-1].tobytes().split(b":")
    word = b"".join(fields[field : field + 1])
    if not word.replace(b".", b"", 1).isdigit() or len(word) > _MOST_DIGITS:
        return None
    start = sum(len(before) + 1 for before in fields[:field])
    places = [place for place, byte in enumerate(word, start) if byte != _POINT]
    whole = np.zeros(len(cells), np.min_scalar_type(10 ** len(places)))
    for place in places:
        whole *= 10
        whole += cells[:, place]
        whole -= _ZERO
    return whole / _POWERS[len(word.partition(b".")[2])]


def _field_bounds(data: np.ndarray, field: int) -> tuple[np.ndarray, np.ndarray]:
    """Where the field starts in each call, and its length: 0 if the call leaves it off."""
    ends = np.flatnonzero((data == _TAB) | (data == _COLON))
    last_fields = np.flatnonzero(data.take(ends) == _TAB)
    wanted = np.concatenate([[0], last_fields[:-1] + 1]) + field
    is_there = wanted <= last_fields
    wanted = np.minimum(wanted, last_fields)
    starts = np.concatenate([[0], ends[:-1] + 1]).take(wanted)
    return starts, (ends.take(wanted) - starts) * is_there


def _decimals(data: np.ndarray, starts: np.ndarray, size: int) -> np.ndarray:
    """Words of `size` bytes, read as digits with at most one point; NaN for any other word."""
    whole, is_decimal = np.zeros(len(starts)), np.ones(len(starts), bool)
    n_points, n_decimals = np.zeros((2, len(starts)), np.uint8)
    for place in range(size):
        byte = data[place:].take(starts)
        digit, is_point = byte - np.uint8(_ZERO), byte == _POINT
        whole = np.where(is_point, whole, whole * 10 + digit)
        n_decimals += n_points
        n_points += is_point
        is_decimal &= is_point | (digit <= 9)
    values = whole / _POWERS.take(n_decimals, mode="clip")
    return np.where(is_decimal & (n_points <= 1), values, np.nan)


def _scattered_numbers(data: np.ndarray, field: int) -> np.ndarray:
    """The field of calls of any widths. The words of each length are read together."""
    starts, lengths = _field_bounds(data, field)
    first = data.take(starts)
    digit = first - np.uint8(_ZERO)
    values = np.where((lengths == 1) & (digit <= 9), digit, np.nan)
    longer = np.flatnonzero(lengths > 1)
    for size in np.flatnonzero(np.bincount(lengths[longer])[: _MOST_DIGITS + 1]).tolist():
        these = longer[lengths[longer] == size]
        values[these] = _decimals(data, starts[these], size)
    is_missing = (lengths == 0) | ((lengths == 1) & (first == _POINT))
    for i in np.flatnonzero(np.isnan(values) & ~is_missing).tolist():
        values[i] = float(data[starts[i] : starts[i] + lengths[i]].tobytes())
    return values


def numbers(rows: Sequence[bytes], field: int, n_samples: int) -> np.ndarray:
    """(rows, samples): the `number` that each call has as a field, counted from 0.

    Every row must have a call for each sample.
    """
    usual, cells = _usual_rows(rows, n_samples)
    aligned = _aligned_numbers(cells, field) if len(usual) else None
    values, done = np.empty((len(rows), n_samples)), usual[:0]
    if aligned is not None:
        done = usual[_like_the_first(cells, n_samples)]
        if len(done) == len(rows):
            return aligned.reshape(-1, n_samples)
        values[usual] = aligned.reshape(-1, n_samples)
    others, rest = _other_rows(rows, done)
    values[others] = _scattered_numbers(_joined(rest), field).reshape(-1, n_samples)
    return values
