"""Lay an ordering out as a junction tree: a path of cliques (Kuleshov 2014, definition 3)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from hapjax.probhap.blocks import Ordering
from hapjax.probhap.messages import LEAST_WIDTH, STEPS, Clique

MAX_WIDTH = 16
"""The most spanning variables that a clique can hold."""


class JunctionTree(NamedTuple):
    """The cliques of an ordering, and where each part of the ordering lies in them.

    Attributes:
        step_at: The clique of each step, and its place there.
        call_at: The clique, place and slot of each call.
        variable_at: The clique in which each spanning variable starts, and its slot there.
    """

    cliques: Clique
    step_at: tuple[Int[np.ndarray, " steps"], ...]
    call_at: tuple[Int[np.ndarray, " calls"], ...]
    variable_at: tuple[Int[np.ndarray, " variables"], ...]

    def table(
        self, values: Shaped[np.ndarray, " calls"], empty: float
    ) -> Shaped[np.ndarray, "cliques steps slots"]:
        """A value of each call, put in its place."""
        count, width = self.cliques.onward.shape
        table = np.full((count, STEPS, width), empty, values.dtype)
        table[self.call_at] = values
        return table


def n_slots(width: int) -> int:
    """Messages come in even widths only."""
    return max(LEAST_WIDTH, width + width % 2)


def _clique_of_steps(ordering: Ordering) -> Int[np.ndarray, " steps"]:
    """A clique ends when a variable starts after another has ended, so it is never wider than its
    widest step."""
    steps, starts = np.arange(len(ordering.fixed)), np.unique(ordering.first)
    n_ended = np.searchsorted(np.sort(ordering.last), starts)
    cuts = starts[np.diff(n_ended, prepend=0) > 0]
    last_cut = np.zeros_like(steps)
    last_cut[cuts] = cuts
    since_cut = steps - np.maximum.accumulate(last_cut)
    return np.cumsum(since_cut % STEPS == 0) - 1


def _ranks(groups: Int[np.ndarray, " items"]) -> Int[np.ndarray, " items"]:
    """The place of each item within its group. Groups are in order."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def junction_tree(ordering: Ordering, slots: int) -> JunctionTree:
    clique = _clique_of_steps(ordering)
    count, place = clique[-1] + 1, _ranks(clique)

    # A variable is a member of a run of cliques. Within each, members take slots in their order.
    enters, leaves = clique[ordering.first], clique[ordering.last]
    n_memberships = leaves + 1 - enters
    member = np.repeat(np.arange(len(enters)), n_memberships)
    within = enters[member] + _ranks(member)
    by_clique = np.argsort(within, kind="stable")
    slot = np.empty_like(member)
    slot[by_clique] = _ranks(within[by_clique])
    entry = np.cumsum(n_memberships) - n_memberships

    stays = np.flatnonzero(within < leaves[member])
    onward = np.zeros((count, slots), np.int32)
    onward[within[stays], slot[stays]] = 1 << slot[stays + 1]
    fixed = np.ones((count, STEPS), bool)
    fixed[clique, place] = ordering.fixed
    cliques = Clique(
        fixed=fixed,
        size=np.bincount(clique).astype(np.int32),
        depth=np.bincount(within).astype(np.int32),
        inherited=np.bincount(within[stays] + 1, minlength=count).astype(np.int32),
        onward=onward,
    )
    of_call = clique[ordering.step]
    membership = entry[ordering.variable] + of_call - enters[ordering.variable]
    call_at = of_call, place[ordering.step], slot[membership]
    return JunctionTree(cliques, (clique, place), call_at, (enters, slot[entry]))


def cut(starts: Int[np.ndarray, " starts"], count: int, n_runs: int) -> Int[np.ndarray, " edges"]:
    """The edges of at most `n_runs` runs of `count` cliques, about equal, cut only at `starts`."""
    allowed = np.append(starts, count)
    return np.unique(allowed[np.searchsorted(allowed, np.linspace(0, count, n_runs + 1))])


def side_by_side(
    starts: Int[np.ndarray, " starts"], count: int, most_lanes: int
) -> Int[np.ndarray, "length lanes"]:
    """The numbers of `count` cliques in lanes, each a run of whole blocks, padded with -1.

    No lane can be shorter than the longest block, so more lanes than that allows would be wasted.
    """
    longest = int(np.diff(starts, append=count).max())
    lanes = 1 << min(most_lanes, count // longest).bit_length() - 1
    edges = cut(starts, count, lanes)
    edges = np.pad(edges, (0, lanes + 1 - len(edges)), "edge")
    numbers = edges[:-1] + np.arange(np.diff(edges).max())[:, None]
    return np.where(numbers < edges[1:], numbers, -1)
