"""Max-sum and sum-product messages along a path of cliques (Kuleshov 2014, sections 4.3 and 4.4).

The model is symmetric in reads and sites, so one recursion serves both ways of ordering it. Each
step has one binary variable x (a site's allele, or a read's origin). Those that span several steps
(origins, or alleles) take slots, as the bits of y, and free them when they end. A call between the
two, with log odds w, adds w/2 if they are equal and takes w/2 away if not.

Given y, the x's are independent. So the scan takes a clique of steps that share their slots at a
time. A CPU runs each clique at its own width, so that cost follows the local coverage. A GPU runs
all at the full width, in many lanes at once.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree, Shaped

from hapjax.core import programs, schedules
from hapjax.core.frozen import HostOrDevice
from hapjax.core.semirings import LOG_ZERO, MAX, SUM, gather

Result = TypeVar("Result")

LEAST_WIDTH = 4
STEPS = 8
"""The most steps in a clique."""

dot = functools.partial(lax.dot, precision="highest")


class Clique(NamedTuple):
    """A few consecutive steps.

    Attributes:
        fixed: Whether x is held at 0. So it is for the steps that are only padding.
        size: The number of steps.
        depth: The number of slots in use.
        inherited: How many of the lowest slots come from the clique before.
        onward: Each slot's bit in the next clique, or 0 if it is freed.
    """

    fixed: Bool[HostOrDevice, " steps"]
    size: Int[HostOrDevice, ""]
    depth: Int[HostOrDevice, ""]
    inherited: Int[HostOrDevice, ""]
    onward: Int[HostOrDevice, " slots"]


class CliqueCalls(NamedTuple):
    """A clique with its calls.

    Attributes:
        odds: The log odds of each call, or 0.
        sum_x: Whether the best assignment is that of y alone, with x summed out.
        is_last: Whether the backward pass starts afresh here, at the end of a block.
    """

    clique: Clique
    odds: Float[HostOrDevice, "steps slots"]
    sum_x: Bool[HostOrDevice, ""]
    is_last: Bool[HostOrDevice, ""]


class ForwardMessages(NamedTuple):
    """For each value of the slots that pass on, the log of the sum and of the best so far."""

    total: Float[Array, " states"]
    best: Float[Array, " states"]


class Backpointers(NamedTuple):
    """Given the slots that a clique passes on, the probability of y, and its best value."""

    conditional: Float[Array, " states"]
    choice: Int[Array, " states"]


class BackwardMessages(NamedTuple):
    """The slots that pass on: their posterior, that jointly with the next x being 1, their best."""

    belief: Float[Array, " states"]
    with_next: Float[Array, " states"]
    best: Int[Array, ""]


class Beliefs(NamedTuple):
    """Posteriors within a clique, and its part of the best assignment.

    Attributes:
        x_one: That x is 1.
        x_both: That x and the next step's x are both 1.
        with_slot: That x and a slot are both 1.
        y_one: That a slot is 1.
        y_both: That a slot and the one before it are both 1.
    """

    x_one: Float[Array, " steps"]
    x_both: Float[Array, " steps"]
    with_slot: Float[Array, "steps slots"]
    y_one: Float[Array, " slots"]
    y_both: Float[Array, " slots"]
    x: Bool[Array, " steps"]
    y: Int[Array, ""]


class _Moments(NamedTuple):
    """`Beliefs` as a step leaves them. They are cut apart once, after the scan.

    Attributes:
        with_slots: The mean of each product. Rows are 1, each x, and each x times the next; columns
            are 1 and each slot.
    """

    with_slots: Float[Array, "rows slots_and_one"]
    y_both: Float[Array, " slots"]
    x: Bool[Array, " steps"]
    y: Int[Array, ""]


class SlotStates(NamedTuple):
    """For each value of y: whether it keeps to the slots in use, and its index in the messages that
    come in and go out."""

    y: Int[Array, " states"]
    in_use: Bool[Array, " states"]
    incoming: Int[Array, " states"]
    outgoing: Int[Array, " states"]

    def joined(
        self, message: Float[Array, " all_states"], gain: Float[Array, " states"]
    ) -> Float[Array, " states"]:
        """The log weight of each y: the incoming message, and the clique's own calls."""
        return jnp.where(self.in_use, gather(message, self.incoming) + gain, LOG_ZERO)

    def greatest(self, scores: Float[Array, " states"]) -> Float[Array, " states"]:
        """For each outgoing state, the best score of any y."""
        return MAX.segment(scores, self.outgoing, len(scores)).astype(scores.dtype)


