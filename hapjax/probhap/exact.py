"""The exact best assignment and posteriors of blocks, for many samples in one batch."""

import operator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int8

from hapjax.core import resources, schedules
from hapjax.core.frozen import HostOrDevice
from hapjax.probhap import junction, passes
from hapjax.probhap.blocks import Ordering, ReadBlocks, orderings
from hapjax.probhap.fragments import CERTAIN
from hapjax.probhap.junction import JunctionTree
from hapjax.probhap.messages import STEPS, Beliefs, CliqueCalls

_CELL_BYTES = 24
"""For each step and slot of a clique: its odds and its belief, in three copies."""


class WeightedBlocks(NamedTuple):
    """One sample's blocks, with the log odds of all its calls.

    Attributes:
        sum_alleles: Whether the best origins are chosen with the alleles summed out.
    """

    blocks: ReadBlocks
    weights: Float[np.ndarray, " calls"]
    n_reads: int
    sum_alleles: bool


class Marginals(NamedTuple):
    """One sample's exact solution, in its own numbering.

    Attributes:
        haplotype: With `origin`, the best assignment.
        pair: The posterior of the block's previous site and this one.
        origin_one: The posterior that a read's origin is 1; NaN if it is in no block.
        differ: The posterior that a call's site and read have different values.
        log_total: The log of the sum over assignments, with each call as ± half its log odds.
    """

    haplotype: Int8[np.ndarray, " sites"]
    origin: Int8[np.ndarray, " reads"]
    pair: Float[np.ndarray, "sites 2 2"]
    origin_one: Float[np.ndarray, " reads"]
    differ: Float[np.ndarray, " calls"]
    log_total: float


class _Solved(NamedTuple):
    """An ordering after both passes."""

    ordering: Ordering
    tree: JunctionTree
    beliefs: Beliefs
    log_total: float


def _evidence(sample: WeightedBlocks, ordering: Ordering, tree: JunctionTree) -> CliqueCalls:
    odds = np.append(sample.weights[ordering.calls], np.full(ordering.n_anchors, CERTAIN))
    # Alleles can be summed out only when they are the steps.
    sum_x = np.full(len(tree.cliques.size), sample.sum_alleles and not ordering.over_reads)
    table = tree.table(odds.astype(np.float32), 0)
    return CliqueCalls(tree.cliques, table, sum_x, passes.restarts(tree.cliques))


def _pairs(
    one: Float[HostOrDevice, " n"], both: Float[HostOrDevice, " n"]
) -> Float[np.ndarray, "n 2 2"]:
    """Joint posteriors, from those that each variable is 1, and that it and the one before are."""
    before = np.roll(one, 1)
    cells = 1 - one - before + both, one - both, before - both, both
    return np.stack(cells, axis=1).clip(0).reshape(-1, 2, 2)


def _fill(found: Marginals, solved: _Solved) -> None:
    """Copy an ordering's beliefs to its sites, reads and calls."""
    ordering, tree, beliefs, _ = solved
    sites, reads = ordering.sites, ordering.reads
    x, x_one = beliefs.x[tree.step_at], beliefs.x_one[tree.step_at]
    x_pair = _pairs(x_one, np.roll(beliefs.x_both[tree.step_at], 1))
    clique, slot = tree.variable_at
    y, y_one = beliefs.y[clique] >> slot & 1, beliefs.y_one[clique, slot]
    if ordering.over_reads:
        found.haplotype[sites] = y
        found.pair[sites] = _pairs(y_one, beliefs.y_both[clique, slot])
        found.origin[reads] = x[~ordering.fixed]
        found.origin_one[reads] = x_pair[~ordering.fixed, :, 1].sum(axis=1)
    else:
        found.haplotype[sites], found.pair[sites] = x, x_pair
        found.origin[reads], found.origin_one[reads] = y, y_one
    clique, _, slot = tree.call_at
    differ = (
        x_one[ordering.step] + beliefs.y_one[clique, slot] - 2 * beliefs.with_slot[tree.call_at]
    )
    found.differ[ordering.calls] = differ[: len(ordering.calls)].clip(0, 1)


def _marginals(sample: WeightedBlocks, parts: list[_Solved]) -> Marginals:
    n_sites = len(sample.blocks.label)
    found = Marginals(
        haplotype=np.zeros(n_sites, np.int8),
        origin=np.zeros(sample.n_reads, np.int8),
        pair=np.full((n_sites, 2, 2), 0.25),
        origin_one=np.full(sample.n_reads, np.nan),
        differ=np.zeros(len(sample.weights)),
        log_total=sum(part.log_total - part.ordering.n_anchors * CERTAIN / 2 for part in parts),
    )
    for part in parts:
        _fill(found, part)
    return found


def _slots(samples: list[WeightedBlocks], max_coverage: int) -> int:
    """A CPU has one program for all data. A GPU pays for every slot, so it takes only enough."""
    deepest = max((int(x.blocks.most_reads.max(initial=0)) for x in samples), default=0)
    return junction.n_slots(min(deepest, max_coverage) if schedules.on_gpu() else max_coverage)


def solve(samples: list[WeightedBlocks], max_coverage: int) -> list[Marginals]:
    """Solve samples whose blocks all fit `max_coverage`. Their cliques share the same chunks."""
    slots = _slots(samples, max_coverage)
    planned = [
        (number, ordering, junction.junction_tree(ordering, slots))
        for number, sample in enumerate(samples)
        for ordering in orderings(sample.blocks, max_coverage if sample.sum_alleles else 0)
    ]
    parts: list[list[_Solved]] = [[] for _ in samples]
    if planned:
        edges = np.cumsum([0, *(len(tree.cliques.size) for *_, tree in planned)])
        resources.require(int(edges[-1]) * STEPS * slots * _CELL_BYTES, "phasing these reads")
        evidence = passes.concatenated(
            [_evidence(samples[i], order, tree) for i, order, tree in planned]
        )
        beliefs, shifts = passes.propagate(evidence)
        for (number, ordering, tree), run in zip(
            planned, map(slice, edges, edges[1:]), strict=True
        ):
            own = jax.tree.map(operator.itemgetter(run), beliefs)
            parts[number].append(_Solved(ordering, tree, own, shifts[run].sum(dtype=float)))
    return list(map(_marginals, samples, parts))
