"""The haploid recursions over a shelved panel, a window at a time.

Each template's forward value is carried from one window to the next, so the results are those of
one pass over all sites, and memory does not grow with their number.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int8, Int32, Num

from hapjax.core import schedules, tiles
from hapjax.core.alleles import MISSING
from hapjax.core.semirings import LATTICE, MAX, Semiring, Trace, Traced, Value
from hapjax.core.shelf import ArrayShelf
from hapjax.ls import factors, haploid, lattice, loops, sparse
from hapjax.ls import params as parameters
from hapjax.ls.factors import Queries, Reference
from hapjax.ls.params import Params
from hapjax.ls.paths import NO_PATH
from hapjax.ls.sparse import BlockModel, LastSegment, Ledger
from hapjax.ls.steps import Steps
from hapjax.ls.underflow import Arithmetic
from hapjax.panel.layouts import Layout
from hapjax.panel.shelved import LongQueries, ShelvedPanel

BYTES_A_TEMPLATE = 32
"""What a query's carried values take on the host, with their copies."""


class Carried(NamedTuple):
    """What queries bring to a window.

    Attributes:
        values: The forward value of each template, less what `shift` has recorded.
        starts: For a best path, the site from which it has copied that template.
    """

    values: Num[Array, "queries haplotypes"]
    shift: Num[Array, " queries"]
    starts: Int32[Array, "queries haplotypes"] | None = None


class WindowQueries(NamedTuple):
    """Queries at a window's sites, and what they bring to it."""

    calls: Int8[Array, "queries sites"]
    exclude: Int32[Array, "queries excluded"]
    carried: Carried


def _across(model: BlockModel, state: Value, ledger: Ledger) -> tuple[Value, Ledger]:
    return loops.over(model.children(model.blocks.depth, 0), model.advance, (state, ledger))


def _forward(
    ring: Semiring, blocks: Layout, steps: Steps, size: Array, carried: Carried
) -> tuple[Carried, Num[Array, " queries"]]:
    """What queries take on from a window, and the log of their totals so far."""
    sites = sparse.site_tables(ring, blocks, steps, len(blocks.alleles), len(blocks.alleles))
    model = BlockModel(ring, blocks, sites, size, len(carried.shift))
    values, ledger = _across(model, carried.values.T, Ledger(carried.shift[None]))
    total = ring.log_total(ring.total(values, keepdims=True), ledger.shift)
    return Carried(values.T, ledger.shift[0]), total[0]


def _terms(reference: Reference, tile: WindowQueries, best_path: bool) -> factors.Terms:
    queries = Queries(tile.calls[..., None], None, tile.exclude)
    return factors.terms(reference, queries, 1, best_path=best_path, from_prior=False)


def summed(
    ring: Semiring, reference: Reference, tile: WindowQueries
) -> tuple[Carried, Float[Array, " queries"], Float[Array, " queries"]]:
    """A window of the likelihood. The last result is the log of what was divided out of it."""
    terms = _terms(reference, tile, best_path=False)
    steps, size = factors.in_ring(ring, terms.factors, terms.observations)
    return *_forward(ring, reference.blocks, steps, size, tile.carried), terms.constant


def cheapest(
    blocks: Layout, tile: tuple[WindowQueries, lattice.Costs, lattice.Costs]
) -> tuple[Carried, lattice.Costs]:
    """A window of `lattice.least_cost`, for each query's cost of a switch and of a mismatch."""
    (calls, exclude, carried), switch, mismatch = tile
    steps, size = lattice.steps_of(calls, switch, mismatch), lattice.sizes_of(blocks, exclude)
    carried, total = _forward(LATTICE, blocks, steps, size, carried)
    return carried, -total


def _last_segment(state: Trace, ledger: Ledger) -> LastSegment:
    """That of each best path. A query with no possible path copies `NO_PATH` throughout."""
    best = Traced(MAX).total(state, keepdims=True)
    nowhere = jnp.full(best.score.shape[1], NO_PATH, jnp.int32)
    is_possible = jnp.isfinite(MAX.log_total(best.score, ledger.shift)[0])
    return schedules.select(is_possible, LastSegment.of(best), LastSegment(nowhere, nowhere))


def searched(
    window: tuple[Reference, Int32[Array, ""]], tile: WindowQueries
) -> tuple[Carried, LastSegment, Array, Array]:
    """A window of `sparse.best_paths`, which begins at the given site of the whole.

    Besides what is carried on, it gives the last segment of each best path so far, and (queries,
    sites) tables of the template and start of that before each site.
    """
    (reference, first), (values, shift, starts) = window, tile.carried
    terms, (lanes, length) = _terms(reference, tile, best_path=True), tile.calls.shape
    steps, size = factors.in_ring(MAX, terms.factors, terms.observations)
    sites = sparse.site_tables(MAX, reference.blocks, steps, length, length)
    sites = sites._replace(number=first + sites.number)
    templates = Trace(size, lax.broadcasted_iota(jnp.int32, size.shape, 0))
    model = BlockModel(Traced(MAX), reference.blocks, sites, templates, lanes, LastSegment.of)
    assert starts is not None
    state = model.start()._replace(score=values.T, start=starts.T)
    table = jnp.zeros((length, lanes), jnp.int32)
    state, ledger = _across(model, state, Ledger(shift[None], LastSegment(table, table)))
    carried = Carried(state.score.T, ledger.shift[0], state.start.T)
    return carried, _last_segment(state, ledger), ledger.records[0].T, ledger.records[1].T


