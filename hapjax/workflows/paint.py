"""Paint target haplotypes with the panel segments that they copy."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hapjax import ls, plot
from hapjax.core.alleles import MISSING
from hapjax.io import figures, output
from hapjax.io.streams import PathLike
from hapjax.panel.core import Panel
from hapjax.study.inputs import Inputs
from hapjax.study.opening import open_study
from hapjax.study.queries import Batch, Rates, batches
from hapjax.study.report import log

_COLUMNS = "sample", "haplotype", "contig", "start", "end", "template", "sites", "mismatches"


class _CopiedSegments(NamedTuple):
    """The runs of a path on one template. Starts and ends are positions, as in BED."""

    starts: np.ndarray
    ends: np.ndarray
    templates: np.ndarray
    n_sites: np.ndarray
    n_mismatches: np.ndarray


def _mismatched(panel: Panel, query: np.ndarray, path: np.ndarray) -> np.ndarray:
    copied = panel.blocks.alleles_at(np.arange(panel.n_sites), path)
    return (copied != query) & (query != MISSING)


def _segments(positions: np.ndarray, path: np.ndarray, mismatched: np.ndarray) -> _CopiedSegments:
    firsts = np.flatnonzero(np.diff(path, prepend=-1))
    stops = np.append(firsts[1:], len(path))
    return _CopiedSegments(
        starts=positions[firsts] - 1,
        ends=positions[stops - 1],
        templates=path[firsts],
        n_sites=stops - firsts,
        n_mismatches=np.add.reduceat(mismatched, firsts, dtype=int),
    )


def _best_paths(
    panel: Panel, params: ls.Params, work: Iterable[Batch]
) -> Iterator[tuple[tuple[str, int], np.ndarray, np.ndarray]]:
    """The label, alleles and Viterbi path of each haplotype that has a path."""
    for labels, queries, exclude in work:
        paths, log_probs = map(np.asarray, ls.viterbi(panel, queries, params, exclude=exclude))
        for label, query, path, log_prob in zip(labels, queries, paths, log_probs, strict=True):
            if np.isneginf(log_prob):
                log.warning("%s_%d has no possible path at these rates", *label)
            else:
                yield label, query, path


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
        for matched in study.typed_contigs:
            panel, contig = matched.typed_panel(), matched.name
            params, names = rates.params(study, matched, panel), panel.names or ()
            work = batches(study, matched, "Painting", leave_out=leave_out)
            for label, query, path in _best_paths(panel, params, work):
                mismatched = _mismatched(panel, query, path)
                segments = _segments(panel.positions, path, mismatched)
                for start, end, template, *counts in zip(*segments, strict=True):
                    write(*label, contig, start, end, names[template], *counts)
                if matched is first and len(drawn) < plot.MAX_ROWS:
                    ticks = panel.positions[mismatched]
                    drawn.append(plot.Mosaic("{}_{}".format(*label), *segments[:3], ticks))
        figures.save(picture, lambda: plot.mosaics(drawn, first.name))
