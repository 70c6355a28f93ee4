"""The likelihood of a haplotype when a read may change its origin between two calls.

Given the haplotype, each read is a chain of two states, so its origins are summed out exactly. A
belief about an origin is a lean: the probability of origin 0, less that of origin 1.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Int8

Leans = Float[np.ndarray, " calls"]


class ReadChains(NamedTuple):
    """Calls by their rank in their read, longest read first, so that a step is two slices.

    Attributes:
        calls: Their numbers in the order that they were given in.
        edges: Where each rank begins, and where the last ends.
        previous: The call before each in its read; for a read's first, itself.
    """

    calls: Int[np.ndarray, " calls"]
    edges: list[int]
    previous: Int[np.ndarray, " calls"]

    @classmethod
    def of(cls, read: Int[np.ndarray, " calls"]) -> "ReadChains":
        """From the read of each call. A read's calls must be consecutive."""
        starts = np.flatnonzero(np.diff(read, prepend=-1))
        lengths = np.diff(starts, append=len(read))
        rank = np.arange(len(read)) - np.repeat(starts, lengths)
        calls = np.lexsort((-np.repeat(lengths, lengths), rank))
        previous = calls.argsort()[calls - (rank[calls] > 0)]
        return cls(calls, [0, *np.bincount(rank).cumsum().tolist()], previous)

    def steps(self) -> list[tuple[slice, slice]]:
        """For each rank after the first: the calls before its own, and its own."""
        ranks = zip(self.edges, self.edges[1:], self.edges[2:], strict=False)
        return [(slice(a, a + c - b), slice(b, c)) for a, b, c in ranks]


class ReadFaults(NamedTuple):
    """Each call's probability of being wrong, and of another origin than the call before."""

    error: Float[np.ndarray, " calls"]
    change: Float[np.ndarray, " calls"]


def _both(one: Leans, other: Leans) -> Leans:
    """The belief after two independent pieces of evidence."""
    return (one + other) / (1 + one * other)


def _log_odds_against(agreement: Leans) -> Float[np.ndarray, " calls"]:
    """What the log-likelihood gains if one of two leans, of this product, is turned round."""
    return np.log((1 - agreement) / (1 + agreement))


class OriginBeliefs(NamedTuple):
    """A call's origin, by the call itself and by its read's earlier and later calls."""

    own: Leans
    earlier: Leans
    later: Leans

    @classmethod
    def of(
        cls, chains: ReadChains, faults: ReadFaults, differs: Int8[np.ndarray, " calls"]
    ) -> "OriginBeliefs":
        """Forward and backward messages. `differs` is 1 where a call is not the haplotype's."""
        own, stays = (1 - 2 * differs) * (1 - 2 * faults.error), 1 - 2 * faults.change
        earlier, later, steps = np.zeros(len(own)), np.zeros(len(own)), chains.steps()
        for before, now in steps:
            earlier[now] = stays[now] * _both(earlier[before], own[before])
        for before, now in reversed(steps):
            later[before] = stays[now] * _both(later[now], own[now])
        return cls(own, earlier, later)

    def flip_gains(self) -> Float[np.ndarray, " calls"]:
        """The gain in log-likelihood if the haplotype changed at a call's site alone."""
        return _log_odds_against(self.own * _both(self.earlier, self.later))

    def switch_gains(self) -> Float[np.ndarray, " calls"]:
        """The same if it changed from a call's site on; 0 for a read's first call."""
        return _log_odds_against(self.earlier * _both(self.own, self.later))

    def expected(self, faults: ReadFaults, differs: Int8[np.ndarray, " calls"]) -> ReadFaults:
        """The posterior probabilities of the faults whose priors gave these beliefs."""
        others, onwards = _both(self.earlier, self.later), _both(self.own, self.later)
        wrong = faults.error * (1 - (1 - 2 * differs) * others) / (1 + self.own * others)
        across = self.earlier * onwards
        changed = faults.change * (1 - across / (1 - 2 * faults.change)) / (1 + across)
        return ReadFaults(wrong, changed)
