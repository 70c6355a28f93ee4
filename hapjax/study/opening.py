"""A panel, targets and a map, opened together with their sites matched."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from hapjax.core.alleles import ABSENT, MISSING
from hapjax.core.errors import InputError
from hapjax.io.index import Contig, Index
from hapjax.io.maps import UNIFORM, GeneticMap, MapFile
from hapjax.io.selection import parse_region
from hapjax.io.streams import PathLike, Source
from hapjax.io.variants import VariantFile, describe
from hapjax.panel import blocks, nesting
from hapjax.panel.sites import MAX_POSITION, Sites, contig_key
from hapjax.study import matching, panels
from hapjax.study.inputs import Inputs
from hapjax.study.matching import Verdict
from hapjax.study.report import Account, log
from hapjax.study.targets import Calls, CallStore, read_targets

if TYPE_CHECKING:
    from hapjax.panel.core import Panel


@dataclasses.dataclass
class MatchedContig:
    """One contig of the targets, with the panel's sites that its records type.

    Attributes:
        contig: The panel's contig, or None if it has none of this name.
        span: The run of the panel's sites that lies in the region.
        records: The target's own sites.
    """

    index: Index
    contig: Contig | None
    span: tuple[int, int]
    records: Sites
    stored: CallStore
    verdicts: list[Verdict]

    @functools.cached_property
    def _links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sites, records and recoding tables, by site. Negative codes index the table's end."""
        links = sorted(link for verdict in self.verdicts for link in verdict.links)
        tables = np.full((len(links), 2 + max((len(x.recode) for x in links), default=0)), MISSING)
        tables[:, ABSENT] = ABSENT
        for table, link in zip(tables, links, strict=True):
            table[: len(link.recode)] = link.recode
        sites, records = (np.array([link[i] for link in links], int) for i in (0, 1))
        return sites, records, tables.astype(np.int8)

    @functools.cached_property
    def typed(self) -> np.ndarray:
        """The panel's sites at which the targets have calls, in order."""
        return np.unique(self._links[0])

    @functools.cached_property
    def typed_positions(self) -> np.ndarray:
        sites, records, _ = self._links
        return self.records.positions[records[np.searchsorted(sites, self.typed)]]

    def first_records(self, start: int, stop: int) -> dict[int, int]:
        """For the typed sites in a run of the panel's, the first target record of each."""
        sites, records, _ = self._links
        run = slice(*np.searchsorted(sites, [start, stop]))
        return dict(zip(sites[run][::-1].tolist(), records[run][::-1].tolist(), strict=True))

    def position(self, site: int) -> int:
        assert self.contig is not None
        return int(self.index.read(self.contig, site, site + 1)[0].positions[0])

    def calls(self, typed: slice = slice(None), samples: slice = slice(None)) -> Calls:
        """The targets' calls at a run of the typed sites, in the panel's allele numbers."""
        sites, records, tables = self._links
        edges = np.append(np.searchsorted(sites, self.typed), len(sites))
        start, stop, _ = typed.indices(len(self.typed))
        links = np.arange(edges[start], edges[max(start, stop)])
        alleles, sets = self.stored.read(records[links], samples)
        plain = (tables[links, 0] == 0) & (tables[links, 1] == 1) & (tables[links, 2:] < 0).all(1)
        plain &= np.array([len(self.records.alleles[r]) == 2 for r in records[links]], bool)
        for row in np.flatnonzero(~plain):
            alleles[row] = tables[links[row]][alleles[row]]
        first = edges[start:stop] - edges[start]
        for row in np.setdiff1d(np.arange(len(links)), first):
            into = first[np.searchsorted(first, row) - 1]
            was, now = (Calls(alleles[i], sets[i]).heterozygous for i in (into, row))
            unphased = (was & (sets[into] == 0)) | (now & (sets[row] == 0))
            alleles[into] = matching.merge_calls(alleles[into], alleles[row], unphased)
            sets[into] = np.where(unphased, 0, np.where(now, sets[row], sets[into]))
        return (
            Calls(alleles, sets) if len(first) == len(links) else Calls(alleles[first], sets[first])
        )

    def panel(self, start: int, stop: int) -> "Panel":
        """The panel at a run of its sites."""
        assert self.contig is not None
        return panels.as_panel(self.index, self.contig, *self.index.read(self.contig, start, stop))

    def typed_panel(self, typed: slice = slice(None)) -> "Panel":
        """The panel at a run of the typed sites. It is read a piece at a time."""
        assert self.contig is not None
        wanted, offsets = self.typed[typed], self.contig.offsets
        pieces = np.searchsorted(offsets, wanted, side="right") - 1
        labels, trees = [], []
        for piece in np.unique(pieces):
            sites, tree = self.index.piece(self.contig, piece)
            kept = wanted[pieces == piece] - offsets[piece]
            labels.append(sites.take(kept))
            trees.append(nesting.subset(tree, kept))
        tree = blocks.concatenate(trees)
        return panels.as_panel(self.index, self.contig, Sites.concatenate(labels), tree)


