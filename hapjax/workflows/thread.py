"""Thread target haplotypes through a panel, by minimal covers."""

import contextlib
import decimal
from typing import Any

import jax
import numpy as np

from hapjax import mpsc, plot
from hapjax.io import figures, output
from hapjax.io.streams import PathLike
from hapjax.panel.core import Panel
from hapjax.panel.pbwt import PBWT
from hapjax.study import panels
from hapjax.study.inputs import Inputs
from hapjax.study.opening import MatchedContig, open_study
from hapjax.study.queries import batches
from hapjax.study.report import log

_SEGMENTS = (
    "sample",
    "haplotype",
    "contig",
    "start",
    "end",
    "template",
    "first_site",
    "sites",
    "support",
)
_SUMMARY = (
    "sample",
    "haplotype",
    "contig",
    "size",
    "length",
    "gaps",
    "covers",
    "length_maximal_covers",
)


def _pbwt(shared: MatchedContig, panel: Panel, smooth: bool) -> PBWT:
    assert shared.contig is not None
    return (
        PBWT.from_panel(mpsc.smooth(panel))
        if smooth
        else panels.pbwt_of(shared.index, shared.contig, panel)
    )


def _spans(segments: mpsc.Segments, i: int) -> list[tuple[int, int]]:
    size = segments.size[i]
    return list(
        zip(segments.start[i, :size].tolist(), segments.end[i, :size].tolist(), strict=True)
    )


def thread(
    inputs: Inputs,
    out: PathLike | None,
    *,
    summary: PathLike | None = None,
    kind: str = "length_maximal",
    min_support: int = 1,
    smooth: bool = False,
    leave_out: bool = False,
    picture: PathLike | None = None,
) -> None:
    """Write each haplotype's cover, and a summary that goes to the log if it has no path."""
    inputs.check_outputs(out, summary, picture)
    figures.check(picture)
    drawn: Any = None
    totals = np.zeros(3, int)
    with open_study(inputs, uses_map=False) as study, contextlib.ExitStack() as stack:
        write = stack.enter_context(output.table(out, _SEGMENTS))
        note = None if summary is None else stack.enter_context(output.table(summary, _SUMMARY))
        for shared in study.typed_contigs:
            panel, contig = shared.typed_panel(), shared.records.contig
            pbwt, names, positions = (
                _pbwt(shared, panel, smooth),
                panel.names or (),
                panel.positions,
            )
            for labels, queries, exclude in batches(
                study, shared, "Threading", leave_out=leave_out
            ):
                queries = mpsc.smooth_queries(panel, queries) if smooth else queries
                options: dict[str, Any] = {"min_support": min_support, "exclude": exclude}
                found = mpsc.cover(pbwt, queries, kind, **options)
                gaps, cover = (
                    np.asarray(found.gaps(panel.n_sites)).sum(axis=1),
                    jax.tree.map(np.asarray, found),
                )
                totals += len(labels), cover.size.sum(), gaps.sum()
                if note is not None or (picture is not None and drawn is None):
                    matches = jax.tree.map(
                        np.asarray, mpsc.set_maximal_matches(pbwt, queries, **options)
                    )
                for i, label in enumerate(labels):
                    for (start, end), template, support in zip(
                        _spans(cover, i), cover.template[i], cover.support[i], strict=False
                    ):
                        where = contig, positions[start] - 1, positions[end - 1]
                        write(*label, *where, names[template], start, end - start, support)
                    if note is not None:
                        graph = mpsc.Graph(_spans(matches, i))
                        # Decimal prints integers of any length; str refuses very long ones.
                        counts = (
                            decimal.Decimal(graph.count(x))
                            for x in ("set_maximal", "length_maximal")
                        )
                        note(
                            *label,
                            contig,
                            cover.size[i],
                            (cover.end[i] - cover.start[i]).sum(),
                            gaps[i],
                            *counts,
                        )
                if picture is not None and drawn is None:
                    required = mpsc.Graph(_spans(matches, 0)).required
                    drawn = (
                        "{}_{}".format(*labels[0]),
                        _spans(matches, 0),
                        required,
                        _spans(cover, 0),
                    )
        log.info(
            "%d covers, of %.1f segments and %.1f uncovered sites on average",
            totals[0],
            *totals[1:] / totals[0],
        )
        figures.save(picture, lambda: plot.threading(*drawn))
