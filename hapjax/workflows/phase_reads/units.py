"""Each sample's heterozygous sites on each contig, and the calls that reads make there."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from hapjax.core.errors import InputError
from hapjax.io import alignments
from hapjax.io.fragment_files import read_fragments
from hapjax.io.selection import listed
from hapjax.io.streams import PathLike
from hapjax.io.variants import Chunk, VariantFile, describe
from hapjax.panel.sites import Region, Sites, contig_key
from hapjax.probhap.fragments import Fragments, log_odds
from hapjax.study.report import log, progress


@dataclasses.dataclass
class Unit:
    """The heterozygous sites of one sample on one contig."""

    column: int
    sites: Sites
    records: np.ndarray
    alleles: np.ndarray
    fragments: Fragments | None = None
    reads: alignments.Reads | None = None
    phasing: Any = None


def find_units(
    file: VariantFile, records: Iterable[Chunk], columns: np.ndarray, region: Region | None
) -> tuple[list[Unit], int]:
    """The units, and the number of records in the file."""
    units, count = [], 0
    for contig, chunks in itertools.groupby(records, lambda x: x.sites.contig):
        parts: dict[int, list[tuple[Sites, np.ndarray, np.ndarray]]] = {c: [] for c in columns}
        for sites, alleles, _, _ in chunks:
            wanted = np.ones(len(sites), bool)
            if region is not None:
                wanted = (
                    region.on(contig)
                    & (region.start <= sites.positions)
                    & (sites.positions <= region.end)
                )
            for column in columns:
                calls = np.sort(alleles[:, column], axis=1)
                rows = np.flatnonzero(wanted & (calls[:, 0] >= 0) & (calls[:, 0] != calls[:, 1]))
                parts[column].append((sites.take(rows), count + rows, calls[rows]))
            count += len(sites)
        for column, found in parts.items():
            labels, numbers, calls = zip(*found, strict=True)
            unit = Unit(
                int(column),
                Sites.concatenate(labels),
                np.concatenate(numbers),
                np.concatenate(calls),
            )
            units += [unit] if len(unit.sites) else []
    if region is not None and not any(map(region.on, file.spans)):
        raise InputError(
            f"{file.name} has no contig {region.contig}; it has {describe(file.spans)}"
        )
    return units, count


def _weights(allele: np.ndarray, error: np.ndarray) -> np.ndarray:
    # A call that is no better than a coin says nothing; it does not speak for the other allele.
    return log_odds(allele, np.minimum(error, 0.5))


def from_fragments(path: PathLike, units: list[Unit], n_records: int) -> None:
    calls = read_fragments(path, n_records)
    for unit in units:
        site = np.searchsorted(unit.records, calls.record).clip(0, len(unit.records) - 1)
        matches = unit.alleles[site] == calls.allele[:, None]
        used = (unit.records[site] == calls.record) & matches.any(axis=1)
        weights = _weights(matches[used, 1].astype(int), calls.error[used])
        unit.fragments = Fragments.from_weights(
            calls.read[used], site[used], weights, len(calls.names), len(unit.sites)
        )


def from_alignments(
    bam: alignments.AlignmentFile,
    file: VariantFile,
    names: list[str],
    units: list[Unit],
    least_mapq: int,
) -> None:
    if not {contig_key(name) for name in bam.contigs} & {contig_key(name) for name in file.spans}:
        raise InputError(
            f"the reads are on other contigs than the variants: {bam.source.name} has "
            f"{listed(bam.contigs) or 'none'}, and {file.name} has {listed(file.spans)}"
        )
    present = set(bam.sample_of.values())
    if not present and len(names) > 1:
        raise InputError(
            f"{bam.source.name} has no read groups to tell samples apart; choose one with --samples"
        )
    if present and not present & set(names):
        raise InputError(
            f"the reads are of {listed(sorted(present))}, but the variants are of {listed(names)}; "
            "if these are the same, use --ignore-read-groups"
        )
    if present and (absent := [name for name in names if name not in present]):
        log.warning("there are no reads of %s", listed(absent))
    with contextlib.ExitStack() as stack:
        fasta = None if bam.fasta is None else stack.enter_context(alignments.open_fasta(bam.fasta))
        reads = {}
        for unit in units:
            spelled = [[allele.upper() for allele in alleles] for alleles in unit.sites.alleles]
            pairs = [(x[a], x[b]) for x, (a, b) in zip(spelled, unit.alleles.tolist(), strict=True)]
            variants = alignments.Variants(unit.sites.positions, [x[0] for x in spelled], pairs)
            key = contig_key(unit.sites.contig)
            if fasta is not None and key in map(contig_key, bam.contigs):
                variants.realign_against(fasta, unit.sites.contig)
            unit.reads = reads[key, file.all_samples[unit.column]] = alignments.Reads(variants)
        bar = stack.enter_context(progress("Reading alignments", "reads"))
        only = names[0] if not present or (len(present) == len(names) == 1) else None
        for _ in bam.collect(reads, only, least_mapq):
            bar.update()
    for unit in units:
        assert unit.reads is not None
        read, site, allele, phred = unit.reads.columns()
        weights = _weights(allele, 10 ** (-phred / 10))
        unit.fragments = Fragments.from_weights(
            read, site, weights, unit.reads.n_reads, len(unit.sites)
        )
