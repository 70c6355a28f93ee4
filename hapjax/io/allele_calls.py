"""Which allele an aligned read has at each heterozygous site."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pysam
from rapidfuzz.distance import Levenshtein

from hapjax.core.errors import InputError
from hapjax.io.fasta import Fasta, agree, plain_bases
from hapjax.io.fragment_files import UNSTATED_PHRED

LONGEST_ALLELE = 200
_FLANK, _PHRED_AN_EDIT, _MOST_EDITS = 10, 8, 3
_BASES = frozenset("ACGTN")
# By CIGAR operation, MIDNSHP=XB: whether it moves along the reference, and along the read.
_ON_REFERENCE = np.array([1, 0, 1, 1, 0, 0, 0, 1, 1, 0])
_ON_READ = np.array([1, 1, 0, 0, 1, 0, 0, 1, 1, 0])


class AlleleCalls(NamedTuple):
    """The sites that a read tells about, which of their two alleles it has, and Phred scores."""

    sites: np.ndarray
    alleles: np.ndarray
    phred: np.ndarray


class _LocalHaplotypes(NamedTuple):
    """What a read would spell with each allele of a site, over a stretch of the reference."""

    start: int
    end: int
    sequences: tuple[str, str]

    def call(self, bases: str) -> tuple[int, int] | None:
        """The nearer allele by edit distance, and its Phred score."""
        edits = [Levenshtein.distance(bases, sequence) for sequence in self.sequences]
        allele = int(edits[1] < edits[0])
        # A read that is like neither, as across a longer deletion, is only nearer the shorter.
        if edits[0] == edits[1] or 2 * edits[allele] >= len(self.sequences[allele]):
            return None
        return allele, _PHRED_AN_EDIT * min(abs(edits[0] - edits[1]), _MOST_EDITS)


class _Cigar:
    """How a read's bases lie on the reference, from `start` up to `end`."""

    def __init__(self, start: int, steps: Sequence[tuple[int, int]]) -> None:
        table = np.fromiter(itertools.chain.from_iterable(steps), int, 2 * len(steps))
        self._operations, self._lengths = table.reshape(-1, 2).T
        self._reference_ends = start + np.cumsum(self._lengths * _ON_REFERENCE[self._operations])
        self._read_ends = np.cumsum(self._lengths * _ON_READ[self._operations])
        self.start, self.end = start, int(self._reference_ends[-1])

    def in_read(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each position's offset in the read, and whether a base is aligned there."""
        step = self._reference_ends.searchsorted(positions, "right")
        step = np.minimum(step, len(self._operations) - 1)
        aligned = (_ON_READ[self._operations[step]] == 1) & (positions < self.end)
        return self._read_ends[step] - (self._reference_ends[step] - positions) * aligned, aligned

    def spans(self, start: int, end: int) -> bool:
        """Whether the read runs all along a stretch, with no intron in it."""
        introns = self._operations == pysam.CREF_SKIP
        ends = self._reference_ends[introns]
        is_cut = ((ends - self._lengths[introns] < end) & (start < ends)).any()
        return self.start <= start and end <= self.end and not is_cut

    def spelled_out(self, sequence: str, reference: str) -> str:
        """With the base of `reference`, which begins where the read does, for each `=`."""
        bases = np.frombuffer(sequence.encode(), np.uint8).copy()
        offsets, aligned = self.in_read(self.start + np.arange(len(reference)))
        aligned[aligned] = bases[offsets[aligned]] == ord("=")
        bases[offsets[aligned]] = np.frombuffer(reference.encode(), np.uint8)[aligned]
        return bases.tobytes().decode()


def _phred_at(read: pysam.AlignedSegment, offsets: np.ndarray) -> np.ndarray:
    """Some instruments have no base qualities, and write 0 for all."""
    qualities = np.asarray(read.query_qualities or ())
    return qualities[offsets].astype(int) if qualities.any() else offsets * 0 + UNSTATED_PHRED


class AlleleCaller:
    """One sample's heterozygous sites on one contig, each with its two alleles in some order.

    Attributes:
        is_snp: Where the alleles differ in one base, which is then simply looked up.
        needs_reference: The other sites that can be called, once `realign_against` has a genome.
    """

    def __init__(
        self, positions: np.ndarray, refs: Sequence[str], pairs: Sequence[tuple[str, str]]
    ) -> None:
        self._starts, self._refs, self._pairs = positions - 1, refs, pairs
        self._offsets, self._bases = np.zeros(len(refs), int), np.zeros((len(refs), 2), np.uint8)
        self._haplotypes: dict[int, _LocalHaplotypes] = {}
        self._reference: tuple[Fasta, str] | None = None
        self.is_snp, self.needs_reference = np.zeros((2, len(refs)), bool)
        for site, (ref, (first, second)) in enumerate(zip(refs, pairs, strict=True)):
            if not _BASES.issuperset(first + second):
                continue
            differences = [i for i, (a, b) in enumerate(zip(first, second, strict=False)) if a != b]
            if len(ref) == len(first) == len(second) and len(differences) == 1:
                self._offsets[site] = offset = differences[0]
                self._bases[site] = ord(first[offset]), ord(second[offset])
                self.is_snp[site] = True
            elif max(len(ref), len(first), len(second)) <= LONGEST_ALLELE:
                self.needs_reference[site] = positions[site] > 0

    def realign_against(self, fasta: Fasta, contig: str) -> None:
        """`contig` is the FASTA file's name for it."""
        self._reference = fasta, contig
        for site in np.flatnonzero(self.needs_reference).tolist():
            self._haplotypes[site] = self._local_haplotypes(site, fasta, contig)
        self.needs_reference[:] = False

    @property
    def can_call(self) -> np.ndarray:
        return self.is_snp | np.isin(np.arange(len(self.is_snp)), list(self._haplotypes))

    def _local_haplotypes(self, site: int, fasta: Fasta, contig: str) -> _LocalHaplotypes:
        """With enough flank to differ, however long the repeat that an indel lies in."""
        start, ref, (first, second) = int(self._starts[site]), self._refs[site], self._pairs[site]
        low, end = max(start - _FLANK, 0), start + len(ref)
        around = fasta.bases(contig, low, end + LONGEST_ALLELE)
        if not agree(found := around[start - low : end - low], ref):
            raise InputError(
                f"REF at {contig}:{start + 1} is {ref}, but the FASTA file {fasta.name} has "
                f"{found or 'no base there'}; check that both are of one genome build"
            )
        left, right = plain_bases(around[: start - low]), plain_bases(around[end - low :])
        pairs = zip(first + right, second + right, strict=False)
        repeat = next((i for i, (a, b) in enumerate(pairs) if a != b), len(right))
        right = right[: repeat + _FLANK]
        return _LocalHaplotypes(
            low, end + len(right), (left + first + right, left + second + right)
        )

    def calls(self, read: pysam.AlignedSegment) -> AlleleCalls | None:
        """None if the read shows no allele."""
        first, stop = self._starts.searchsorted([read.reference_start, read.reference_end or 0])
        if first >= stop or not (sequence := read.query_sequence):
            return None
        cigar = _Cigar(read.reference_start, read.cigartuples or ())
        sites = np.arange(first, stop)
        offsets, aligned = cigar.in_read(self._starts[sites] + self._offsets[sites])
        offsets = np.where(aligned, offsets, 0)
        bases = np.frombuffer(sequence.encode(), np.uint8)[offsets]
        if "=" in sequence:
            written = [ord(self._refs[site][self._offsets[site]]) for site in sites]
            bases = np.where(bases == ord("="), written, bases)
        matches = (self._bases[sites] == bases[:, None]) & aligned[:, None]
        is_called, alleles = matches.any(axis=1), matches[:, 1].astype(np.int8)
        phred = _phred_at(read, offsets)
        for site, (allele, score) in self._realigned(range(first, stop), sequence, cigar).items():
            is_called[site - first], alleles[site - first], phred[site - first] = (
                True,
                allele,
                score,
            )
        if not is_called.any():
            return None
        return AlleleCalls(sites[is_called], alleles[is_called], phred[is_called])

    def _realigned(self, sites: range, sequence: str, cigar: _Cigar) -> dict[int, tuple[int, int]]:
        """The allele and Phred score at those of a read's sites that are no SNPs."""
        if self._reference is None:
            return {}
        near = {site: self._haplotypes[site] for site in sites if site in self._haplotypes}
        if near and "=" in sequence:
            fasta, contig = self._reference
            reference = plain_bases(fasta.bases(contig, cigar.start, cigar.end))
            sequence = cigar.spelled_out(sequence, reference)
        found = {}
        for site, haplotypes in near.items():
            if cigar.spans(haplotypes.start, haplotypes.end):
                (low, high), _ = cigar.in_read(np.array([haplotypes.start, haplotypes.end - 1]))
                if call := haplotypes.call(sequence[low : high + 1]):
                    found[site] = call
        return found
