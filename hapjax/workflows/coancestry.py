"""Paint haplotypes with the panel's groups: how much each one copies from each group."""

import collections
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hapjax import plot
from hapjax.ancestry import contigs
from hapjax.ancestry.coancestry import coancestry
from hapjax.core.errors import InputError
from hapjax.io import figures, output
from hapjax.io.groups import NO_GROUP, Groups, read_groups
from hapjax.io.index import Contig
from hapjax.io.streams import PathLike
from hapjax.io.variants import describe
from hapjax.ls.params import Params
from hapjax.panel.core import Panel
from hapjax.study import panel_files, panels
from hapjax.study.genetic_maps import Maps
from hapjax.study.inputs import Inputs
from hapjax.study.opening import open_study
from hapjax.study.panel_rows import Selection
from hapjax.study.queries import Batch, Rates, batches
from hapjax.study.report import Account, log, progress

_COLUMNS = "sample", "haplotype", "group", "centimorgans", "chunks"
_BATCH_CELLS = 1 << 25


class _Canvas(NamedTuple):
    """One contig of the panel, the numbers of the sites that are used, and what to paint on it."""

    contig: Contig
    panel: Panel
    sites: np.ndarray
    centimorgans: np.ndarray
    work: Iterable[Batch]


def _params(rates: Rates, canvas: _Canvas, n_templates: int) -> Params:
    switch, mismatch = Params.from_map(canvas.centimorgans, n_templates, ne=rates.ne)
    if rates.switch is not None:
        switch = 1 - (1 - rates.switch) ** np.diff(canvas.sites, prepend=-1)
    usual = np.minimum(mismatch, 1 / canvas.panel.n_alleles)
    return Params(switch, usual if rates.mismatch is None else rates.mismatch)


class _Painting:
    """Each haplotype's (2, groups) lengths and chunks, summed over contigs."""

    def __init__(self, path: PathLike, of_panel: Sequence[Contig], rates: Rates) -> None:
        samples = dict.fromkeys(name for contig in of_panel for name in contig.samples)
        self.groups, self._rates = read_groups(path, list(samples)), rates
        self.totals: dict[tuple[str, int], np.ndarray] = collections.defaultdict(
            lambda: np.zeros((2, len(self.groups.names)))
        )

    def add(self, canvas: _Canvas) -> None:
        contig, panel, _, centimorgans, work = canvas
        labels = self.groups.of_haplotypes(contig.samples, contig.ploidy)
        if not (n_templates := int((labels != NO_GROUP).sum())):
            raise InputError(f"no sample of the panel's contig {contig.name} has a group")
        params = _params(self._rates, canvas, n_templates)
        lengths = contigs.site_lengths(contigs.gaps_of(centimorgans))
        for names, queries, exclude in work:
            found = coancestry(
                panel, labels, len(self.groups.names), queries, params, lengths, exclude
            )
            for name, values in zip(names, np.stack(found, 1), strict=True):
                if np.isnan(values).any():
                    log.warning("%s_%d has no possible path at these rates", *name)
                self.totals[name] += values.clip(0)


def _of_targets(inputs: Inputs, groups: PathLike, rates: Rates, leave_out: bool) -> _Painting:
    with open_study(inputs, learned=rates.learned) as study:
        painting = _Painting(groups, [x.panel_contig for x in study.typed_contigs], rates)
        for matched in study.typed_contigs:
            panel = matched.typed_panel()
            where = study.maps[matched.name].at(panel.positions)
            work = batches(study, matched, "Painting", leave_out=leave_out)
            painting.add(_Canvas(matched.panel_contig, panel, matched.typed, where, work))
    return painting


def _left_out(contig: Contig, panel: Panel, groups: Groups) -> Iterator[Batch]:
    """The haplotypes of the panel's samples that have groups, each barred from its own sample."""
    firsts = np.cumsum(contig.ploidy) - contig.ploidy
    has_group = np.array([name in groups.of_sample for name in contig.samples])
    size = max(_BATCH_CELLS // panel.n_sites, 1)
    with progress(f"Painting {contig.name}", "samples", int(has_group.sum())) as bar:
        for ploidy in (2, 1):
            alike = np.flatnonzero(has_group & (contig.ploidy == ploidy))
            for samples in (alike[i : i + size] for i in range(0, len(alike), size)):
                own = firsts[samples, None] + np.arange(ploidy)
                labels = [(contig.samples[i], copy + 1) for i in samples for copy in range(ploidy)]
                queries = panel.host_blocks.columns(own.ravel()).T
                yield Batch(labels, queries, own.repeat(ploidy, 0))
                bar.update(len(samples))


def _of_panel(inputs: Inputs, groups: PathLike, rates: Rates) -> _Painting:
    selection = Selection(inputs.region, inputs.ref_samples, inputs.drop_incomplete)
    with (
        Account(inputs.report) as account,
        panel_files.open_index(inputs.ref or (), selection, account) as index,
    ):
        spans = [(x, range(*panel_files.site_span(index, x, inputs.region))) for x in index.contigs]
        if not (used := [contig for contig, span in spans if span]):
            held = describe(panel_files.index_spans(index))
            raise panel_files.NothingSelected(index.name, inputs.region, held)
        maps, painting = Maps(inputs.map), _Painting(groups, used, rates)
        haploid = [contig.name for contig in used if contig.ploidy.max() == 1]
        maps.load([contig.name for contig in used], rates.learned, haploid=haploid)
        for contig, span in (pair for pair in spans if pair[1]):
            sites, blocks = index.read(contig, span.start, span.stop)
            maps.warn_if_beside(sites)
            panel = panels.as_panel(index, contig, sites, blocks)
            where, work = (
                maps[contig.name].at(panel.positions),
                _left_out(contig, panel, painting.groups),
            )
            painting.add(_Canvas(contig, panel, np.array(span), where, work))
    account.show()
    return painting


def _heat_map(painting: _Painting, by_group: bool) -> "plot.Figure":
    """A row for each sample, or for each group of them."""
    names, of_sample = painting.groups
    rows = dict.fromkeys(names if by_group else (), np.zeros(len(names)))
    for (sample, _), (lengths, _) in painting.totals.items():
        row = names[of_sample[sample]] if by_group else sample
        rows[row] = rows.get(row, 0) + lengths
    return plot.coancestry(np.array(list(rows.values())), list(rows), names)


def paint_groups(
    inputs: Inputs,
    groups: PathLike,
    out: PathLike | None,
    rates: Rates,
    *,
    leave_out: bool = False,
    picture: PathLike | None = None,
) -> None:
    """Write the coancestry of the targets, or of the panel itself if `inputs.target` is empty."""
    inputs.check_outputs(out, picture, also=[rates.file, groups])
    figures.check(picture)
    if inputs.target:
        painting = _of_targets(inputs, groups, rates, leave_out)
    else:
        painting = _of_panel(inputs, groups, rates)
    with output.table(out, _COLUMNS) as write:
        for label, totals in painting.totals.items():
            for group, length, chunks in zip(painting.groups.names, *totals, strict=True):
                write(*label, group, f"{length:.6g}", f"{chunks:.6g}")
    figures.save(picture, lambda: _heat_map(painting, by_group=not inputs.target))