class Maps:
    """The genetic map of each contig: from a file, or 1 cM/Mb."""

    def __init__(self, path: PathLike | None) -> None:
        self._file = None if path is None else MapFile(path)
        self._contigs: dict[str, GeneticMap] = {}

    def load(self, contigs: list[str], learned: dict[str, GeneticMap] | None = None) -> None:
        """Check now that the map serves these contigs, and not after hours of work."""
        self._contigs = {contig_key(name): points for name, points in (learned or {}).items()}
        contigs = [name for name in contigs if contig_key(name) not in self._contigs]
        if not contigs:
            return
        if self._file is None:
            log.info("No genetic map was given: assuming 1 cM/Mb")
            return
        if len(contigs) > 1 and not self._file.names_contigs:
            raise InputError(
                f"{self._file.name} has no chromosome column, but the run has {len(contigs)} "
                "contigs; choose one with --region"
            )
        self._contigs |= {contig_key(name): self._file.contig(name) for name in contigs}
        self._file = None

    def __getitem__(self, contig: str) -> GeneticMap:
        return self._contigs.get(contig_key(contig), UNIFORM)


@dataclasses.dataclass
class Study:
    """Everything that a command reads. `contigs` has those of the targets, in their order."""

    target: VariantFile
    index: Index
    contigs: list[MatchedContig]
    maps: Maps
    account: Account
    stack: contextlib.ExitStack

    @property
    def last_position(self) -> int:
        ends = [contig.pieces[-1].end for contig in self.index.contigs]
        return max(ends + [int(shared.records.positions[-1]) for shared in self.contigs])

    @property
    def typed_contigs(self) -> list[MatchedContig]:
        return [shared for shared in self.contigs if len(shared.typed)]


@contextlib.contextmanager
def open_study(
    inputs: Inputs,
    *,
    uses_map: bool = True,
    flank: int = 0,
    learned: dict[str, GeneticMap] | None = None,
) -> Iterator[Study]:
    """Read and match the inputs, with `flank` more base pairs around a region.

    A `learned` map replaces the file's. The account of sites is shown when the block ends.
    """
    if inputs.ref is None:
        raise InputError("a reference panel is needed: give --ref")
    region = parse_region(inputs.region)
    if region is not None and flank:
        start, end = max(region.start - flank, 0), min(region.end + flank, MAX_POSITION)
        region = region._replace(start=start, end=end)
    with contextlib.ExitStack() as stack:
        account = stack.enter_context(Account(inputs.report))
        maps = Maps(inputs.map)
        target = VariantFile(stack.enter_context(Source(inputs.target)), inputs.samples)
        targets = read_targets(target, region, stack)
        keys = {contig_key(sites.contig) for sites, _ in targets}
        selection = panels.Selection(
            region, inputs.ref_samples, inputs.drop_incomplete, lambda c: contig_key(c) in keys
        )
        try:
            index = stack.enter_context(panels.open_index(inputs.ref, selection, account))
        except panels.NothingSelected as nothing:
            raise _no_overlap(inputs, target, nothing.spans, account) from None
        found = []
        for sites, _ in targets:
            contig = index.find(sites.contig)
            found.append({} if contig is None else match_index(index, contig, sites))
        plain = [
            verdict.reason
            for (sites, _), verdicts in zip(targets, found, strict=True)
            for record, verdict in verdicts.items()
            if not matching.is_palindromic(sites.alleles[record])
        ]
        flips, swaps = matching.FLIPPED in plain, matching.SWAPPED in plain
        contigs = []
        for (sites, stored), verdicts in zip(targets, found, strict=True):
            contig = index.find(sites.contig)
            span = (0, 0) if contig is None else panels.site_span(index, contig, region)
            final = matching.settle(
                sites, verdicts, fix_strand=inputs.fix_strand, flips=flips, swaps=swaps
            )
            for record, verdict in enumerate(final):
                account.add("target", verdict.outcome, verdict.reason, sites, [record])
            contigs.append(MatchedContig(index, contig, span, sites, stored, final))
        study = Study(target, index, contigs, maps, account, stack)
        if not study.typed_contigs:
            raise _no_overlap(inputs, target, panels.index_spans(index), account)
        if account.total("target", matching.DROPPED) > sum(len(s) for s, _ in targets) / 2:
            log.warning("most target sites are not in the panel; are both on one genome build?")
        if uses_map or inputs.map is not None:
            maps.load([shared.records.contig for shared in study.typed_contigs], learned)
        yield study
    account.show()


def match_index(index: Index, contig: Contig, target: Sites) -> dict[int, Verdict]:
    verdicts: dict[int, Verdict] = {}
    for number, (piece, offset) in enumerate(zip(contig.pieces, contig.offsets, strict=False)):
        first, stop = target.span(piece.start, piece.end)
        if first < stop:
            matching.match_piece(index.sites(contig, number), int(offset), target, verdicts)
    return verdicts


def _no_overlap(
    inputs: Inputs, target: VariantFile, panel: dict[str, list[int]], account: Account
) -> InputError:
    reasons = "".join(f"\n{line}" for line in account.lines())
    return InputError(
        f"the target and the panel share no usable site. {target.name} has "
        f"{describe(target.spans)}; {inputs.ref} has {describe(panel)}. "
        f"Check that both are on the same genome build, such as GRCh37 or GRCh38.{reasons}"
    )
