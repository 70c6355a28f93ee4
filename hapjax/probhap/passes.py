"""Run the forward and backward messages over any number of cliques, in chunks of one shape."""

import functools
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from hapjax.core import resources, schedules, tiles
from hapjax.probhap import junction, messages
from hapjax.probhap.messages import BackwardMessages, Beliefs, Clique, CliqueCalls, ForwardMessages

Tree = TypeVar("Tree")

_RUNS = 8
_CPU_CHUNK_STATES = 1 << 19
_CPU_KEPT_BYTES = 1 << 27
_GPU_CHUNK = 16
_POINTER_BYTES = 8
_WORKING_BYTES = 256
"""For each state of the clique that a lane is at."""


def concatenated(parts: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def taken(cliques: Tree, numbers: Int[np.ndarray, "..."]) -> Tree:
    """Some cliques. Number -1 is one that changes nothing: its flags are true, and the rest 0."""

    def take(leaf: np.ndarray) -> np.ndarray:
        rows = leaf[numbers]
        rows[numbers < 0] = leaf.dtype == bool
        return rows

    return jax.tree.map(take, cliques)


def restarts(cliques: Clique) -> Bool[np.ndarray, " cliques"]:
    """The cliques after which a run may be cut: on a GPU each block's last, and on a CPU a few.

    No rounding error passes back over them. So a sample's results depend neither on the samples
    that share its batch nor on the number of threads.
    """
    count, starts = len(cliques.size), np.flatnonzero(cliques.inherited == 0)
    edges = starts if schedules.on_gpu() else junction.cut(starts, count, _RUNS)
    is_last = np.zeros(count, bool)
    is_last[edges - 1] = True
    return is_last


def _run(
    evidence: CliqueCalls, size: int, memory: int, numbers: Int[np.ndarray, " length *lanes"]
) -> tuple[Beliefs, Float[np.ndarray, " cliques"]]:
    """The results of the cliques `numbers`, in their order, from scans of `size` at a time.

    Pointers past `memory` are not kept: their chunk's forward pass is repeated instead.
    """
    forward = tiles.on_one_core(tiles.kernel(messages.forward))
    backward = tiles.on_one_core(tiles.kernel(messages.backward))
    lanes, n_states = numbers.shape[1:], 1 << evidence.odds.shape[-1]
    numbers = np.concatenate([numbers, np.full((-len(numbers) % size, *lanes), -1)])
    chunks = numbers.reshape(-1, size, *lanes)
    first_kept = len(chunks) - max(1, memory // (chunks[0].size * n_states * _POINTER_BYTES))

    nothing = jax.device_put(np.zeros((*lanes, n_states), np.float32))
    message, visited = ForwardMessages(nothing, nothing), []
    for i, chunk in enumerate(chunks):
        here = taken(evidence, chunk)
        after, (pointers, shifts) = forward(message, here)
        visited.append((here, message, pointers if i >= first_kept else None, shifts))
        message = after

    later = BackwardMessages(nothing, nothing, jax.device_put(np.zeros(lanes, np.int32)))
    results = []
    while visited:
        here, message, pointers, shifts = visited.pop()
        later, beliefs = backward(later, here, pointers or forward(message, here)[1][0])
        results.append((beliefs, shifts))
    rows = np.argsort(numbers, axis=None, kind="stable")[(numbers < 0).sum() :]
    return jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[numbers.ndim :])[rows], concatenated(results[::-1])
    )


def propagate(evidence: CliqueCalls) -> tuple[Beliefs, Float[np.ndarray, " cliques"]]:
    """The beliefs in each clique, and its share of the log of the total."""
    count, _, slots = evidence.odds.shape
    starts = np.append(0, np.flatnonzero(evidence.is_last[:-1]) + 1)
    if schedules.on_gpu():
        most_lanes = tiles.tile_size((_GPU_CHUNK * _POINTER_BYTES + _WORKING_BYTES) << slots)
        numbers = junction.side_by_side(starts, count, most_lanes)
        return _run(evidence, _GPU_CHUNK, tiles.memory() // 4, numbers)
    size = min(256, _CPU_CHUNK_STATES >> slots)
    edges = junction.cut(starts, count, min(_RUNS, -(-count // size)))
    memory = min(_CPU_KEPT_BYTES, resources.memory() // (2 * _RUNS))
    runs = list(map(np.arange, edges[:-1], edges[1:]))
    run = functools.partial(_run, evidence, size, memory)
    return concatenated(tiles.thread_map(run, runs, min(resources.threads(), len(runs))))
