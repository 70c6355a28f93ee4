"""A target file's calls, held on disk by contig."""

import contextlib
import itertools
from typing import NamedTuple

import numpy as np

from hapjax.core.alleles import ABSENT, MISSING
from hapjax.io.genotypes import FIRST_NAMED_SET
from hapjax.io.selection import Regions, listed
from hapjax.io.spool import Spool
from hapjax.io.variants import Chunk, VariantFile
from hapjax.panel.sites import Region, Sites
from hapjax.study.report import log, progress

_IN_MEMORY = 1 << 21
"""Every contig has a store at once, so each must soon move to disk."""


class Calls(NamedTuple):
    """(sites, samples, 2) alleles, and (sites, samples) phase sets, 0 where unphased."""

    alleles: np.ndarray
    sets: np.ndarray

    @property
    def heterozygous(self) -> np.ndarray:
        """Where the order of a call's two alleles matters. That includes `./1`."""
        return (self.alleles[..., 0] != self.alleles[..., 1]) & (self.alleles[..., 1] != ABSENT)


def haploid_calls(alleles: np.ndarray, ploidy: np.ndarray) -> np.ndarray:
    """(sites, samples). A wholly missing call has the ploidy of the one before it."""
    called = (alleles >= 0).any(axis=2)
    source = np.maximum.accumulate(np.where(called, np.arange(len(alleles))[:, None], -1))
    source = np.where(source < 0, called.argmax(axis=0), source)
    haploid = np.take_along_axis(alleles[..., 1] == ABSENT, source, axis=0)
    return np.where(called.any(axis=0), haploid, ploidy == 1)


class PhaseSetWatch:
    """Follows a contig's calls, to see whose heterozygotes are not all in one phase set."""

    def __init__(self, n_samples: int) -> None:
        self._first_set = np.zeros(n_samples, np.int32)
        self.broken = np.zeros(n_samples, bool)

    def see(self, calls: Calls) -> None:
        heterozygous = calls.heterozygous
        highest = np.where(heterozygous, calls.sets, 0).max(axis=0)
        self._first_set = np.where(self._first_set == 0, highest, self._first_set)
        apart = (calls.sets == 0) | (calls.sets != self._first_set)
        self.broken |= (heterozygous & apart).any(axis=0)


class CallStore:
    """The calls of one contig.

    Attributes:
        assessments: Each record's QUAL and FILTER.
        called: Whether a sample has any allele that is not missing.
        has_named_sets: Whether any call has a PS or PSL.
        turns: Each call's `OtherPhasings.turns`, once the calls have been phased; else no rows.
    """

    def __init__(self, n_samples: int) -> None:
        self.n_samples = n_samples
        self.assessments: list[tuple[str, str]] = []
        self.called = np.zeros(n_samples, bool)
        self.has_named_sets = False
        self._alleles = Spool((n_samples, 2), np.int8, _IN_MEMORY)
        self._sets = Spool((n_samples,), np.int32, _IN_MEMORY)
        self.turns = Spool((n_samples,), np.uint8, _IN_MEMORY)
        self._called_diploid = np.zeros(n_samples, bool)
        self._written_diploid = np.zeros(n_samples, bool)
        self._watch = PhaseSetWatch(n_samples)

    def append(self, calls: Calls) -> None:
        self._alleles.append(calls.alleles)
        self._sets.append(calls.sets)
        self._watch.see(calls)
        self.has_named_sets |= bool(calls.sets.max() >= FIRST_NAMED_SET)
        first, second = calls.alleles[..., 0], calls.alleles[..., 1]
        called = (first != MISSING) | (second >= 0)
        self.called |= called.any(axis=0)
        self._called_diploid |= (called & (second != ABSENT)).any(axis=0)
        self._written_diploid |= (second != ABSENT).any(axis=0)

    @property
    def unphased(self) -> np.ndarray:
        """Whether a sample has an unphased heterozygote, or more than one phase set."""
        return self._watch.broken

    @property
    def ploidy(self) -> np.ndarray:
        """Each sample's highest ploidy on the contig."""
        # `.` and `./.` are written for either ploidy, so real calls decide where there are any.
        return 1 + np.where(self.called, self._called_diploid, self._written_diploid)

    @property
    def has_diploid_calls(self) -> bool:
        return bool(self._called_diploid.any())

    def read(self, records: np.ndarray, samples: slice = slice(None)) -> Calls:
        return Calls(self._alleles.read(records, samples), self._sets.read(records, samples))

    def close(self) -> None:
        self._alleles.close()
        self._sets.close()
        self.turns.close()


def read_targets(
    file: VariantFile, region: Regions, stack: contextlib.ExitStack, flank: int = 0
) -> list[tuple[Sites, CallStore]]:
    """Every contig of a file that has records in some regions, or within `flank` of them.

    The storage lives as long as `stack`.
    """
    contigs = []
    with progress("Reading the targets", "sites") as bar:
        chunks = file.chunks(region, flank=flank)
        for _, on_contig in itertools.groupby(chunks, lambda chunk: chunk.sites.contig):
            store = stack.enter_context(contextlib.closing(CallStore(len(file.samples))))
            parts = []
            for chunk in on_contig:
                store.append(Calls(chunk.alleles, file.phase_sets(chunk)))
                store.assessments += _assessments(chunk)
                parts.append(chunk.sites)
                bar.update(len(chunk.sites))
            contigs.append((Sites.concatenate(parts), store))
    warn_of_empty_regions(file, region, [sites for sites, _ in contigs], flank)
    return contigs


def _assessments(chunk: Chunk) -> list[tuple[str, str]]:
    """Equal ones share their memory."""
    distinct: dict[tuple[str, str], tuple[str, str]] = {}
    return [distinct.setdefault(x, x) for x in (record.assessment for record in chunk.records)]


def warn_of_empty_regions(
    file: VariantFile, regions: Regions, contigs: list[Sites], flank: int
) -> None:
    def has_records(region: Region) -> bool:
        spans = (
            sites.span(part.start, part.end)
            for sites in contigs
            for part in file.parts(sites.contig, [region], flank)
        )
        return any(start < stop for start, stop in spans)

    if empty := [str(region) for region in file.regions(regions) if not has_records(region)]:
        log.warning("%s has no records in the region %s", file.name, listed(empty))