def slot_bits(width: int) -> Float[np.ndarray, "slots states"]:
    return (np.arange(1 << width) >> np.arange(width)[:, None] & 1).astype(np.float32)


def slot_states(width: int, clique: Clique) -> SlotStates:
    y = lax.iota(jnp.int32, 1 << width)
    outgoing = dot(clique.onward[:width].astype(jnp.float32), slot_bits(width)).astype(jnp.int32)
    return SlotStates(y, y < 1 << clique.depth, y & (1 << clique.inherited) - 1, outgoing)


def at_own_width(step: Callable[..., Result], clique: Clique, *operands: PyTree) -> Result:
    """`step(width, *operands)`, at the least width that the schedule allows for a clique."""
    slots = len(clique.onward)
    if schedules.on_gpu():
        return step(slots, *operands)
    branches = [functools.partial(step, width) for width in range(LEAST_WIDTH, slots + 1, 2)]
    return lax.switch((clique.depth - LEAST_WIDTH + 1) >> 1, branches, *operands)


def in_lanes(step: Callable[..., Result]) -> Callable[..., Result]:
    """A step for one clique, or in the GPU's schedule for one in each lane."""
    return jax.vmap(step) if schedules.on_gpu() else step


def widened(values: Shaped[Array, "*rows narrow"], size: int) -> Shaped[Array, "*rows wide"]:
    padding = [(0, 0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1], 0)]
    return lax.pad(values, np.zeros((), values.dtype), padding)


def sum_step(
    states: SlotStates, message: Float[Array, " all_states"], gain: Float[Array, " states"]
) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
    """Equation 2: the log of the outgoing sums, and each y's share of its sum."""
    scores = states.joined(message, gain)
    peak = states.greatest(lax.stop_gradient(scores))
    relative = lax.exp(scores - gather(peak, states.outgoing))
    total = SUM.segment(relative, states.outgoing, len(scores)).astype(scores.dtype)
    sums = peak + lax.log(jnp.where(total > 0, total, 1))
    return sums, relative / gather(total, states.outgoing)


def _max_step(
    states: SlotStates, message: Float[Array, " all_states"], gain: Float[Array, " states"]
) -> tuple[Float[Array, " states"], Int[Array, " states"]]:
    """Equations 1 and 7: the outgoing maxima, and the lowest y that reaches each."""
    scores, n = states.joined(message, gain), len(gain)
    top = states.greatest(scores)
    winners = jnp.where(scores == gather(top, states.outgoing), states.y, n)
    choice = jnp.full(n, n - 1, jnp.int32)
    return top, choice.at[states.outgoing].min(winners, mode="promise_in_bounds")


def _energy(width: int, evidence: CliqueCalls) -> Float[Array, "steps states"]:
    """The sum of each step's calls if its x is 0. If x is 1, it is the negative of this."""
    return dot(evidence.odds[:, :width], 0.5 - slot_bits(width))


def _advance(
    width: int, evidence: CliqueCalls, messages: ForwardMessages
) -> tuple[ForwardMessages, tuple[Backpointers, Float[Array, ""]]]:
    states, energy = slot_states(width, evidence.clique), _energy(width, evidence)
    better_x = lax.abs(energy)
    either_x = better_x + lax.log1p(lax.exp(-2 * better_x))
    every_step = np.ones(STEPS, np.float32)
    summed = dot(every_step, jnp.where(evidence.clique.fixed[:, None], energy, either_x))
    # Maxima need no variable held: their result is turned round afterwards.
    maximised = dot(every_step, jnp.where(evidence.sum_x, either_x, better_x))

    sums, conditional = sum_step(states, messages.total, summed)
    top, choice = _max_step(states, messages.best, maximised)
    # Without the barrier, XLA's GPU compiler takes `top - peak` for a softmax, and runs it slowly.
    shift, peak, size = sums.max(), lax.optimization_barrier(top.max()), len(messages.total)
    onward = ForwardMessages(widened(sums - shift, size), widened(top - peak, size))
    return onward, (Backpointers(widened(conditional, size), widened(choice, size)), shift)


