"""The probability of a sample's calls, as a differentiable function of their errors."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from hapjax.core import checks, resources, schedules, tiles, validity
from hapjax.core.errors import InputError
from hapjax.core.frozen import HostOrDevice
from hapjax.core.semirings import LOG_ZERO, gather
from hapjax.probhap import junction, messages, passes
from hapjax.probhap.blocks import ReadBlocks, find_blocks, orderings
from hapjax.probhap.fragments import CallPattern, Fragments, checked
from hapjax.probhap.junction import MAX_WIDTH
from hapjax.probhap.messages import STEPS, Clique

_CHUNK = 16
"""A gradient keeps one message for each chunk of this many cliques, and computes the rest again."""

_WORKING_BYTES = 512
"""For each state of the clique that a lane is at, under `grad`."""

_NO_CALL, _ANCHOR, _FIRST_CALL = range(3)
"""The rows of the table of log probabilities."""


class _PlacedCalls(NamedTuple):
    """A clique, and the row of the call at each of its steps and slots."""

    clique: Clique
    row: Int[HostOrDevice, "steps slots"]


class _LikelihoodPlan(NamedTuple):
    """All that does not depend on the errors.

    Attributes:
        chunks: With the leading axes (chunks, cliques), and in the GPU's schedule lanes too.
        allele: Padded, as the errors are, so that few shapes compile.
        n_fair_coins: The number of factors of 1/2.
    """

    chunks: _PlacedCalls
    allele: Bool[HostOrDevice, " calls"]
    n_fair_coins: Int[HostOrDevice, ""]


def _refuse_deep(blocks: ReadBlocks) -> None:
    if (deep := np.flatnonzero(blocks.width > MAX_WIDTH)).size:
        site = deep[0]
        raise InputError(
            f"the block at site {blocks.sites[site]} is too deep for an exact likelihood: "
            f"{blocks.most_reads[site]} reads span one site, and reads span up to "
            f"{blocks.most_sites[site]} sites, but one of the two must be at most {MAX_WIDTH}. "
            "Take fewer reads with Fragments.keep"
        )


def _placed_calls(blocks: ReadBlocks, slots: int) -> _PlacedCalls:
    """The cliques of all blocks. An empty one comes first, so that there always is one."""
    zero = np.zeros(1, np.int32)
    empty = Clique(np.ones((1, STEPS), bool), zero, zero, zero, np.zeros((1, slots), np.int32))
    parts = [_PlacedCalls(empty, np.full((1, STEPS, slots), _NO_CALL, np.int32))]
    for ordering in orderings(blocks):
        tree = junction.junction_tree(ordering, slots)
        rows = np.append(_FIRST_CALL + ordering.calls, np.full(ordering.n_anchors, _ANCHOR))
        parts.append(_PlacedCalls(tree.cliques, tree.table(rows.astype(np.int32), _NO_CALL)))
    return passes.concatenated(parts)


@functools.lru_cache(8)
def _plan(pattern: CallPattern, on_gpu: bool, memory: int) -> _LikelihoodPlan:
    allele = pattern.allele.thawed()
    blocks = find_blocks(pattern.read.thawed(), pattern.site.thawed(), pattern.n_sites)
    _refuse_deep(blocks)
    slots = junction.n_slots(int(blocks.width.max(initial=0)))
    placed = _placed_calls(blocks, slots)

    count, lane_bytes = len(placed.row), _WORKING_BYTES << slots
    kept_bytes = placed.row.nbytes * 8 + (4 * count // _CHUNK << slots)
    resources.require(lane_bytes + kept_bytes, "the likelihood of these reads", memory)
    numbers = np.arange(count)
    if on_gpu:
        starts = np.flatnonzero(placed.clique.inherited == 0)
        numbers = junction.side_by_side(starts, count, max(1, memory // (2 * lane_bytes)))
    n_chunks, lanes = tiles.bucket(-(-len(numbers) // _CHUNK), 2), numbers.shape[1:]
    numbers = np.concatenate([numbers, np.full((n_chunks * _CHUNK - len(numbers), *lanes), -1)])
    return _LikelihoodPlan(
        chunks=passes.taken(placed, numbers.reshape(n_chunks, _CHUNK, *lanes)),
        allele=np.pad(allele == 1, (0, tiles.bucket(max(len(allele), 128)) - len(allele))),
        n_fair_coins=np.array(blocks.n_fair_coins(len(allele)), np.int32),
    )


def _log_probabilities(
    allele: Bool[HostOrDevice, " calls"], error: Float[Array, " calls"]
) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """Section 4.2: each call's log probability if its allele and origin are equal, and if not.

    `phase` needs only their difference. A slope by a small error would be lost in that.
    """
    log_right = jnp.maximum(jnp.log1p(-error), LOG_ZERO)
    log_wrong = jnp.maximum(jnp.log(error), LOG_ZERO)
    equal = jnp.where(allele, log_wrong, log_right)
    unequal = jnp.where(allele, log_right, log_wrong)
    return (
        jnp.concatenate([jnp.array([0, 0], error.dtype), equal]),
        jnp.concatenate([jnp.array([0, LOG_ZERO], error.dtype), unequal]),
    )


def _advance(
    width: int,
    clique: Clique,
    equal: Float[Array, "steps slots"],
    unequal: Float[Array, "steps slots"],
    message: Float[Array, " states"],
) -> tuple[Float[Array, " states"], Float[Array, ""]]:
    """Equation 2 across one clique: the next message, and what was taken out of it."""
    bits = messages.slot_bits(width).astype(message.dtype)
    calls = jnp.concatenate([equal[:, :width], unequal[:, :width]], axis=1)
    x_zero = messages.dot(calls, np.concatenate([1 - bits, bits]))
    x_one = messages.dot(calls, np.concatenate([bits, 1 - bits]))
    gain = jnp.where(clique.fixed[:, None], x_zero, jnp.logaddexp(x_zero, x_one)).sum(axis=0)
    sums, _ = messages.sum_step(messages.slot_states(width, clique), message, gain)
    # Within a block any constant will do. At its end one sum is left, which is the block's total.
    shift = jnp.where(clique.onward.any(), lax.stop_gradient(sums).max(), sums[0])
    return messages.widened(sums - shift, len(message)), shift


def _log_total(plan: _LikelihoodPlan, error: Float[Array, " calls"]) -> Float[Array, ""]:
    tables = _log_probabilities(plan.allele, error)
    *lanes, slots = plan.chunks.clique.onward.shape[2:]
    logs = gather(tables, jnp.asarray(plan.chunks.row))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def across_clique(message: Array, here: tuple[Clique, Array, Array]) -> tuple[Array, Array]:
        return messages.at_own_width(_advance, here[0], *here, message)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def across_chunk(message: Array, chunk: tuple[Clique, Array, Array]) -> tuple[Array, Array]:
        return lax.scan(messages.in_lanes(across_clique), message, chunk)

    start = jnp.zeros((*lanes, 1 << slots), error.dtype)
    _, shifts = lax.scan(across_chunk, start, (plan.chunks.clique, *logs))
    total = shifts.sum() - plan.n_fair_coins.astype(error.dtype) * math.log(2)
    is_possible = total > LOG_ZERO / 2
    return validity.flagged(
        jnp.where(is_possible, total, -jnp.inf),
        valid=jnp.all((error >= 0) & (error <= 1)),
        inputs=error.sum(),
        smooth=jnp.all((error > 0) & (error < 1)),
    )


def log_likelihood(
    fragments: Fragments, error: Float[ArrayLike, "..."] | None = None
) -> Float[Array, ""]:
    """The log probability of all calls, summed over haplotypes and origins (Kuleshov 2014, 4.4.2).

    It works under `jit`, `vmap` and derivatives of any order, by `error` or by `fragments`. It is
    exact, so it refuses a block in which both the depth and the reads' span of sites pass 16.

    Calls that errors of 0 or 1 make impossible give -inf. Derivatives are NaN if any error is 0 or
    1. A traced error outside that range makes the value NaN too.

    Args:
        fragments: One sample's calls.
        error: The probability that a call is wrong: one number, or one a call. The default is
            `fragments.error`.

    Example:
        >>> from hapjax import Fragments
        >>> reads = Fragments.from_matrix([[0, 1, 1], [1, 0, 1]], 0.01)
        >>> round(float(log_likelihood(reads, 0.1)), 3)
        -4.686
    """
    checks.instance("fragments", fragments, Fragments)
    fragments = checked(fragments if error is None else fragments.with_error(error))
    plan = _plan(CallPattern.of(fragments), schedules.on_gpu(), tiles.memory())
    library = np if checks.concrete(fragments.error) else jnp
    n_spare = len(plan.allele) - len(fragments.error)
    padded = library.pad(fragments.error, (0, n_spare), constant_values=0.5)
    return tiles.kernel(_log_total)(plan, padded)
