"""Each sample's heterozygous sites on each contig, and their phase once reads have given it."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.io.selection import Regions, listed
from hapjax.io.variants import Chunk, VariantFile, as_typed
from hapjax.panel.sites import Region, Sites, find_contig
from hapjax.probhap import Phasing
from hapjax.probhap.fragments import Fragments, log_odds
from hapjax.study.exclusions import find_exclusions
from hapjax.study.report import log


class Heterozygotes(NamedTuple):
    """The heterozygous sites of one sample on one contig.

    Attributes:
        column: The sample's, in the variant file.
        records: Each site's number among all the file's records.
        alleles: (sites, 2), the lower allele and the higher. Reads call them 0 and 1.
        lead: The site that stands for each in the model. That is itself, except for the second
            half of a 1/2 genotype that is split into two records, whose ALT is the first's 0.
    """

    column: int
    sites: Sites
    records: np.ndarray
    alleles: np.ndarray
    lead: np.ndarray

    @property
    def second_halves(self) -> np.ndarray:
        return np.flatnonzero(self.lead != np.arange(len(self.lead)))

    def spelled(self) -> tuple[list[str], list[tuple[str, str]]]:
        """Each site's REF, and the two alleles for reads to tell apart; `*` at second halves."""
        written = [[allele.upper() for allele in alleles] for alleles in self.sites.alleles]
        refs = [alleles[0] for alleles in written]
        pairs = [(x[a], x[b]) for x, (a, b) in zip(written, self.alleles.tolist(), strict=True)]
        for second in self.second_halves:
            first = self.lead[second]
            ref = max(refs[first], refs[second], key=len)
            lower, higher = (pairs[x][1] + ref[len(refs[x]) :] for x in (second, first))
            refs[first], pairs[first], pairs[second] = ref, (lower, higher), ("*", "*")
        return refs, pairs

    def fragments(
        self, read: np.ndarray, site: np.ndarray, allele: np.ndarray, error: np.ndarray
    ) -> Fragments:
        """From calls in any order."""
        lead = self.lead[site]
        # A call that is no better than a coin says nothing; it does not speak for the other allele.
        weights = log_odds(allele ^ (lead != site), np.minimum(error, 0.5))
        return Fragments.from_weights(read, lead, weights, read.max(initial=-1) + 1, len(self.lead))

    def with_second_halves(self, phasing: Phasing) -> Phasing:
        """Each takes its first half's block and scores, and the other haplotype."""
        seconds, lead = self.second_halves, self.lead
        haplotype, link, transition = (
            x[lead] for x in (phasing.haplotype, phasing.link, phasing.transition)
        )
        phased = seconds[haplotype[seconds] != MISSING]
        haplotype[phased] ^= 1
        neighbours = phased[lead[phased] == phased - 1]
        link[neighbours] = transition[neighbours] = 1
        return phasing._replace(
            haplotype=haplotype,
            link=link,
            transition=transition,
            block=phasing.block[lead],
            posterior=phasing.posterior[lead],
            emission=phasing.emission[lead],
            confidence=phasing.confidence[lead],
        )


class PhasedHeterozygotes(NamedTuple):
    heterozygotes: Heterozygotes
    fragments: Fragments
    phasing: Phasing

    def read_origins(self) -> tuple[np.ndarray, np.ndarray]:
        """The pruned block that says most about each read, or -1, and its haplotype there."""
        fragments, phasing = self.fragments, self.phasing
        used = phasing.block[fragments.site] >= 0
        site, n_sites = fragments.site[used], fragments.n_sites
        pairs = fragments.read[used].astype(np.int64) * n_sites + phasing.block[site]
        pairs, pair_of_call = np.unique(pairs, return_inverse=True)
        votes = fragments.weights[used] * (1 - 2 * phasing.haplotype[site])
        odds = np.bincount(pair_of_call, votes, len(pairs))
        # The strongest comes last, and so stays.
        order = np.argsort(np.abs(odds), kind="stable")
        order = order[np.abs(odds[order]) > 1e-6]
        reads, blocks = np.divmod(pairs[order], n_sites)
        block, origin = np.full(fragments.n_reads, -1), np.zeros(fragments.n_reads, int)
        block[reads], origin[reads] = blocks, odds[order] < 0
        return block, origin


def _leads(sites: Sites, alleles: np.ndarray) -> np.ndarray:
    lead, is_free = np.arange(len(sites)), alleles[:, 0] == 0
    for first, second, clashes in find_exclusions(sites, slice(0, len(sites))):
        if is_free[first] and is_free[second] and clashes[alleles[first, 1], alleles[second, 1]]:
            lead[second], is_free[[first, second]] = first, False
    return lead


def _on_contig(
    chunks: Iterable[Chunk], columns: Sequence[int], parts: Sequence[Region], n_before: int
) -> list[Heterozygotes]:
    pieces: dict[int, list[tuple[Sites, np.ndarray, np.ndarray]]] = {x: [] for x in columns}
    for sites, alleles, _, _ in chunks:
        is_wanted = np.zeros(len(sites), bool)
        for part in parts:
            is_wanted[slice(*sites.span(part.start, part.end))] = True
        for column in columns:
            calls = np.sort(alleles[:, column], axis=1)
            rows = np.flatnonzero(is_wanted & (calls[:, 0] >= 0) & (calls[:, 0] != calls[:, 1]))
            pieces[column].append((sites.take(rows), n_before + rows, calls[rows]))
        n_before += len(sites)
    found = []
    for column in columns:
        site_pieces, record_pieces, call_pieces = zip(*pieces[column], strict=True)
        if len(sites := Sites.concatenate(site_pieces)):
            records, calls = np.concatenate(record_pieces), np.concatenate(call_pieces)
            found.append(Heterozygotes(column, sites, records, calls, _leads(sites, calls)))
    return found


def find_heterozygotes(
    file: VariantFile, chunks: Iterable[Chunk], columns: Sequence[int], region: Regions
) -> list[Heterozygotes]:
    """By contig and then by sample, from all of a file's chunks."""
    regions, found, n_before = file.regions(region), [], 0
    for contig, on_contig in itertools.groupby(chunks, lambda chunk: chunk.sites.contig):
        found += _on_contig(on_contig, columns, file.parts(contig, regions), n_before)
        n_before += file.spans[contig][2]
    if absent := [x.contig for x in regions if find_contig(x.contig, file.spans) is None]:
        fault = f"{file.name} has no contig {listed(absent)}, of the region {as_typed(region)}"
        if len(absent) == len(regions):
            raise InputError(f"{fault}; it has {file.contents()}")
        log.warning("%s", fault)
    if idle := sorted(set(columns) - {x.column for x in found}):
        where = f" in the region {as_typed(region)}" if regions else ""
        names = listed(file.all_samples[column] for column in idle)
        log.warning("sample %s has no heterozygous call%s, so nothing to phase", names, where)
    return found
