"""Allele frequencies in a panel, by which the truth's sites are binned."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hapjax.core.alleles import ABSENT
from hapjax.io import foreign_panels
from hapjax.io.bulk_variants import BulkVariantFile
from hapjax.io.streams import Source, distinct_paths
from hapjax.panel.sites import Sites
from hapjax.study import panel_files
from hapjax.study.panel_files import PanelPaths
from hapjax.study.panel_rows import Selection, rows_of_variants
from hapjax.study.report import Account
from hapjax.workflows.compare.linking import link
from hapjax.workflows.compare.runs import SiteRuns

_COMPLETE_SITES = Selection(drop_incomplete=True)


def _counted_from_text(source: Source, counts: SiteRuns[np.ndarray]) -> bool:
    """This saves nesting the panel. It fails at a haploid call, whose weight the index decides."""
    for rows in rows_of_variants(BulkVariantFile(source), _COMPLETE_SITES, Account()):
        haplotypes = rows.calls.reshape(len(rows.sites), -1)
        if haplotypes.min() == ABSENT:
            return False
        carriers = (haplotypes == allele for allele in range(1, rows.sites.n_alleles.max()))
        alts = [np.bitwise_count(np.packbits(x, axis=1)).sum(axis=1, dtype=int) for x in carriers]
        counts.append(rows.sites, np.stack([haplotypes.shape[1] - sum(alts), *alts], axis=1))
    return True


@contextlib.contextmanager
def allele_counts(panel: PanelPaths) -> Iterator[SiteRuns[np.ndarray]]:
    """(sites, alleles) for each run of a panel's sites."""
    first, *others = paths = distinct_paths(panel)
    with contextlib.ExitStack() as stack:
        if not others:
            foreign_panels.refuse(first)
            source = stack.enter_context(Source(first))
            counts = stack.enter_context(SiteRuns[np.ndarray]())
            if source.head.startswith(b"##") and _counted_from_text(source, counts):
                yield counts
                return
            if source.path != Path(first):
                paths = [source.path]  # A pipe cannot be read again, but its copy can.
        counts = stack.enter_context(SiteRuns[np.ndarray]())
        with panel_files.open_index(paths, _COMPLETE_SITES, Account()) as index:
            for contig in index.contigs:
                for piece in range(len(contig.pieces)):
                    sites, blocks = index.piece(contig, piece)
                    counts.append(sites, blocks.allele_counts(sites.n_alleles.max()))
        yield counts


def in_panel(panel: SiteRuns[np.ndarray], contig: str | None, truth: Sites) -> np.ndarray:
    """(sites, alleles): the frequency of the truth's ALT alleles; 0 if the panel lacks one."""
    frequencies = np.zeros((len(truth), truth.n_alleles.max()))
    for sites, counts in panel.facing(contig, truth):
        shares, linkage = counts / counts.sum(axis=1, keepdims=True), link(sites, truth)
        frequencies[linkage.records, 1] = shares[linkage.sites, 1]
        for record, verdict in linkage.others.items():
            for site, _, recode in verdict.links:
                for allele, code in enumerate(recode):
                    if code > 0 or (code == 0 and len(recode) == 2):
                        frequencies[record, allele] = shares[site, code]
    return frequencies
