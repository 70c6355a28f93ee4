"""Cut a contig into overlapping windows that fit in memory."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from hapjax.core import resources
from hapjax.imputation.sampled import SampledModel
from hapjax.imputation.window import CopyingModel
from hapjax.io.maps import GeneticMap
from hapjax.panel import blocks
from hapjax.panel.blocks import Blocks
from hapjax.panel.sites import Sites
from hapjax.study.contigs import MatchedContig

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
    matched: MatchedContig, genetic_map: GeneticMap, start: int, stop: int, memory: int
) -> list[Span]:
    """Windows of equal load over a run of sites. They depend on memory, never on threads."""
    # A large panel takes a byte a haplotype at each typed site, and a label for each block of
    # sites. Both count twice, since the next window is prepared beside this one.
    n_haplotypes = 2 * len(matched.panel_contig.samples)
    typed_bytes = 2 * n_haplotypes + 100_000
    resources.require(8 * FLANK_TYPED[0] * typed_bytes, "a window of this panel", memory)
    is_typed = np.isin(np.arange(start, stop), matched.typed)
    site_bytes = 2000 + n_haplotypes // 32 + is_typed * typed_bytes
    edges = start + _equal_shares(np.maximum(site_bytes / (memory / 4), 1 / MAX_SITES))
    centimorgans = genetic_map.at(matched.typed_positions)
    most_flank = min(FLANK_TYPED[1], memory // (8 * typed_bytes))
    return [
        Span(low, high, _with_flanks(centimorgans, matched.typed_run(low, high), most_flank))
        for low, high in itertools.pairwise(edges.tolist())
    ]


def _equal_shares(loads: np.ndarray) -> np.ndarray:
    """The edges of the fewest runs whose loads are equal, and at most 1."""
    total = loads.cumsum()
    shares = np.linspace(0, total[-1], math.ceil(total[-1] - 1e-6) + 1)[1:-1]
    return np.unique([0, *np.searchsorted(total, shares), len(loads)])


def _with_flanks(centimorgans: np.ndarray, run: slice, most: int) -> slice:
    """A run of the typed sites, with those for `FLANK_CENTIMORGANS` on each side."""
    n_typed = len(centimorgans)
    left = centimorgans[min(run.start, n_typed - 1)] - FLANK_CENTIMORGANS
    right = centimorgans[max(run.stop - 1, 0)] + FLANK_CENTIMORGANS
    first, last = np.searchsorted(centimorgans, [left, right])
    before, after = np.clip([run.start - first, last - run.stop], FLANK_TYPED[0], most)
    return slice(max(run.start - before, 0), min(run.stop + after, n_typed))


class WindowModel(NamedTuple):
    """A window's model, its own sites, and which of the model's sites those are."""

    window: CopyingModel
    sites: Sites
    core: slice

    @property
    def rows(self) -> slice:
        return slice(*self.window.first_row[[self.core.start, self.core.stop]])


def _flank(matched: MatchedContig, typed: slice, most_sites: int) -> list[tuple[Sites, Blocks]]:
    """A run of typed sites. Nesting them anew is slow, so it is for runs of over `most_sites`."""
    if not len(wanted := matched.typed[typed]):
        return []
    if wanted[-1] - wanted[0] >= most_sites:
        return list(matched.typed_pieces(typed))
    sites, tree = matched.index.read(matched.panel_contig, wanted[0], wanted[-1] + 1)
    return [(sites.take(wanted - wanted[0]), tree.take(wanted - wanted[0]))]


def load(
    matched: MatchedContig, genetic_map: GeneticMap, span: Span, kind: type[CopyingModel]
) -> WindowModel:
    """The flanks hold only their typed sites."""
    own = matched.typed_run(span.start, span.stop)
    left, right = slice(span.typed.start, own.start), slice(own.stop, span.typed.stop)
    sites, tree = matched.index.read(matched.panel_contig, span.start, span.stop)
    # The exact method pays for every block, and the sampled one for none in a flank.
    most_sites = 2 * len(sites) * (kind is SampledModel)
    before, after = (_flank(matched, run, most_sites) for run in (left, right))
    labels, trees = zip(*before, (sites, tree), *after, strict=True)
    core = slice(left.stop - left.start, left.stop - left.start + len(sites))
    inside = matched.typed[own] - span.start + core.start
    window = kind(
        blocks.concatenate(trees),
        np.concatenate([part.n_alleles for part in labels]),
        genetic_map.at(np.concatenate([part.positions for part in labels])),
        np.r_[: core.start, inside, core.stop : core.stop + right.stop - right.start],
        core,
    )
    return WindowModel(window, sites, core)