def start(ring: Semiring, n_haplotypes: int, exclude: np.ndarray) -> Carried:
    """What queries bring to the first window."""
    values = np.full((len(exclude), n_haplotypes), ring.one, ring.dtype)
    np.put_along_axis(values, exclude, ring.zero, axis=1)
    starts = np.zeros(values.shape, np.int32) if ring is MAX else None
    return Carried(values, np.zeros(len(exclude), ring.dtype), starts)  # type: ignore[arg-type]


def _window_queries(
    panel: ShelvedPanel, queries: LongQueries, window: slice, carried: Carried
) -> WindowQueries:
    calls = panel.padded(queries.read(window), MISSING)
    return WindowQueries(calls, queries.exclude, carried)  # type: ignore[arg-type]


def _reference(panel: ShelvedPanel, params: Params, window: slice, prior: float) -> Reference:
    """Nothing happens at the padding. `prior` is the switch that stands before the first site."""
    rates = (np.broadcast_to(rate, panel.n_sites)[window] for rate in params)
    switch, mismatch = (panel.padded(rate, 0) for rate in rates)
    if window.start == 0:
        switch[0] = prior
    n_alleles = panel.padded(panel.n_alleles[window], 2)
    return Reference(panel.layout(window), n_alleles, Params(switch, mismatch))  # type: ignore[arg-type]


def _run(kernel: tiles.Kernel, shared: object, batch: object, panel: ShelvedPanel) -> tuple:
    shape = jax.tree.leaves(batch)[0].shape[:1]
    needed = 64 * panel.n_haplotypes + 32 * panel.padded_sites
    return tiles.map_tiles(kernel, shared, batch, shape, needed, lanes=sparse.LANES)


def log_likelihood(
    panel: ShelvedPanel, queries: LongQueries, params: Params
) -> Float[np.ndarray, " queries"]:
    """As `ls.log_likelihood`."""
    (first, *others), exclude = panel.windows, queries.exclude
    if not others:
        calls = queries.read(first)
        return np.asarray(haploid.log_likelihood(panel.whole, calls, params, exclude=exclude))
    params = parameters.checked(params, panel.n_alleles)
    whole = Reference(panel.blocks(slice(0, 1)), panel.n_alleles, params)  # type: ignore[arg-type]
    ring = Arithmetic(1).decided(whole, Queries(None, None, exclude)).ring  # type: ignore[arg-type]
    assert ring is not None
    carried = start(ring, panel.n_haplotypes, exclude)
    constant = np.full(len(exclude), -math.log(panel.n_haplotypes - exclude.shape[1]))
    for window in panel.windows:
        shared = _reference(panel, params, window, 0.5)
        tile = _window_queries(panel, queries, window, carried)
        carried, total, divided = _run(tiles.kernel(summed, ring), shared, tile, panel)
        constant += np.asarray(divided)
    return constant + np.asarray(total)


def least_cost(
    panel: ShelvedPanel, queries: LongQueries, switch: np.ndarray, mismatch: np.ndarray
) -> Int32[np.ndarray, " queries"]:
    """As `lattice.least_cost`."""
    carried = start(LATTICE, panel.n_haplotypes, queries.exclude)
    costs = switch.astype(np.int32), mismatch.astype(np.int32)
    for window in panel.windows:
        tile = _window_queries(panel, queries, window, carried), *costs
        carried, cost = _run(tiles.kernel(cheapest), panel.layout(window), tile, panel)
    return np.asarray(cost)


def _traced_back(
    last: tuple[np.ndarray, np.ndarray], before: list[np.ndarray], window: slice
) -> Int32[np.ndarray, "queries sites"]:
    """Paths in a window. Their `last` segments become those in which they enter it."""
    (templates, starts), length = last, window.stop - window.start
    paths, ends = np.empty((len(starts), length), np.int32), np.full(len(starts), length)
    while (who := np.flatnonzero(ends)).size:
        firsts = np.maximum(starts[who] - window.start, 0)
        for query, first in zip(who.tolist(), firsts.tolist(), strict=True):
            paths[query, first : ends[query]] = templates[query]
        ends[who], switched = firsts, who[starts[who] >= window.start]
        templates[switched], starts[switched] = (x[switched, ends[switched]] for x in before)
    return paths


def best_paths(
    panel: ShelvedPanel, queries: LongQueries, params: Params
) -> Iterator[tuple[slice, Int32[np.ndarray, "queries sites"]]]:
    """The templates of `ls.viterbi` in each window, from the last to the first."""
    (first, *others), exclude = panel.windows, queries.exclude
    if not others:
        paths = haploid.viterbi(panel.whole, queries.read(first), params, exclude=exclude)
        yield first, np.asarray(paths.templates)
        return
    params = parameters.checked(params, panel.n_alleles)
    carried = start(MAX, panel.n_haplotypes, exclude)
    with contextlib.closing(ArrayShelf()) as shelf:
        for window in panel.windows:
            shared = _reference(panel, params, window, 0), np.array(window.start, np.int32)
            tile = _window_queries(panel, queries, window, carried)
            carried, last, *before = _run(tiles.kernel(searched), shared, tile, panel)
            shelf.put(window.start, before)
        del carried, tile, before
        last = np.array(last.template), np.array(last.start)
        for window in reversed(panel.windows):
            yield window, _traced_back(last, shelf.get(window.start), window)
