"""The calls that reads make at heterozygous sites, from alignments or from a fragment file."""

import collections
import enum
from collections.abc import Sequence

import numpy as np
import pysam

from hapjax.core.errors import InputError
from hapjax.io.alignments import AlignmentFile
from hapjax.io.allele_calls import AlleleCaller
from hapjax.io.fasta import Fasta
from hapjax.io.fragment_files import UNSTATED_PHRED, read_fragments
from hapjax.io.molecules import Alignment, SampleReads
from hapjax.io.selection import listed
from hapjax.io.streams import PathLike
from hapjax.io.variants import VariantFile
from hapjax.panel.sites import pair_contigs
from hapjax.probhap.fragments import Fragments
from hapjax.study.report import log, progress
from hapjax.workflows.phase_reads.heterozygotes import Heterozygotes

_SKIPPED = pysam.FUNMAP | pysam.FSECONDARY | pysam.FQCFAIL | pysam.FDUP
_COIN_PHRED = 3
"""A call of this quality or less is wrong at least half the time."""


def from_fragment_file(
    path: PathLike, file: VariantFile, contigs: Sequence[Heterozygotes]
) -> list[Fragments]:
    """For one sample's contigs. A file that calls an allele 2 or more numbers them as VCF does."""
    calls = read_fragments(path, sum(count for *_, count in file.spans.values()))
    if (calls.error == 1).all():  # Qualities that are all 0 are none.
        calls.error[:] = 10 ** (-UNSTATED_PHRED / 10)
    located = []
    for contig in contigs:
        rows = np.flatnonzero(np.isin(calls.record, contig.records))
        site = contig.records.searchsorted(calls.record[rows])
        located.append((rows, site, contig.alleles[site] == calls.allele[rows, None]))
    is_as_vcf = any((calls.allele[rows[same.any(axis=1)]] > 1).any() for rows, _, same in located)
    fragments = []
    for contig, (rows, site, same) in zip(contigs, located, strict=True):
        matches = same if is_as_vcf else calls.allele[rows, None] == np.arange(2)
        used = matches.any(axis=1)
        read, error = calls.read[rows[used]], calls.error[rows[used]]
        fragments.append(contig.fragments(read, site[used], matches[used, 1].astype(int), error))
    return fragments


class Fate(enum.Enum):
    """What became of some alignments."""

    SKIPPED = "are unmapped, secondary, duplicates or failed quality control"
    LOW_MAPQ = "have a mapping quality under --min-mapq"
    OTHER_SAMPLE = "are in no read group of a sample to phase (see --ignore-read-groups)"
    NO_CALL = "show no allele of a heterozygous site"
    LOW_QUALITY = f"have base qualities of {_COIN_PHRED} or less at their sites"
    USED = "make calls"


def _sole_samples(files: Sequence[AlignmentFile], names: Sequence[str]) -> list[str | None]:
    """For each file, the sample that all its reads are of; None if their read groups decide."""
    stated = [set(file.sample_of.values()) for file in files]
    for file, samples in zip(files, stated, strict=True):
        if not samples and len(names) > 1:
            raise InputError(
                f"{file.name} has no read groups to tell samples apart; choose one with --samples"
            )
    present = set().union(*(samples or names for samples in stated))
    if present.isdisjoint(names):
        raise InputError(
            f"the reads are of {listed(sorted(present))}, but the variants are of {listed(names)}; "
            "if these are the same, use --ignore-read-groups"
        )
    if absent := [name for name in names if name not in present]:
        log.warning("there are no reads of %s", listed(absent))
    for file, samples in zip(files, stated, strict=True):
        if samples and samples.isdisjoint(names):
            log.warning("%s is not used: its reads are of %s", file.name, listed(sorted(samples)))
    return [names[0] if len(names) == 1 and x <= set(names) else None for x in stated]


def _variant_contigs(files: Sequence[AlignmentFile], variants: VariantFile) -> list[dict[str, str]]:
    """For each file, the variant file's name for each of its contigs that has one."""
    pairs = [pair_contigs(variants.spans, file.contigs) for file in files]
    for file in (file for file, found in zip(files, pairs, strict=True) if not found):
        fault = (
            f"the reads are on other contigs than the variants: {file.name} has "
            f"{listed(file.contigs) or 'none'}, and {variants.name} has {listed(variants.spans)}"
        )
        if not any(pairs):
            raise InputError(fault)
        log.warning("%s", fault)
    return [{own: name for name, own in found.items()} for found in pairs]


