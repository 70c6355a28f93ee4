"""Lay blocks out as chains of clusters, and run the messages over them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from hapjax.core import resources, tiles
from hapjax.probhap import messages
from hapjax.probhap.messages import LEAST_WIDTH, Beliefs, Cluster

MAX_WIDTH = 16
_STEPS_A_CLUSTER = 8
_STATES_A_CHUNK = 1 << 19
_CHAINS = 8


class Chain(NamedTuple):
    """Blocks, one after another, as steps and as variables that span runs of steps.

    Attributes:
        block: The block of each step.
        fixed: Whether each step's variable is held at 0.
        first: The first step of each spanning variable, in order.
        last: Its last step.
        step: The step of each call.
        variable: The spanning variable of each call.
        weight: The log odds of each call.
    """

    block: np.ndarray
    fixed: np.ndarray
    first: np.ndarray
    last: np.ndarray
    step: np.ndarray
    variable: np.ndarray
    weight: np.ndarray


class Solution(NamedTuple):
    """A chain's best assignment and its posteriors.

    Attributes:
        pair: For each step, the (2, 2) posterior of the x before and its own.
        one: For each spanning variable, that it is 1.
        both: That it and the one before it are both 1.
        differ: For each call, that its two ends differ.
    """

    x: np.ndarray
    y: np.ndarray
    pair: np.ndarray
    one: np.ndarray
    both: np.ndarray
    differ: np.ndarray
    log_total: float


def depth(first: np.ndarray, last: np.ndarray, n_steps: int) -> np.ndarray:
    """How many of the runs `first` to `last` hold each step."""
    changes = np.bincount(first, minlength=n_steps + 1) - np.bincount(
        last + 1, minlength=n_steps + 1
    )
    return np.cumsum(changes)[:-1]


def _cluster_of_steps(chain: Chain) -> np.ndarray:
    """A cluster ends when a variable starts after another has ended, so it is never wider than
    its widest step."""
    n_steps = len(chain.block)
    starts = np.unique(chain.first)
    ended = np.searchsorted(np.sort(chain.last), starts)
    opens = np.zeros(n_steps, int)
    cuts = starts[np.diff(ended, prepend=0) > 0]
    opens[cuts] = cuts
    return (
        np.cumsum((np.arange(n_steps) - np.maximum.accumulate(opens)) % _STEPS_A_CLUSTER == 0) - 1
    )


def _run(clusters: Cluster, sum_x: bool, memory: int) -> tuple[Beliefs, float]:
    """In chunks of one shape. Past `memory`, a chunk's forward pass is repeated, and not kept."""
    count, width = clusters.onward.shape
    size = min(256, _STATES_A_CHUNK >> width)

    def chunk(start: int) -> Cluster:
        def rows(x: np.ndarray) -> np.ndarray:
            part = np.full((size, *x.shape[1:]), x.dtype == bool, x.dtype)
            part[: count - start] = x[start : start + size]
            return part

        return Cluster(*map(rows, clusters))

    forward, backward = (
        tiles.on_one_core(tiles.kernel(x)) for x in (messages.forward, messages.backward)
    )
    nothing = np.zeros(1 << width, np.float32)
    message, passes, total = (nothing, nothing), [], 0.0
    for start in range(0, count, size):
        after, (*kept, shifts) = forward(sum_x, message, chunk(start))
        passes.append((start, message, kept if (count - start) * 8 << width < memory else None))
        message, total = after, total + np.sum(np.asarray(shifts), dtype=float)
    later: Any = np.eye(1, 1 << width, dtype=np.float32)[0], nothing, np.int32(0)
    parts = []
    while passes:
        start, message, kept = passes.pop()
        part = chunk(start)
        later, beliefs = backward(later, part, kept or list(forward(sum_x, message, part)[1][:2]))
        parts.append(beliefs)
    return jax.tree.map(lambda *x: np.concatenate(x[::-1])[:count], *parts), total


def solve(chain: Chain, max_width: int, *, sum_x: bool) -> Solution:
    width = max(LEAST_WIDTH, max_width + max_width % 2)
    cluster = _cluster_of_steps(chain)
    count, n_variables = cluster[-1] + 1, len(chain.first)
    place = np.arange(len(cluster)) - np.searchsorted(cluster, cluster)

    # Within a cluster, variables take the slots in their own order.
    enters, leaves = cluster[chain.first], cluster[chain.last]
    variable = np.repeat(np.arange(n_variables), leaves + 1 - enters)
    within = enters[variable] + np.arange(len(variable)) - np.searchsorted(variable, variable)
    keys = np.sort(within * n_variables + variable)
    firsts = np.searchsorted(keys, np.arange(count + 1) * n_variables)

    def slot(where: np.ndarray, which: np.ndarray) -> np.ndarray:
        return np.searchsorted(keys, where * n_variables + which) - firsts[where]

    weights = np.zeros((count, _STEPS_A_CLUSTER, width), np.float32)
    call = cluster[chain.step], place[chain.step], slot(cluster[chain.step], chain.variable)
    weights[call] = chain.weight
    fixed, onward = np.ones(weights.shape[:2], bool), np.zeros((count, width), np.int32)
    fixed[cluster, place] = chain.fixed
    stays = within < leaves[variable]
    within, variable = within[stays], variable[stays]
    onward[within, slot(within, variable)] = 1 << slot(within + 1, variable)
    counts = np.bincount(cluster), np.diff(firsts), np.bincount(within + 1, minlength=count)
    size, used, inherited = (x.astype(np.int32) for x in counts)
    clusters = Cluster(weights, fixed, size, used, inherited, onward)

    opens = np.append(np.flatnonzero(inherited == 0), count)
    edges = np.unique(opens[np.searchsorted(opens, np.linspace(0, count, _CHAINS + 1))])
    memory = min(1 << 27, resources.memory() // (2 * _CHAINS))
    parts = tiles.thread_map(
        lambda run: _run(jax.tree.map(lambda x: x[run], clusters), sum_x, memory),
        map(slice, edges, edges[1:]),
        resources.threads(),
    )
    found = jax.tree.map(lambda *x: np.concatenate(x), *(beliefs for beliefs, _ in parts))
    one, entry = found.x_one[cluster, place], (enters, slot(enters, np.arange(n_variables)))
    differ = one[chain.step] + found.y_one[call[0], call[2]] - 2 * found.with_slot[call]
    return Solution(
        found.x[cluster, place].astype(np.int8),
        (found.y[enters] >> entry[1] & 1).astype(np.int8),
        pairs(one, np.roll(found.x_both[cluster, place], 1)),
        found.y_one[entry],
        found.y_both[entry],
        differ.clip(0, 1),
        sum(total for _, total in parts),
    )


def pairs(one: np.ndarray, both: np.ndarray) -> np.ndarray:
    """(n, 2, 2) joint posteriors, from those that each variable is 1, and that it and the one
    before are."""
    before = np.roll(one, 1)
    cells = 1 - one - before + both, one - both, before - both, both
    return np.stack(cells, axis=1).clip(0).reshape(-1, 2, 2)
