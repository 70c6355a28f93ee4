"""Paint target haplotypes with the panel segments that they copy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hapjax import ls, plot
from hapjax.core.alleles import MISSING
from hapjax.io import figures, output
from hapjax.io.streams import PathLike
from hapjax.ls import streaming
from hapjax.panel.shelved import LongQueries, ShelvedPanel
from hapjax.study.inputs import Inputs
from hapjax.study.opening import open_study
from hapjax.study.queries import Rates, long_batches, shelved_panels
from hapjax.study.report import log

_COLUMNS = "sample", "haplotype", "contig", "start", "end", "template", "sites", "mismatches"


class _CopiedSegments(NamedTuple):
    """The runs of a path on one template. Starts and ends are positions, as in BED."""

    starts: np.ndarray
    ends: np.ndarray
    templates: np.ndarray
    n_sites: np.ndarray
    n_mismatches: np.ndarray


class _SparsePath(NamedTuple):
    """The sites from which a path copies each template, and those at which it copies wrongly."""

    firsts: np.ndarray
    templates: np.ndarray
    mismatched: np.ndarray

    def segments(self, positions: np.ndarray) -> _CopiedSegments:
        switches = np.flatnonzero(np.diff(self.templates, prepend=-1))
        edges = np.append(self.firsts[switches], len(positions))
        return _CopiedSegments(
            starts=positions[edges[:-1]] - 1,
            ends=positions[edges[1:] - 1],
            templates=self.templates[switches],
            n_sites=np.diff(edges),
            n_mismatches=np.diff(np.searchsorted(self.mismatched, edges)),
        )


def _best_paths(
    panel: ShelvedPanel, queries: LongQueries, params: ls.Params
) -> Iterator[_SparsePath]:
    """Each query's Viterbi path. One that has none copies template -1."""
    parts: list[list[_SparsePath]] = [[] for _ in queries.exclude]
    for window, paths in streaming.best_paths(panel, queries, params):
        blocks, sites = panel.blocks(window), np.arange(window.start, window.stop, dtype=np.int32)
        for own, query, path in zip(parts, queries.read(window), paths, strict=True):
            is_wrong = (blocks.alleles_at(sites - window.start, path) != query) & (query != MISSING)
            switches = np.flatnonzero(np.diff(path, prepend=-2))
            own.append(_SparsePath(sites[switches], path[switches], sites[is_wrong]))
    for own in parts:
        yield _SparsePath(*map(np.concatenate, zip(*reversed(own), strict=True)))


def paint(
    inputs: Inputs,
    out: PathLike | None,
    rates: Rates,
    *,
    leave_out: bool = False,
    picture: PathLike | None = None,
) -> None:
    """Write the segments of each haplotype's most likely copying path."""
    inputs.check_outputs(out, picture, also=[rates.file])
    figures.check(picture)
    drawn: list[plot.Mosaic] = []
    with (
        open_study(inputs, uses_map=rates.switch is None, learned=rates.learned) as study,
        output.table(out, _COLUMNS) as write,
    ):
        first = study.typed_contigs[0]
        for matched, panel in shelved_panels(study):
            params, positions = rates.params(study, matched, panel), matched.typed_positions
            names = matched.template_names
            for labels, queries in long_batches(study, matched, panel, "Painting", leave_out):
                for label, path in zip(labels, _best_paths(panel, queries, params), strict=True):
                    if path.templates[-1] < 0:
                        log.warning("%s_%d has no possible path at these rates", *label)
                        continue
                    segments = path.segments(positions)
                    for start, end, template, *counts in zip(*segments, strict=True):
                        write(*label, matched.name, start, end, names[template], *counts)
                    if matched is first and len(drawn) < plot.MAX_ROWS:
                        ticks = positions[path.mismatched]
                        drawn.append(plot.Mosaic("{}_{}".format(*label), *segments[:3], ticks))
        figures.save(picture, lambda: plot.mosaics(drawn, first.name))
