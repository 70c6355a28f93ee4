"""Genotype likelihoods at known SNPs, from aligned reads."""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pysam

from hapjax.io import read_evidence
from hapjax.io.fragment_files import UNSTATED_PHRED
from hapjax.io.read_evidence import DEPTH, PHREDS, PLOIDY, Evidence
from hapjax.panel.sites import Sites

LEAST_MAPQ = 10
_SKIPPED = pysam.FUNMAP | pysam.FSECONDARY | pysam.FQCFAIL | pysam.FDUP
_ALIGNED = {pysam.CMATCH, pysam.CEQUAL, pysam.CDIFF}
_ONLY_READ, _ONLY_REFERENCE = {pysam.CINS, pysam.CSOFT_CLIP}, {pysam.CDEL, pysam.CREF_SKIP}
_READS_AT_A_TIME = 1 << 12
_BASES = "ACGT"


def changed_base(ref: str, alt: str) -> int | None:
    """The offset of the one base in which two alleles differ; None if they are no SNP."""
    if len(ref) != len(alt):
        return None
    changes = [i for i, (a, b) in enumerate(zip(ref.upper(), alt.upper(), strict=True)) if a != b]
    is_snp = len(changes) == 1 and all(x[changes[0]].upper() in _BASES for x in (ref, alt))
    return changes[0] if is_snp else None


class Snps(NamedTuple):
    """The ALT alleles of some sites that change one base, by position from 0.

    Attributes:
        rows: The place of each among all the sites' ALT alleles.
        ref: The ASCII code of its REF base, as `alt` has that of its own.
    """

    positions: np.ndarray
    rows: np.ndarray
    ref: np.ndarray
    alt: np.ndarray

    @classmethod
    def of(cls, sites: Sites) -> "Snps":
        changes = {
            alleles: [
                (offset, number, ord(alleles[0][offset].upper()), ord(alt[offset].upper()))
                for number, alt in enumerate(alleles[1:])
                if (offset := changed_base(alleles[0], alt)) is not None
            ]
            for alleles in set(sites.alleles)
        }
        found = [(site, *x) for site, alleles in enumerate(sites.alleles) for x in changes[alleles]]
        site, offsets, numbers, ref, alt = np.array(found, np.int64).reshape(-1, 5).T
        first_rows = np.cumsum(sites.n_alleles - 1) - (sites.n_alleles - 1)
        columns = sites.positions[site] - 1 + offsets, first_rows[site] + numbers, ref, alt
        return cls(*(column[np.argsort(columns[0], kind="stable")] for column in columns))


class BaseCalls(NamedTuple):
    """Each base that a molecule has at a SNP, with its Phred score and its read's."""

    sample: np.ndarray
    molecule: np.ndarray
    snp: np.ndarray
    base: np.ndarray
    phred: np.ndarray
    mapq: np.ndarray

    def take(self, chosen: np.ndarray) -> "BaseCalls":
        return BaseCalls(*(column[chosen] for column in self))


def joined(parts: Iterable[BaseCalls]) -> BaseCalls:
    nothing = [np.zeros(0, np.int64)] * len(BaseCalls._fields)
    return BaseCalls(*map(np.concatenate, zip(nothing, *parts, strict=True)))


class _ReadBatch:
    """Reads end to end, and their runs of aligned bases."""

    def __init__(self) -> None:
        self.bases, self.phreds = bytearray(), bytearray()
        self.runs: list[tuple[int, ...]] = []

    def add(self, read: pysam.AlignedSegment, sample: int, molecule: int) -> None:
        if not (sequence := read.query_sequence):
            return
        position, offset, mapq = read.reference_start, len(self.bases), read.mapping_quality
        for operation, length in read.cigartuples or ():
            if operation in _ALIGNED:
                self.runs.append((position, length, offset, sample, molecule, mapq))
                position, offset = position + length, offset + length
            elif operation in _ONLY_READ:
                offset += length
            elif operation in _ONLY_REFERENCE:
                position += length
        self.bases += sequence.encode()
        # Some instruments have no base qualities, and write 0 for all.
        phreds = read.query_qualities
        self.phreds += phreds if phreds and any(phreds) else bytes([UNSTATED_PHRED]) * len(sequence)

    def calls(self, snps: Snps) -> BaseCalls:
        table = np.array(self.runs, np.int64).reshape(-1, 6)
        start, length, offset, sample, molecule, mapq = table.T
        first, stop = snps.positions.searchsorted([start, start + length])
        run = np.repeat(np.arange(len(table)), stop - first)
        snp = np.arange(len(run)) + (stop - (stop - first).cumsum())[run]
        places = offset[run] + snps.positions[snp] - start[run]
        base, phred = (np.frombuffer(x, np.uint8)[places] for x in (self.bases, self.phreds))
        base = np.where(base == ord("="), snps.ref[snp], base)
        calls = BaseCalls(sample[run], molecule[run], snp, base, phred.astype(np.int64), mapq[run])
        return calls.take(base != ord("N"))


