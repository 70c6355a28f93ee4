"""The target's records that the panel lacks, which pass through to the output."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hapjax.core.alleles import ABSENT, MISSING
from hapjax.io import dosages, tabix
from hapjax.io.genotypes import FIRST_NAMED_SET
from hapjax.study import matching
from hapjax.study.contigs import MatchedContig

_CHUNK_CALLS = 1 << 18


class TargetOnly(NamedTuple):
    """A target record, or some of its ALT alleles, that the panel does not have."""

    position: int
    record: int
    alts: tuple[int, ...]


def find(matched: MatchedContig, start: int, end: int) -> list[TargetOnly]:
    """Those at positions `start` to `end`, inclusive."""
    records, found = matched.records, []
    for record in range(*records.span(start, end)):
        verdict = matched.verdicts[record]
        if verdict.leftover or (not verdict.links and matching.is_no_duplicate(verdict)):
            alts = verdict.leftover or tuple(range(1, len(records.alleles[record])))
            found.append(TargetOnly(int(records.positions[record]), record, alts))
    return found


def _line_start(matched: MatchedContig, only: TargetOnly) -> str:
    records, record = matched.records, only.record
    alleles = [records.alleles[record][allele] for allele in (0, *only.alts)]
    extent = records.extents[record].of_alleles(only.alts) if record in records.extents else None
    assessment = matched.call_store.assessments[record]
    return dosages.line_start(
        matched.name, only.position, records.ids[record], alleles, extent, assessment
    )


def _with_phase_sets(line: bytes, sets: np.ndarray) -> bytes:
    *fixed, keys, calls = line.rstrip(b"\n").split(b"\t", 9)
    names = (b"%d" % name if name >= 0 else b"." for name in (sets - FIRST_NAMED_SET).tolist())
    cells = map(b":".join, zip(calls.split(b"\t"), names, strict=True))
    return b"\t".join([*fixed, keys + b":PS", *cells]) + b"\n"


def line(
    matched: MatchedContig, only: TargetOnly, fields: Sequence[str], *, keep_sets: bool = False
) -> bytes:
    """On a contig that is imputed, all calls are in one phase; on another, `keep_sets`."""
    alleles, sets = matched.call_store.read(np.array([only.record]))
    n_alleles = len(matched.records.alleles[only.record])
    recode = np.array([0] * n_alleles + [ABSENT, MISSING], np.int8)
    recode[list(only.alts)] = numbers = 1 + np.arange(len(only.alts))
    alleles = recode[alleles]
    certainties = (alleles[:, None] == numbers[:, None, None]).astype(np.float32)
    (text,) = dosages.lines(
        [_line_start(matched, only)],
        ["TYPED;TYPED_ONLY"],
        fields,
        certainties,
        alleles,
        phased=sets > 0,
        unknown=alleles == MISSING,
    )
    return _with_phase_sets(text, sets[0]) if keep_sets and sets.max() >= FIRST_NAMED_SET else text


def blocks(
    matched: MatchedContig,
    found: Sequence[TargetOnly],
    fields: Sequence[str],
    *,
    keep_sets: bool = False,
) -> Iterator[tabix.MarkedBlocks]:
    """Their lines, as BGZF blocks."""
    step = 1 + _CHUNK_CALLS // matched.call_store.n_samples
    for start in range(0, len(found), step):
        lines = (line(matched, x, fields, keep_sets=keep_sets) for x in found[start : start + step])
        yield tabix.compress(b"".join(lines))
