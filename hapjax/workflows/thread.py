"""Thread target haplotypes through a panel, by minimal covers."""

import contextlib
import decimal
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hapjax import mpsc, plot
from hapjax.io import figures, output
from hapjax.io.streams import PathLike
from hapjax.panel.core import Panel
from hapjax.panel.pbwt import PBWT
from hapjax.study import panels
from hapjax.study.inputs import Inputs
from hapjax.study.opening import MatchedContig, open_study
from hapjax.study.queries import Batch, batches
from hapjax.study.report import log

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WHERE = "sample", "haplotype", "contig"
_SEGMENTS = *_WHERE, "start", "end", "template", "first_site", "sites", "support"
_SUMMARY = *_WHERE, "size", "length", "gaps", "covers", "length_maximal_covers"


class _Threading(NamedTuple):
    """One haplotype's cover, its uncovered sites, and its set-maximal matches if wanted."""

    label: tuple[str, int]
    cover: mpsc.Segments
    n_gaps: int
    matches: mpsc.Segments | None


def _pbwt(matched: MatchedContig, panel: Panel, smooth: bool) -> PBWT:
    if smooth:
        return PBWT.from_panel(mpsc.smooth(panel))
    return panels.pbwt_of(matched.index, matched.panel_contig, panel)


def _each_query(segments: mpsc.Segments) -> list[mpsc.Segments]:
    return list(map(mpsc.Segments._make, zip(*map(np.asarray, segments), strict=True)))


def _threadings(
    pbwt: PBWT, batch: Batch, kind: str, min_support: int, with_matches: bool
) -> Iterator[_Threading]:
    labels, queries, exclude = batch
    covers = mpsc.cover(pbwt, queries, kind, min_support=min_support, exclude=exclude)
    n_gaps = np.asarray(covers.gaps(queries.shape[1])).sum(axis=1)
    matches = None
    if with_matches:
        found = mpsc.set_maximal_matches(pbwt, queries, min_support=min_support, exclude=exclude)
        matches = _each_query(found)
    for i, cover in enumerate(_each_query(covers)):
        yield _Threading(labels[i], cover, n_gaps[i], None if matches is None else matches[i])


def _spans(segments: mpsc.Segments | None) -> list[tuple[int, int]]:
    assert segments is not None
    starts, ends = segments.start[: segments.size], segments.end[: segments.size]
    return list(zip(starts.tolist(), ends.tolist(), strict=True))


def _segment_rows(cover: mpsc.Segments, panel: Panel) -> Iterator[tuple[object, ...]]:
    positions, names = panel.positions, panel.names or ()
    for i, (start, end) in enumerate(_spans(cover)):
        template, support = names[cover.template[i]], cover.support[i]
        yield positions[start] - 1, positions[end - 1], template, start, end - start, support


def _summary_row(threading: _Threading) -> tuple[object, ...]:
    cover, graph = threading.cover, mpsc.Graph(_spans(threading.matches))
    # Decimal prints integers of any length; str refuses very long ones.
    counts = (decimal.Decimal(graph.count(kind)) for kind in ("set_maximal", "length_maximal"))
    return cover.size, (cover.end - cover.start).sum(), threading.n_gaps, *counts


def _draw(threading: _Threading) -> "Figure":
    name, matches = "{}_{}".format(*threading.label), _spans(threading.matches)
    return plot.threading(name, matches, mpsc.Graph(matches).required, _spans(threading.cover))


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
    draw = None
    n_covers = n_segments = n_gaps = 0
    with open_study(inputs, uses_map=False) as study, contextlib.ExitStack() as stack:
        write = stack.enter_context(output.table(out, _SEGMENTS))
        note = None if summary is None else stack.enter_context(output.table(summary, _SUMMARY))
        for matched in study.typed_contigs:
            panel, contig = matched.typed_panel(), matched.name
            pbwt = _pbwt(matched, panel, smooth)
            for batch in batches(study, matched, "Threading", leave_out=leave_out):
                if smooth:
                    smoothed = np.asarray(mpsc.smooth_queries(panel, batch.queries))
                    batch = batch._replace(queries=smoothed)
                with_matches = note is not None or (picture is not None and draw is None)
                for threading in _threadings(pbwt, batch, kind, min_support, with_matches):
                    for row in _segment_rows(threading.cover, panel):
                        write(*threading.label, contig, *row)
                    if note is not None:
                        note(*threading.label, contig, *_summary_row(threading))
                    draw = draw or functools.partial(_draw, threading)
                    n_covers += 1
                    n_segments += int(threading.cover.size)
                    n_gaps += int(threading.n_gaps)
        log.info(
            "%d covers, of %.1f segments and %.1f uncovered sites on average",
            n_covers,
            n_segments / n_covers,
            n_gaps / n_covers,
        )
        assert draw is not None
        figures.save(picture, draw)
