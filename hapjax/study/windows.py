"""Cut a contig into overlapping windows that fit in memory."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from hapjax.core import resources
from hapjax.imputation.window import CopyingModel
from hapjax.io.maps import GeneticMap
from hapjax.panel import blocks
from hapjax.panel.sites import Sites
from hapjax.study.opening import MatchedContig

MAX_SITES = 1 << 17
FLANK_CENTIMORGANS = 3.0
FLANK_TYPED = 50, 2000
_RESERVED_BYTES = 400 << 20


class Span(NamedTuple):
    """A window writes the panel's sites `start` up to `stop`, and sees the run `typed` of typed
    sites, which reaches past both ends."""

    start: int
    stop: int
    typed: slice


def budget() -> int:
    """What the arrays may use, once Python and JAX have had their share."""
    resources.require(_RESERVED_BYTES * 3 // 2, "imputation")
    return resources.memory() - _RESERVED_BYTES


def spans(
    shared: MatchedContig, genetic_map: GeneticMap, start: int, stop: int, memory: int
) -> list[Span]:
    """Windows of equal load over a run of sites. They depend on memory, never on threads."""
    # A large panel takes a bit a site and haplotype, and four bytes at each typed site.
    n, typed = 2 * len(shared.index.samples), np.isin(np.arange(start, stop), shared.typed)
    typed_bytes = 5 * n + 100_000
    resources.require(8 * FLANK_TYPED[0] * typed_bytes, "a window of this panel", memory)
    load = np.maximum((2000 + n // 6 + typed * typed_bytes) / (memory / 4), 1 / MAX_SITES).cumsum()
    shares = np.linspace(0, load[-1], math.ceil(load[-1] - 1e-6) + 1)[1:-1]
    edges = start + np.unique([0, *np.searchsorted(load, shares), stop - start])
    where, (least, most) = genetic_map.at(shared.typed_positions), FLANK_TYPED
    most = min(most, memory // (8 * typed_bytes))
    result = []
    for low, high in itertools.pairwise(edges.tolist()):
        first, last = np.searchsorted(shared.typed, [low, high])
        before = np.searchsorted(where, where[min(first, len(where) - 1)] - FLANK_CENTIMORGANS)
        after = np.searchsorted(where, where[max(last - 1, 0)] + FLANK_CENTIMORGANS)
        before, after = np.clip([first - before, after - last], least, most)
        result.append(Span(low, high, slice(max(first - before, 0), min(last + after, len(where)))))
    return result


class WindowModel(NamedTuple):
    """A window's model, its own sites, and which of the model's sites those are."""

    window: CopyingModel
    sites: Sites
    core: slice

    @property
    def rows(self) -> slice:
        return slice(*self.window.first_row[[self.core.start, self.core.stop]])


def load(
    shared: MatchedContig, genetic_map: GeneticMap, span: Span, kind: type[CopyingModel]
) -> WindowModel:
    """The flanks hold only their typed sites."""
    first, last = np.searchsorted(shared.typed, [span.start, span.stop])
    left, right = slice(span.typed.start, first), slice(last, span.typed.stop)
    core = shared.panel(span.start, span.stop)
    before, after = ([shared.typed_panel(x)] if x.start < x.stop else [] for x in (left, right))
    parts, offset = [*before, core, *after], left.stop - left.start
    end = offset + core.n_sites
    inside = shared.typed[first:last] - span.start + offset
    window = kind(
        blocks.concatenate([part.blocks for part in parts]),
        np.concatenate([part.n_alleles for part in parts]),
        genetic_map.at(np.concatenate([part.positions for part in parts])),
        np.concatenate([np.arange(offset), inside, end + np.arange(right.stop - right.start)]),
    )
    assert core.sites is not None
    return WindowModel(window, core.sites, slice(offset, end))
