"""Thread target haplotypes through a panel, by minimal covers."""

import contextlib
import decimal
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hapjax import mpsc, plot
from hapjax.core import resources
from hapjax.io import figures, output
from hapjax.io.spool import Spool
from hapjax.io.streams import PathLike
from hapjax.mpsc import smoothing, streaming
from hapjax.mpsc.streaming import Threading
from hapjax.panel import shelved
from hapjax.panel.blocks import Blocks
from hapjax.panel.shelved import LongQueries, ShelvedPanel
from hapjax.study import panels
from hapjax.study.inputs import Inputs
from hapjax.study.opening import MatchedContig, Study, open_study
from hapjax.study.queries import shelved_panels, unread_batches, with_progress
from hapjax.study.report import log

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WHERE = "sample", "haplotype", "contig"
_SEGMENTS = *_WHERE, "start", "end", "template", "first_site", "sites", "support"
_SUMMARY = *_WHERE, "size", "length", "gaps", "covers", "length_maximal_covers"
_BYTES_A_CALL, _CALLS_TO_SMOOTH = 256, 1 << 24


def _smoothed(
    study: Study, panel: ShelvedPanel, batches: Sequence[LongQueries]
) -> tuple[ShelvedPanel, list[LongQueries]]:
    """A site is smoothed by its flanks alone, so this goes a run of sites at a time."""
    edges = np.cumsum([0, *(len(queries.exclude) for queries in batches)]).tolist()
    spool = study.stack.enter_context(contextlib.closing(Spool((edges[-1],), np.int8)))
    step = min(shelved.WINDOW_SITES, max(_CALLS_TO_SMOOTH // edges[-1], 8 * smoothing.FLANK))

    def piece(start: int) -> tuple[Blocks, np.ndarray]:
        first, stop = max(start - smoothing.FLANK, 0), min(start + step, panel.n_sites)
        wide = slice(first, min(stop + smoothing.FLANK, panel.n_sites))
        part, calls = panel.panel(wide), np.vstack([queries.read(wide) for queries in batches])
        spool.append(mpsc.smooth_queries(part, calls).T[start - first : stop - first])
        blocks = mpsc.smooth(part).blocks.between(start - first, stop - first)
        return blocks, panel.n_alleles[start:stop]

    def read(columns: slice, sites: slice) -> np.ndarray:
        return spool.read(np.arange(sites.start, sites.stop), columns).T

    result = ShelvedPanel(map(piece, range(0, panel.n_sites, step)))
    study.stack.callback(result.close)
    runs = zip(map(slice, edges, edges[1:]), batches, strict=False)
    return result, [x._replace(read=functools.partial(read, run)) for run, x in runs]


def _threadings(
    matched: MatchedContig,
    panel: ShelvedPanel,
    batches: Sequence[LongQueries],
    may_be_stored: bool,
    *options: *tuple[str, int, bool],
) -> Iterator[list[Threading]]:
    """On the index's own PBWT if it has one that fits, and otherwise a window at a time."""
    fits = streaming.BYTES_A_CELL * panel.n_sites * panel.n_haplotypes <= resources.memory()
    where = matched.index, matched.panel_contig
    if may_be_stored and fits and (pbwt := panels.stored_pbwt(*where, panel.n_alleles)):
        return (streaming.on_pbwt(pbwt, queries, *options) for queries in batches)
    return streaming.thread(panel, batches, *options)


def _each_haplotype(
    study: Study,
    matched: MatchedContig,
    panel: ShelvedPanel,
    smooth: bool,
    leave_out: bool,
    *options: *tuple[str, int, bool],
) -> Iterator[tuple[tuple[str, int], Threading]]:
    sample_bytes = _BYTES_A_CALL * min(panel.n_sites, shelved.WINDOW_SITES)
    work = list(unread_batches(study, matched, sample_bytes, leave_out))
    batches = [batch.queries for batch in work]
    if smooth:
        panel, batches = _smoothed(study, panel, batches)
    found = _threadings(matched, panel, batches, not smooth, *options)
    labels = (
        label for batch in with_progress("Threading", matched, work) for label in batch.labels
    )
    return zip(labels, itertools.chain.from_iterable(found), strict=True)


def _spans(matches: np.ndarray | None) -> list[tuple[int, int]]:
    assert matches is not None
    return list(map(tuple, matches[:, :2].tolist()))


def _segment_rows(
    cover: np.ndarray, positions: np.ndarray, names: Sequence[str]
) -> Iterator[tuple[object, ...]]:
    for start, end, template, support in cover.tolist():
        yield positions[start] - 1, positions[end - 1], names[template], start, end - start, support


def _n_gaps(cover: np.ndarray, n_sites: int) -> int:
    starts, ends = np.append(cover[:, 0], n_sites), np.append(0, cover[:, 1])
    return int((starts - ends).clip(0).sum())


def _summary_row(threading: Threading, n_sites: int) -> tuple[object, ...]:
    cover, graph = threading.cover, mpsc.Graph(_spans(threading.matches))
    # Decimal prints integers of any length; str refuses very long ones.
    counts = (decimal.Decimal(graph.count(kind)) for kind in ("set_maximal", "length_maximal"))
    return len(cover), (cover[:, 1] - cover[:, 0]).sum(), _n_gaps(cover, n_sites), *counts


def _draw(label: tuple[str, int], threading: Threading) -> "Figure":
    name, matches = "{}_{}".format(*label), _spans(threading.matches)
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
        options = kind, min_support, note is not None or picture is not None
        for matched, panel in shelved_panels(study):
            names = matched.template_names
            for label, found in _each_haplotype(study, matched, panel, smooth, leave_out, *options):
                for row in _segment_rows(found.cover, matched.typed_positions, names):
                    write(*label, matched.name, *row)
                if note is not None:
                    note(*label, matched.name, *_summary_row(found, panel.n_sites))
                draw = draw or functools.partial(_draw, label, found)
                n_covers += 1
                n_segments += len(found.cover)
                n_gaps += _n_gaps(found.cover, panel.n_sites)
        log.info(
            "%d covers, of %.1f segments and %.1f uncovered sites on average",
            n_covers,
            n_segments / n_covers,
            n_gaps / n_covers,
        )
        assert draw is not None
        figures.save(picture, draw)