class AlignedReads:
    """Sorts the alignments of some files among the samples and contigs of a variant file.

    Attributes:
        callers: One for each of `heterozygotes`.
        fates: How many alignments met each.
    """

    def __init__(
        self,
        files: Sequence[AlignmentFile],
        variants: VariantFile,
        names: Sequence[str],
        heterozygotes: Sequence[Heterozygotes],
    ) -> None:
        self.files, self._variants, self._heterozygotes = files, variants, heterozygotes
        self._contigs = _variant_contigs(files, variants)
        self._sole_samples, self._names = _sole_samples(files, names), set(names)
        self._places = {
            (x.sites.contig, variants.all_samples[x.column]): i for i, x in enumerate(heterozygotes)
        }
        self.callers = [AlleleCaller(x.sites.positions, *x.spelled()) for x in heterozygotes]
        self._reads = [SampleReads() for _ in heterozygotes]
        self.fates: collections.Counter[Fate] = collections.Counter()
        self._aligned_to = {name for contigs in self._contigs for name in contigs.values()}
        if absent := dict.fromkeys(x for x, _ in self._places if x not in self._aligned_to):
            log.warning("the reads have no contig %s, so it is not phased", listed(absent))

    def realign_against(self, fasta: Fasta) -> None:
        """Let sites other than SNPs be called too."""
        names = pair_contigs(self._variants.spans, fasta.lengths)
        has = f"it has {listed(fasta.lengths)}"
        if not names:
            wanted = listed(self._variants.spans)
            raise InputError(f"the FASTA file {fasta.name} has no contig {wanted}; {has}")
        absent = []
        for (contig, _), caller in zip(self._places, self.callers, strict=True):
            if contig in self._aligned_to and caller.needs_reference.any():
                if contig in names:
                    caller.realign_against(fasta, names[contig])
                else:
                    absent.append(contig)
        if absent:
            fault = f"the FASTA file {fasta.name} has no contig {listed(dict.fromkeys(absent))}"
            log.warning("%s, so only SNPs are phased there; %s", fault, has)

    def _sample(self, alignment: Alignment) -> str:
        sample_of = self.files[alignment.file].sample_of
        return self._sole_samples[alignment.file] or sample_of.get(alignment.group or "", "")

    def _place(self, alignment: Alignment, sample: str) -> int | None:
        contig = self._contigs[alignment.file].get(alignment.contig or "", "")
        return self._places.get((contig, sample))

    def _add(self, alignment: Alignment, min_mapq: int) -> Fate:
        record = alignment.record
        if record.flag & _SKIPPED or alignment.contig is None:
            return Fate.SKIPPED
        if (sample := self._sample(alignment)) not in self._names:
            return Fate.OTHER_SAMPLE
        if record.mapping_quality < min_mapq:
            return Fate.LOW_MAPQ
        place = self._place(alignment, sample)
        if place is None or (calls := self.callers[place].calls(record)) is None:
            return Fate.NO_CALL
        self._reads[place].add(alignment, calls)
        return Fate.USED if calls.phred.max() > _COIN_PHRED else Fate.LOW_QUALITY

    def collect(self, min_mapq: int) -> list[Fragments]:
        with progress("Reading alignments", "reads") as bar:
            for alignment in (alignment for file in self.files for alignment in file):
                self.fates[self._add(alignment, min_mapq)] += 1
                bar.update()
        fragments = []
        for heterozygotes, reads in zip(self._heterozygotes, self._reads, strict=True):
            read, site, allele, phred = reads.columns()
            fragments.append(heterozygotes.fragments(read, site, allele, 10 ** (-phred / 10)))
        return fragments

    def read_of(self, alignment: Alignment) -> tuple[int, int] | None:
        """Its place among the heterozygotes, and its read among the fragments there."""
        place = self._place(alignment, self._sample(alignment))
        if place is None or alignment.record.flag & _SKIPPED:
            return None
        read = self._reads[place].read_of(alignment)
        return None if read is None else (place, read)

    def why_no_calls(self, min_mapq: int) -> str:
        if not self.fates:
            return f"there are no alignments in {listed(file.name for file in self.files)}"
        counts = (
            f"{count:,} {fate.value}{f' {min_mapq}' * (fate is Fate.LOW_MAPQ)}"
            for fate, count in self.fates.most_common()
        )
        cause = f"of {self.fates.total():,} alignments, {'; '.join(counts)}"
        if self.fates.most_common(1)[0][0] is Fate.NO_CALL:
            cause += ". Are the reads and the variants on one genome build?"
        return cause
