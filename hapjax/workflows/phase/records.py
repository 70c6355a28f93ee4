"""Write a file's own records again, with the phase that their windows were given."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from hapjax.core.alleles import ABSENT, MISSING
from hapjax.io import bgzf, rewriting
from hapjax.io.genotypes import UNNAMED_SET
from hapjax.io.records import Record
from hapjax.io.rewriting import EditFields, Rewriter
from hapjax.io.selection import Regions
from hapjax.io.variants import Chunk, VariantFile
from hapjax.study import sharing
from hapjax.study.call_stores import haploid_calls
from hapjax.study.phase_windows import PhasedCalls
from hapjax.study.phased_contigs import SharedPhasing
from hapjax.study.phasing import ContigPhaser

_NO_QUALITY = -1
_CHUNKS_A_PART = 8


def _phased_runs(phasing: SharedPhasing, name: str) -> Callable[[int, int], PhasedCalls | None]:
    """Gives a run of a contig's records in one phase, or None if the contig is not phased."""
    if name not in phasing.contigs:
        return lambda start, stop: None
    contig, fetch = phasing.contigs[name], phasing.results(name)

    @functools.lru_cache(1)
    def core(number: int) -> PhasedCalls:
        phased, join = fetch(number)
        return phased.joined(join)

    def run(start: int, stop: int) -> PhasedCalls:
        parts = [
            [table[max(start - first, 0) : stop - first] for table in core(number)]
            for number, (first, after) in enumerate(contig.cores)
            if first < stop and start < after
        ]
        return PhasedCalls(*map(np.concatenate, zip(*parts, strict=True)))

    return run


def _new_calls(chunk: Chunk, haplotypes: np.ndarray, ploidy: np.ndarray) -> np.ndarray:
    """With each call's own ploidy. An allele that its record does not name stays missing."""
    n_alleles = np.array([len(alleles) for alleles in chunk.sites.alleles])
    calls = np.where(haplotypes < n_alleles[:, None, None], haplotypes, MISSING)
    calls[haploid_calls(chunk.alleles, ploidy), 1] = ABSENT
    return calls


def _texts(first: int, second: int, quality: int) -> tuple[bytes, bytes, bytes]:
    """A call's GT, PS and PQ."""
    genotype = b"%d" % first if second == ABSENT else b"%d|%d" % (first, second)
    score = b"." if quality == _NO_QUALITY else b"%d" % quality
    return genotype.replace(b"%d" % MISSING, b"."), b".", score


def _edits(columns: np.ndarray, calls: np.ndarray, qualities: np.ndarray) -> Iterator[EditFields]:
    """Those of (calls, 2) new alleles. Few differ, and each is spelled once."""
    # Four bytes are sorted as one number.
    fields = np.column_stack([calls, qualities, 0 * qualities]).astype(np.int8)
    distinct, which = np.unique(fields.view(np.int32).ravel(), return_inverse=True)
    rows = distinct.view(np.int8).reshape(-1, 4)[:, :3].tolist()
    texts = np.array([_texts(*row) for row in rows], object).reshape(-1, 3)
    return zip(columns.tolist(), *texts[which].T.tolist(), strict=True)


class PhasedText:
    """Turns chunks of a file's records into BGZF text."""

    def __init__(self, file: VariantFile, has_qualities: bool) -> None:
        self.file, self._has_qualities = file, has_qualities
        self._kept = None if file.samples == file.all_samples else file.columns.tolist()
        self.rewriter = Rewriter(file.header, [b"PQ"] if has_qualities else [])

    def blocks(self, chunk: Chunk, phased: PhasedCalls | None, ploidy: np.ndarray) -> bytes:
        if phased is None:
            unchanged = (self.rewriter.line(record, [], self._kept) for record in chunk.records)
            return bgzf.compress(b"".join(unchanged))
        old, new = chunk.alleles, _new_calls(chunk, phased.haplotypes, ploidy)
        heterozygous = (new[..., 0] != new[..., 1]) & (new[..., 1] != ABSENT)
        is_scored = heterozygous & (old.min(axis=2) >= 0) & self._has_qualities
        qualities = np.where(is_scored, rewriting.phred(phased.confidence), _NO_QUALITY)
        had_a_set = self.file.phase_sets(chunk) > UNNAMED_SET
        changes = heterozygous | (old == MISSING).any(axis=2) | had_a_set
        edits = _edits(self.file.columns[changes.nonzero()[1]], new[changes], qualities[changes])
        lines = (
            self.rewriter.line(record, list(itertools.islice(edits, count)), self._kept, bars=True)
            for record, count in zip(chunk.records, changes.sum(axis=1).tolist(), strict=True)
        )
        return bgzf.compress(b"".join(lines))


def _runs(batches: Iterator[list[Record]]) -> Iterator[tuple[list[Record], tuple[int, int]]]:
    """Each of a contig's batches, with the run of its records."""
    start = 0
    for batch in batches:
        yield batch, (start, start := start + len(batch))


def write_share(
    work: sharing.Workshare,
    contigs: list[ContigPhaser],
    phasing: SharedPhasing,
    region: Regions,
    text: PhasedText,
) -> None:
    """Write this process's share of the records. Those of contigs that are not phased pass."""
    file, part_numbers = text.file, itertools.count()
    by_contig = itertools.groupby(file.batches(region), lambda batch: batch[0].contig)
    for contig, (name, batches) in zip(contigs, by_contig, strict=True):
        phased, ploidy, runs = _phased_runs(phasing, name), contig.call_store.ploidy, _runs(batches)
        for first in runs:
            of_part = itertools.chain([first], itertools.islice(runs, _CHUNKS_A_PART - 1))
            if work.takes(number := next(part_numbers)):
                with work.part(number) as stream:
                    chunks = ((file.chunk(batch), phased(*run)) for batch, run in of_part)
                    stream.writelines(text.blocks(*pair, ploidy) for pair in chunks)
                continue
            # Only process 0 writes the header, which must fit the others' records too.
            for batch, _ in of_part:
                for record in batch if work.is_leader else ():
                    text.rewriter.note(record)
    header = text.rewriter.header(file.samples)
    work.finish(next(part_numbers), header, text.rewriter.last_position)