@programs.keepable
def forward(
    messages: ForwardMessages, evidence: CliqueCalls
) -> tuple[ForwardMessages, tuple[Backpointers, Float[Array, " cliques *lanes"]]]:
    """The messages after some cliques, and each one's pointers and share of the total's log."""

    def step(messages: ForwardMessages, here: CliqueCalls) -> tuple[ForwardMessages, PyTree]:
        return at_own_width(_advance, here.clique, here, messages)

    return lax.scan(in_lanes(step), messages, evidence)


def _features(width: int) -> Float[np.ndarray, "features states"]:
    """For each y: 1, each of its bits, and each bit times the one before."""
    bits = slot_bits(width)
    return np.concatenate([np.ones_like(bits[:1]), bits, bits * np.roll(bits, 1, axis=0)])


def _retreat(
    width: int, evidence: CliqueCalls, pointers: Backpointers, later: BackwardMessages
) -> tuple[BackwardMessages, _Moments]:
    """Equation 3, with posteriors as the messages, and the scores of section 4.4.3."""
    clique, n, slots = evidence.clique, 1 << width, len(evidence.clique.onward)
    states, energy = slot_states(width, clique), _energy(width, evidence)
    conditional = pointers.conditional[:n]
    belief = conditional * jnp.where(evidence.is_last, 1, gather(later.belief, states.outgoing))
    with_next = conditional * gather(later.with_next, states.outgoing)

    one_given_y = jnp.where(clique.fixed[:, None], 0, lax.logistic(-2 * energy))
    one = one_given_y * belief[None]
    is_last_step = np.arange(1, STEPS + 1, dtype=np.int32)[:, None] == clique.size
    both = one_given_y * jnp.where(is_last_step, with_next[None], jnp.roll(one, -1, axis=0))
    moments = dot(jnp.concatenate([belief[None], one, both]), jnp.transpose(_features(width)))
    whole = moments[0, 0]
    moments /= whole

    y = gather(pointers.choice, later.best)
    found = _Moments(
        with_slots=widened(moments[:, : width + 1], slots + 1),
        y_both=widened(moments[0, width + 1 :], slots),
        x=lax.dynamic_index_in_dim(energy, y, axis=1, keepdims=False) < 0,
        y=y,
    )

    def passed_back(posterior: Float[Array, " states"]) -> Float[Array, " all_states"]:
        sums = SUM.segment(posterior / whole, states.incoming, n)
        return widened(sums.astype(posterior.dtype), 1 << slots)

    best = gather(states.incoming, y)
    return BackwardMessages(passed_back(belief), passed_back(one[0]), best), found


@programs.keepable
def backward(
    later: BackwardMessages, evidence: CliqueCalls, pointers: Backpointers
) -> tuple[BackwardMessages, Beliefs]:
    """The beliefs in some cliques, from the pointers that `forward` left."""

    def step(
        later: BackwardMessages, inputs: tuple[CliqueCalls, Backpointers]
    ) -> tuple[BackwardMessages, _Moments]:
        return at_own_width(_retreat, inputs[0].clique, *inputs, later)

    earlier, found = lax.scan(in_lanes(step), later, (evidence, pointers), reverse=True)
    return earlier, Beliefs(
        x_one=found.with_slots[..., 1 : STEPS + 1, 0],
        x_both=found.with_slots[..., STEPS + 1 :, 0],
        with_slot=found.with_slots[..., 1 : STEPS + 1, 1:],
        y_one=found.with_slots[..., 0, 1:],
        y_both=found.y_both,
        x=found.x,
        y=found.y,
    )
