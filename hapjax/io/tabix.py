"""Make a VCF's tabix index while its text is compressed, so that it need not be read back.

The layout is that of the tabix specification, and the bins are those of the SAM specification,
section 5.3.
"""

import itertools
import json
import re
import struct
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from hapjax.io import bgzf
from hapjax.io.streams import BGZF_EOF

_WINDOW_BITS, _LEVELS, _N_WINDOWS = 14, 5, 1 << 15
_COUNTS_BIN = 37450
_VCF_COLUMNS = 2, 1, 2, 0, ord("#"), 0
_RECORD = re.compile(rb"([^\t]*)\t(\d+)\t[^\t]*\t([^\t]*)\t[^\t]*\t[^\t]*\t[^\t]*\t([^\t]*)")
_EXTENT = re.compile(rb"(?:^|;)(END|SVLEN)=([^;]*)")
_TRAILER = struct.Struct("<Q8s")
_SIGNATURE = b"hj-marks"


class Mark(NamedTuple):
    """Consecutive records that reach from the same 16 kb window to the same one.

    `offset` is the first one's virtual offset.
    """

    contig: str
    first: int
    last: int
    n_records: int
    offset: int

    def shifted(self, n_bytes: int) -> "Mark":
        return self._replace(offset=self.offset + (n_bytes << 16))


class MarkedBlocks(NamedTuple):
    """BGZF blocks of whole records, and where those lie."""

    data: bytes
    marks: list[Mark]


def _reach(position: int, info: bytes) -> int:
    """The last position that END or SVLEN may give a record. To reach too far does no harm."""
    return max(
        min(int(number), 1 << 32) + position * (key == b"SVLEN")
        for key, values in [*_EXTENT.findall(info), (b"END", b"0")]
        for number in re.findall(rb"\d+", values)
    )


def _places(
    text: bytes | bytearray, starts: list[int]
) -> tuple[tuple[bytes, ...], np.ndarray, np.ndarray]:
    """The contig, and the first and last windows, of the lines that start at some offsets."""
    matches = filter(None, map(_RECORD.match, itertools.repeat(text), starts))
    contigs, digits, refs, infos = zip(*map(re.Match.groups, matches), strict=True)
    positions = np.fromiter(map(int, digits), np.int64, len(starts)).clip(1)
    ends = positions + np.fromiter(map(len, refs), np.int64).clip(1) - 1
    if b"END=" in (all_info := b"".join(infos)) or b"SVLEN=" in all_info:
        ends = np.maximum(ends, list(map(_reach, positions.tolist(), infos)))
    return contigs, positions - 1 >> _WINDOW_BITS, ends - 1 >> _WINDOW_BITS


def compress(text: bytes | bytearray) -> MarkedBlocks:
    """As `bgzf.compress`, for the lines of one record or more."""
    starts = [0, *(np.flatnonzero(np.frombuffer(text, np.uint8)[:-1] == ord("\n")) + 1).tolist()]
    blocks, (contigs, firsts, lasts) = bgzf.blocks(text), _places(text, starts)
    edges, marks, line = [0, *itertools.accumulate(map(len, blocks))], [], 0
    keys = zip(contigs, firsts.tolist(), lasts.tolist(), strict=True)
    for (contig, *windows), run in itertools.groupby(keys):
        block, within = divmod(starts[line], bgzf.BLOCK_BYTES)
        offset = edges[block] << 16 | within
        marks.append(Mark._make([contig.decode("latin-1"), *windows, len(list(run)), offset]))
        line += marks[-1].n_records
    return MarkedBlocks(b"".join(blocks), marks)


class PartStream:
    """Takes BGZF blocks. If all are marked, `close` puts the marks after them."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self._marks: list[Mark] | None = []

    def write(self, blocks: bytes | MarkedBlocks) -> None:
        if not isinstance(blocks, MarkedBlocks):
            self._marks = None
        elif self._marks is not None:
            size = self._stream.tell()
            self._marks += (mark.shifted(size) for mark in blocks.marks)
        self._stream.write(blocks.data if isinstance(blocks, MarkedBlocks) else blocks)

    def writelines(self, runs: Iterable[bytes | MarkedBlocks]) -> None:
        for blocks in runs:
            self.write(blocks)

    def close(self) -> None:
        if self._marks is not None:
            text = json.dumps(self._marks).encode()
            self._stream.write(text + _TRAILER.pack(len(text), _SIGNATURE))


def append_part(path: Path, result: IO[bytes]) -> list[Mark] | None:
    """Copy the blocks of a `PartStream`'s file. Returns their marks in the result, if any."""
    size, marks, start = path.stat().st_size, None, result.tell()
    with path.open("rb") as part:
        part.seek(max(size - _TRAILER.size, 0))
        if (trailer := part.read()).endswith(_SIGNATURE):
            length = _TRAILER.unpack(trailer)[0]
            size = part.seek(size - _TRAILER.size - length)
            marks = [Mark(*mark).shifted(start) for mark in json.loads(part.read(length))]
        part.seek(0)
        for done in range(0, size, 1 << 20):
            result.write(part.read(min(size - done, 1 << 20)))
    return marks


def _bin(first: int, last: int) -> int:
    """The smallest bin that holds a run of windows."""
    up = -(-(first ^ last).bit_length() // 3)
    return (8 ** (_LEVELS - up) - 1) // 7 + (first >> 3 * up)


def _contig_index(marks: Sequence[Mark], end: int) -> bytes:
    """A contig's bins, and then the first offset in each of its windows."""
    bins: dict[int, list[int]] = {}
    for mark, stop in zip(marks, [*(x.offset for x in marks[1:]), end], strict=True):
        chunks = bins.setdefault(_bin(mark.first, mark.last), [])
        if chunks and chunks[-1] == mark.offset:
            chunks[-1] = stop
        else:
            chunks += mark.offset, stop
    bins[_COUNTS_BIN] = [marks[0].offset, end, sum(mark.n_records for mark in marks), 0]
    reached = np.maximum.accumulate([mark.last for mark in marks])
    offsets = np.array([mark.offset for mark in marks], "<u8")
    linear = offsets[np.searchsorted(reached, np.arange(reached[-1] + 1))]
    parts = (struct.pack(f"<Ii{len(x)}Q", number, len(x) // 2, *x) for number, x in bins.items())
    n_bins, n_windows = (struct.pack("<i", len(x)) for x in (bins, linear))
    return b"".join([n_bins, *parts, n_windows, linear.tobytes()])


def index(marks: Sequence[Mark], n_bytes: int) -> bytes | None:
    """The index of a file whose records end after `n_bytes`; None if tabix cannot index it."""
    contigs = [list(run) for _, run in itertools.groupby(marks, lambda mark: mark.contig)]
    names = [run[0].contig.encode("latin-1") + b"\0" for run in contigs]
    are_sorted = all(x.first <= y.first for run in contigs for x, y in itertools.pairwise(run))
    if not marks or len(set(names)) < len(names) or not are_sorted:
        return None
    if max(mark.last for mark in marks) >= _N_WINDOWS:
        return None
    ends = [*(run[0].offset for run in contigs[1:]), n_bytes << 16]
    header = struct.pack("<4s8i", b"TBI\1", len(names), *_VCF_COLUMNS, sum(map(len, names)))
    body = b"".join([header, *names, *map(_contig_index, contigs, ends), bytes(8)])
    return bgzf.compress(body) + BGZF_EOF
