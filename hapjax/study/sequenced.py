"""A study of sequenced samples: a panel, a map, and likelihoods from a VCF or from reads."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hapjax.core.errors import InputError
from hapjax.io import headers
from hapjax.io.index import Contig, Index
from hapjax.io.maps import GeneticMap
from hapjax.io.pileups import Snps
from hapjax.io.read_evidence import Evidence
from hapjax.io.records import encode
from hapjax.io.selection import listed, parse_regions
from hapjax.io.streams import PathLike, distinct_paths
from hapjax.io.variants import describe
from hapjax.panel.sites import Region, Sites, alias_key, pair_contigs, regions_on
from hapjax.study import panel_files
from hapjax.study.aligned_samples import AlignedSamples
from hapjax.study.genetic_maps import Maps
from hapjax.study.inputs import Inputs
from hapjax.study.likelihood_records import LinkedRows
from hapjax.study.opening import Study
from hapjax.study.panel_rows import Selection
from hapjax.study.report import Account

Reader = Callable[[slice], Evidence]
"""From some samples to their (rows, samples, 5) evidence in one window."""


class SequencedContig(NamedTuple):
    """A contig of the panel, with the targets' name and header line for it.

    Attributes:
        reader: For a run of the panel's sites, and the number of its first.
    """

    name: str
    line: bytes
    panel_contig: Contig
    regions: Sequence[Region]
    reader: Callable[[Sites, int], Reader]


@dataclasses.dataclass(frozen=True)
class SequencedStudy:
    """`name` is that of the targets' files, and `unindexed` has those that must be read whole."""

    name: str
    samples: Sequence[str]
    index: Index
    maps: Maps
    contigs: Sequence[SequencedContig]
    unindexed: Sequence[str] = ()


def of_likelihoods(study: Study) -> SequencedStudy:
    declared = {headers.defined(line): line for line in study.target.header}
    contigs = []
    for matched in study.typed_contigs:
        name, rows = encode(matched.name), LinkedRows(matched)
        line = declared.get((b"contig", name), headers.contig_line(name))
        reader = functools.partial(functools.partial, rows.evidence)
        contigs.append(
            SequencedContig(matched.name, line, matched.panel_contig, matched.regions, reader)
        )
    target = study.target
    return SequencedStudy(target.name, target.samples, study.index, study.maps, contigs)


def pieces_of(index: Index, contig: Contig, start: int, stop: int) -> Iterator[Sites]:
    """A run of a contig's sites, as they are stored."""
    for number, (low, high) in enumerate(itertools.pairwise(contig.offsets.tolist())):
        if start < high and low < stop:
            chosen = np.arange(max(start, low), min(stop, high)) - low
            yield index.sites(contig, number).take(chosen)


def _account_for(index: Index, contig: SequencedContig, account: Account) -> None:
    for region in contig.regions:
        span = index.span(contig.panel_contig, region.start, region.end)
        for sites in pieces_of(index, contig.panel_contig, *span):
            is_read = np.zeros(len(sites), bool)
            is_read[np.repeat(np.arange(len(sites)), sites.n_alleles - 1)[Snps.of(sites).rows]] = (
                True
            )
            account.add("panel", "read", "", sites, np.flatnonzero(is_read))
            reason = "not a SNP, so imputed from its neighbours"
            account.add("panel", "not read", reason, sites, np.flatnonzero(~is_read))


def _pileup_reader(reads: AlignedSamples, contig: str, sites: Sites, first_site: int) -> Reader:
    return functools.partial(reads.evidence, contig, Snps.of(sites), sites)


def _shared_contigs(
    reads: AlignedSamples, index: Index, regions: Sequence[Region]
) -> Iterator[SequencedContig]:
    for own, name in sorted(
        pair_contigs(index.names, reads.contigs).items(), key=lambda x: index.names.index(x[0])
    ):
        if parts := regions_on(name, regions, reads.contigs):
            line = b"##contig=<ID=%b,length=%d>" % (encode(name), reads.contigs[name])
            reader = functools.partial(_pileup_reader, reads, name)
            yield SequencedContig(name, line, index.contigs[index.names.index(own)], parts, reader)


def _no_shared_contig(inputs: Inputs, reads: AlignedSamples, panel_contents: str) -> InputError:
    return InputError(
        f"the reads and the panel share no site{' in the region' * bool(inputs.region)}. "
        f"{reads.name} has the contigs {listed(reads.contigs) or '(none)'}; "
        f"{panel_files.panel_name(inputs.ref)} has {panel_contents}"
    )


@contextlib.contextmanager
def open_reads(
    inputs: Inputs,
    paths: Sequence[PathLike],
    fasta: PathLike | None,
    flank: int,
    learned: Mapping[str, GeneticMap],
) -> Iterator[SequencedStudy]:
    """As `open_study`, for BAM and CRAM files. Reads are taken a window at a time, later."""
    if not distinct_paths(inputs.ref):
        raise InputError("a reference panel is needed: give --ref")
    with contextlib.ExitStack() as stack:
        account, maps = stack.enter_context(Account(inputs.report)), Maps(inputs.map)
        is_strict = not inputs.allow_few_matches
        reads = AlignedSamples(paths, fasta, inputs.samples, stack, checks_build=is_strict)
        regions, keys = (
            parse_regions(inputs.region, reads.contigs),
            set(map(alias_key, reads.contigs)),
        )
        selection = Selection(
            [x for region in regions for x in regions_on(region.contig, [region], (), flank)]
            or None,
            inputs.ref_samples,
            inputs.drop_incomplete,
            wanted=lambda contig: alias_key(contig) in keys,
        )
        try:
            index = stack.enter_context(
                panel_files.open_index(inputs.ref or (), selection, account)
            )
        except panel_files.NothingSelected as nothing:
            raise _no_shared_contig(inputs, reads, nothing.contents) from None
        if not (contigs := list(_shared_contigs(reads, index, regions))):
            raise _no_shared_contig(inputs, reads, describe(panel_files.index_spans(index)))
        maps.load([contig.name for contig in contigs], learned)
        for contig in contigs:
            _account_for(index, contig, account)
        yield SequencedStudy(reads.name, reads.samples, index, maps, contigs, reads.unindexed)
    account.show()
