"""One contig of the targets, linked site by site to the panel."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hapjax.core.alleles import ABSENT, MISSING
from hapjax.io.index import Contig, Index
from hapjax.panel import blocks, nesting
from hapjax.panel.sites import Region, Sites, haplotype_names
from hapjax.study import matching, panels
from hapjax.study.call_stores import Calls, CallStore
from hapjax.study.matching import Verdicts

if TYPE_CHECKING:
    from hapjax.panel.core import Panel


class _LinkTable(NamedTuple):
    """All links, sorted by the panel's site.

    Attributes:
        recodes: For each link, the panel's allele for each of the record's. `MISSING` and
            `ABSENT` index a row from its end, and stay as they are.
        changes: Whether a link's recoding changes any allele that its record can have.
    """

    sites: np.ndarray
    records: np.ndarray
    recodes: np.ndarray
    changes: np.ndarray


@dataclasses.dataclass
class MatchedContig:
    """One contig of the targets, with the panel's sites that its records type.

    Attributes:
        contig: The panel's contig, or None if it has none of this name.
        regions: The parts of the contig that were asked for, with no flanks.
        span: The run of the panel's sites that lies in the regions and their flanks.
        records: The target's own sites.
        call_store: The target's own calls.
        verdicts: What became of each record.
    """

    index: Index
    contig: Contig | None
    regions: list[Region]
    span: tuple[int, int]
    records: Sites
    call_store: CallStore
    verdicts: Verdicts

    @property
    def name(self) -> str:
        """As the target spells it."""
        return self.records.contig

    @property
    def panel_contig(self) -> Contig:
        """`contig`, which a contig with typed sites always has."""
        assert self.contig is not None
        return self.contig

    @property
    def template_names(self) -> tuple[str, ...]:
        return haplotype_names(self.panel_contig.samples, self.panel_contig.ploidy.tolist())

    @functools.cached_property
    def _links(self) -> _LinkTable:
        plain, plain_sites = self.verdicts.plain()
        links = [link for verdict in self.verdicts.others() for link in verdict.links]
        most_alleles = max((len(link.recode) for link in links), default=0)
        recodes = np.full((len(links) + len(plain), max(most_alleles, 2) + 2), MISSING, np.int8)
        recodes[:, ABSENT], recodes[len(links) :, :2] = ABSENT, (0, 1)
        for row, link in zip(recodes, links, strict=False):
            row[: len(link.recode)] = link.recode
            # As in a split record, an allele that the panel lacks is none of the site's ALTs.
            row[list(self.verdicts[link.record].leftover)] = 0
        sites = np.append(np.array([link.site for link in links], int), plain_sites)
        records = np.append(np.array([link.record for link in links], int), plain)
        changes = np.array([link.recode != (0, 1) for link in links] + [False] * len(plain), bool)
        order = np.lexsort((records, sites))
        return _LinkTable(sites[order], records[order], recodes[order], changes[order])

    @functools.cached_property
    def typed(self) -> np.ndarray:
        """The panel's sites at which the targets have calls, in order."""
        return np.unique(self._links.sites)

    @functools.cached_property
    def _first_links(self) -> np.ndarray:
        """The first link of each typed site, and then the number of links."""
        return np.append(np.searchsorted(self._links.sites, self.typed), len(self._links.sites))

    @functools.cached_property
    def typed_positions(self) -> np.ndarray:
        return self.records.positions[self._links.records[self._first_links[:-1]]]

    def typed_run(self, start: int, stop: int) -> slice:
        """The typed sites that lie in a run of the panel's."""
        return slice(*np.searchsorted(self.typed, [start, stop]).tolist())

    def first_records(self, start: int, stop: int) -> dict[int, int]:
        """For the typed sites in a run of the panel's, the first target record of each."""
        run = self.typed_run(start, stop)
        records = self._links.records[self._first_links[:-1][run]]
        return dict(zip(self.typed[run].tolist(), records.tolist(), strict=True))

    def position(self, site: int) -> int:
        offsets = self.panel_contig.offsets
        piece = int(np.searchsorted(offsets, site, side="right")) - 1
        return int(self.index.sites(self.panel_contig, piece).positions[site - offsets[piece]])

    def calls(self, typed: slice = slice(None), samples: slice = slice(None)) -> Calls:
        """The targets' calls at a run of the typed sites, in the panel's allele numbers."""
        start, stop, _ = typed.indices(len(self.typed))
        links = np.arange(self._first_links[start], self._first_links[max(start, stop)])
        alleles, sets = self.call_store.read(self._links.records[links], samples)
        for row in np.flatnonzero(self._links.changes[links]):
            alleles[row] = self._links.recodes[links[row]][alleles[row]]
        first_rows = self._first_links[start:stop] - self._first_links[start]
        return _one_row_a_site(Calls(alleles, sets), first_rows)

    def turns(self, typed: slice, samples: slice) -> np.ndarray | None:
        """Where other phasings differ from `calls`, if the calls were phased in this run."""
        return self.call_store.turns(self._links.records[self._first_links[:-1][typed]], samples)

    def panel(self, start: int, stop: int) -> "Panel":
        """The panel at a run of its sites."""
        contig = self.panel_contig
        return panels.as_panel(self.index, contig, *self.index.read(contig, start, stop))

    def typed_pieces(self, typed: slice = slice(None)) -> Iterator[tuple[Sites, blocks.Blocks]]:
        """The panel at a run of the typed sites, from one piece of the index at a time."""
        contig, wanted = self.panel_contig, self.typed[typed]
        offsets = contig.offsets
        for piece, run in enumerate(np.split(wanted, np.searchsorted(wanted, offsets[1:-1]))):
            if len(kept := run - offsets[piece]):
                sites, tree = self.index.piece(contig, piece)
                yield sites.take(kept), nesting.subset(tree, kept)

    def typed_panel(self, typed: slice = slice(None)) -> "Panel":
        """The panel at a run of the typed sites."""
        labels, trees = zip(*self.typed_pieces(typed), strict=True)
        sites, tree = Sites.concatenate(labels), blocks.concatenate(trees)
        return panels.as_panel(self.index, self.panel_contig, sites, tree)


def _one_row_a_site(calls: Calls, first_rows: np.ndarray) -> Calls:
    """Merge the rows of split records, each into the first row of its site."""
    alleles, sets = calls
    if len(first_rows) == len(alleles):
        return calls
    for row in np.setdiff1d(np.arange(len(alleles)), first_rows):
        into = first_rows[np.searchsorted(first_rows, row) - 1]
        earlier, later = (Calls(alleles[i], sets[i]).heterozygous for i in (into, row))
        in_two_sets = earlier & later & (sets[into] != sets[row])
        unphased = (earlier & (sets[into] == 0)) | (later & (sets[row] == 0)) | in_two_sets
        alleles[into] = matching.merge_calls(alleles[into], alleles[row])
        sets[into] = np.where(unphased, 0, np.where(later, sets[row], sets[into]))
    return Calls(alleles[first_rows], sets[first_rows])