def _once_a_molecule(calls: BaseCalls) -> BaseCalls:
    """Where mates overlap, the better base stands. If the other differs, it loses that score."""
    calls = calls.take(np.lexsort((-calls.phred, calls.snp, calls.molecule)))
    is_repeat = np.zeros(len(calls.snp), bool)
    is_repeat[1:] = (np.diff(calls.molecule) == 0) & (np.diff(calls.snp) == 0)
    clashes = np.flatnonzero(is_repeat[1:] & (np.diff(calls.base) != 0))
    calls.phred[clashes] -= calls.phred[clashes + 1]
    return calls.take(~is_repeat)


def base_calls(
    reads: Iterable[pysam.AlignedSegment],
    sample_of: Callable[[pysam.AlignedSegment], int | None],
    snps: Snps,
) -> BaseCalls:
    """From one file's reads on the SNPs' contig. A read whose sample is None is not used."""
    usable = (x for x in reads if not x.flag & _SKIPPED and x.mapping_quality >= LEAST_MAPQ)
    numbered, parts = enumerate(usable), []
    molecules: dict[tuple[object, ...], int] = {}
    while some := list(itertools.islice(numbered, _READS_AT_A_TIME)):
        batch = _ReadBatch()
        for molecule, read in some:
            if (sample := sample_of(read)) is None:
                continue
            if read.is_paired and read.query_name != "*":
                # Names may repeat, so mates must also agree on where they both are.
                starts = sorted((read.reference_start, read.next_reference_start))
                molecule = molecules.setdefault((sample, read.query_name, *starts), molecule)
            batch.add(read, sample, molecule)
        parts.append(batch.calls(snps))
    return _once_a_molecule(joined(parts))


def is_known(calls: BaseCalls, snps: Snps) -> np.ndarray:
    """Whether each base is that of any allele at its position."""
    alleles = np.concatenate([snps.positions * 256 + bases for bases in (snps.ref, snps.alt)])
    return np.isin(snps.positions[calls.snp] * 256 + calls.base, alleles)


def evidence(calls: BaseCalls, snps: Snps, n_rows: int, n_samples: int) -> Evidence:
    """(rows, samples, 5), from calls of known bases. A misplaced read shows either allele."""
    error = np.minimum(10 ** (-calls.phred / 10), 0.75)
    misplaced = 10 ** (-calls.mapq / 10)
    right, wrong = ((1 - misplaced) * x + misplaced / 2 for x in (1 - error, error / 3))
    is_alt = calls.base == snps.alt[calls.snp]
    if_ref, if_alt = np.where(is_alt, wrong, right), np.where(is_alt, right, wrong)
    cells, cell = np.unique(snps.rows[calls.snp] * n_samples + calls.sample, return_inverse=True)
    likelihoods = if_ref, (if_ref + if_alt) / 2, if_alt
    phreds = [np.bincount(cell, -10 * np.log10(x), len(cells)) for x in likelihoods]
    found = read_evidence.blank(n_rows * n_samples)
    found[cells, PHREDS] = read_evidence.scaled(np.stack(phreds, axis=-1))
    found[cells, PLOIDY], found[cells, DEPTH] = 2, np.bincount(cell).clip(0, 255)
    return found.reshape(n_rows, n_samples, -1)
