"""Reference panels and their PBWTs, from files."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from hapjax.core.errors import InputError
from hapjax.io.index import Contig, Index
from hapjax.io.selection import Regions, Samples, listed
from hapjax.io.variants import as_typed, describe
from hapjax.panel.blocks import Blocks
from hapjax.panel.sites import Sites, haplotype_names
from hapjax.study.panel_files import PanelPaths, index_spans, open_index, site_span
from hapjax.study.panel_rows import Selection
from hapjax.study.report import Account

if TYPE_CHECKING:
    from hapjax.panel.core import Panel
    from hapjax.panel.pbwt import PBWT


def as_panel(index: Index, contig: Contig, sites: Sites, blocks: Blocks) -> "Panel":
    # Imported here so that `hapjax index` runs without JAX.
    from hapjax.panel.core import Panel

    names = haplotype_names(contig.samples, contig.ploidy.tolist())
    return Panel(blocks, sites.n_alleles, sites.positions, sites, names)


def read_panel(
    path: PanelPaths,
    *,
    region: Regions = None,
    samples: Samples = None,
    drop_incomplete: bool = False,
) -> "Panel":
    """Read one contig of a VCF, BCF or index file.

    Args:
        path: The file, or several that hold parts of the panel. A format is found from content.
        region: Such as "chr20:1,000,000-2,000,000", or several on one contig. A file with several
            contigs needs one.
        samples: Names, or a file of names. They keep the file's order.
        drop_incomplete: Drop sites with a missing call or an unphased heterozygote, instead of
            refusing them.
    """
    with _one_contig(path, Selection(region, samples, drop_incomplete)) as (index, contig, span):
        return as_panel(index, contig, *index.read(contig, *span))


def read_pbwt(path: PanelPaths, *, region: Regions = None) -> "PBWT":
    """The PBWT of `read_panel`'s panel. For a whole contig, an index may already hold it."""
    from hapjax.panel.pbwt import PBWT

    with _one_contig(path, Selection(region)) as (index, contig, span):
        panel = as_panel(index, contig, *index.read(contig, *span))
        return stored_pbwt(index, contig, panel.n_alleles) or PBWT.from_panel(panel)


def stored_pbwt(index: Index, contig: Contig, n_alleles: np.ndarray) -> "PBWT | None":
    """The index's own, if it has one and `n_alleles` is for every site of the contig."""
    from hapjax.panel.pbwt import PBWT

    if len(n_alleles) < contig.offsets[-1] or (indexed := index.orders(contig, n_alleles)) is None:
        return None
    orders, spacing = indexed
    return PBWT.from_orders(orders, n_alleles, spacing)


@contextlib.contextmanager
def _one_contig(
    path: PanelPaths, selection: Selection
) -> Iterator[tuple[Index, Contig, tuple[int, int]]]:
    with Account() as account, open_index(path, selection, account) as index:
        spans = [(contig, site_span(index, contig, selection.region)) for contig in index.contigs]
        spans = [(contig, span) for contig, span in spans if span[0] < span[1]]
        if not spans:
            region, held = as_typed(selection.region), describe(index_spans(index))
            raise InputError(f"{index.name} has no sites in the region {region}; it has {held}")
        if len(spans) > 1:
            names = listed(contig.name for contig, _ in spans)
            raise InputError(f"{index.name} has several contigs ({names}); choose one with region=")
        account.show()
        yield index, *spans[0]
