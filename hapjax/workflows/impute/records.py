"""From a window's probabilities to its records, with the target's own sites in their places."""

from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from hapjax.core import resources, tiles
from hapjax.core.alleles import ABSENT, MISSING
from hapjax.imputation.window import SCALE
from hapjax.io import bgzf, dosages
from hapjax.io.spool import Spool
from hapjax.panel.sites import Sites
from hapjax.study import matching
from hapjax.study.opening import MatchedContig

NO_HAPLOTYPE = SCALE + 1
"""In place of a probability: the second haplotype of a haploid call."""

_CHUNK_CELLS = 1 << 19
_CHUNKS_A_ROUND = 16


class Probabilities:
    """A window's (rows, haplotypes) probabilities, stored a batch of haplotypes at a time."""

    def __init__(self, n_rows: int, batch: int) -> None:
        self._spool, self._n_rows, self._batch = Spool((batch,), np.uint16), n_rows, batch
        self._n_haplotypes = 0

    def append(self, values: np.ndarray) -> None:
        """(haplotypes, rows). Only the last call may have less than whole batches."""
        for start in range(0, len(values), self._batch):
            table = np.zeros((self._n_rows, self._batch), np.uint16)
            table[:, : len(values) - start] = values[start : start + self._batch].T
            self._spool.append(table)
        self._n_haplotypes += len(values)

    def read(self, start: int, stop: int) -> np.ndarray:
        firsts = range(0, self._spool.n_rows, self._n_rows)
        parts = [self._spool.run(first + start, first + stop) for first in firsts]
        return np.hstack(parts)[:, : self._n_haplotypes]

    def close(self) -> None:
        self._spool.close()


class Extra(NamedTuple):
    """A target record, or those of its ALT alleles, that the panel does not have."""

    position: int
    record: int
    alts: tuple[int, ...] | None


def extras(shared: MatchedContig, start: int, end: int) -> list[Extra]:
    """Those at positions `start` to `end`, inclusive."""
    found = []
    for record in range(*shared.records.span(start, end)):
        verdict = shared.verdicts[record]
        if verdict.leftover or not (verdict.links or verdict.reason == matching.DUPLICATE):
            found.append(
                Extra(int(shared.records.positions[record]), record, verdict.leftover or None)
            )
    return found


def _start(contig: str, position: int, name: str, alleles: Sequence[str]) -> str:
    return f"{contig}\t{position}\t{name or '.'}\t{alleles[0]}\t{','.join(alleles[1:]) or '.'}"


def _extra_line(shared: MatchedContig, extra: Extra, fields: Sequence[str]) -> bytes:
    records, (alleles, sets) = shared.records, shared.stored.read(np.array([extra.record]))
    names = records.alleles[extra.record]
    if extra.alts is not None:
        recode = np.append(np.zeros(len(names), np.int8), np.array([ABSENT, MISSING], np.int8))
        recode[list(extra.alts)] = 1 + np.arange(len(extra.alts))
        names, alleles = (names[0], *(names[i] for i in extra.alts)), recode[alleles]
    certain = alleles[:, None] == np.arange(1, len(names))[:, None, None]
    start = _start(records.contig, extra.position, records.ids[extra.record], names)
    calls = certain.astype(np.float32), alleles, sets > 0, alleles == MISSING
    return dosages.lines([start], ["TYPED;TYPED_ONLY"], fields, *calls)[0]


class _Chunk(NamedTuple):
    sites: range
    values: np.ndarray
    extras: list[tuple[int, bytes]]


def write_extras(
    stream: IO[bytes], shared: MatchedContig, found: Sequence[Extra], fields: Sequence[str]
) -> None:
    step = 1 + _CHUNK_CELLS // (2 * len(shared.stored.unphased))
    for start in range(0, len(found), step):
        lines = (_extra_line(shared, extra, fields) for extra in found[start : start + step])
        stream.write(bgzf.compress(b"".join(lines)))


def write(
    stream: IO[bytes],
    shared: MatchedContig,
    sites: Sites,
    first_site: int,
    probabilities: Probabilities,
    found: Sequence[Extra],
    fields: Sequence[str],
    *,
    unanimous: bool = False,
) -> None:
    """Write a window whose `sites` begin at the panel's `first_site`, with its extra records.

    If `unanimous`, an allele is called only where it is certain.
    """
    n_alts = sites.n_alleles - 1
    first_row = np.concatenate([[0], np.cumsum(n_alts)])
    record_of = shared.first_records(first_site, first_site + len(sites))
    contig, positions = shared.records.contig, sites.positions.tolist()

    def site_lines(group: np.ndarray, values: np.ndarray) -> list[bytes]:
        values = values.reshape(len(group), n_alts[group[0]], -1, 2)
        absent = values[:, 0] == NO_HAPLOTYPE if values.max() == NO_HAPLOTYPE else None
        if absent is not None:
            values = np.where(absent[:, None], 0, values)
        chances = values.astype(np.float32) * np.float32(1 / SCALE)
        if chances.shape[1] > 1:
            chances /= np.maximum(chances.sum(axis=1, keepdims=True), 1)
        alleles = dosages.best_alleles(chances)
        if unanimous:
            alleles[(values % SCALE).any(axis=1)] = MISSING
        if absent is not None:
            alleles[absent] = ABSENT
        starts, flags = [], []
        for i in group.tolist():
            name, record = sites.ids[i], record_of.get(first_site + i)
            name = shared.records.ids[record] if name == "." and record is not None else name
            starts.append(_start(contig, positions[i], name, sites.alleles[i]))
            flags.append("IMPUTED" if record is None else "TYPED")
        width = len(sites.alleles[group[0]]) - 1
        return dosages.lines(starts, flags, fields, chances[:, :width], alleles)

    kinds = np.fromiter(map(len, sites.alleles), int, len(sites))

    def compressed(chunk: _Chunk) -> bytes:
        numbers = np.asarray(chunk.sites)
        lines: list[tuple[int, bytes]] = []
        for kind in np.unique(kinds[numbers]):
            group = numbers[kinds[numbers] == kind]
            rows = (first_row[group, None] + np.arange(n_alts[group[0]])).ravel() - first_row[
                numbers[0]
            ]
            values = chunk.values if len(group) == len(numbers) else chunk.values[rows]
            lines += zip(group.tolist(), site_lines(group, values), strict=True)
        ordered = sorted(lines + chunk.extras, key=lambda pair: pair[0])
        return bgzf.compress(b"".join(line for _, line in ordered))

    follows = np.searchsorted(sites.positions, [extra.position for extra in found], "right") - 1
    step = max(1, _CHUNK_CELLS // (2 * len(shared.stored.unphased)))

    def chunks(start: int) -> Iterator[_Chunk]:
        for low in range(start, min(start + step * _CHUNKS_A_ROUND, len(sites)), step):
            high = min(low + step, len(sites))
            inside = range(*np.searchsorted(follows, [low, high]))
            lines = [(int(follows[i]), _extra_line(shared, found[i], fields)) for i in inside]
            yield _Chunk(
                range(low, high), probabilities.read(first_row[low], first_row[high]), lines
            )

    write_extras(stream, shared, found[: int(np.searchsorted(follows, 0))], fields)
    for start in range(0, len(sites), step * _CHUNKS_A_ROUND):
        stream.writelines(tiles.thread_map(compressed, chunks(start), resources.threads()))
