"""Let every ancestry copy more widely, if the targets are unlike all of the panel's groups.

Targets may descend from a population that the panel lacks. Weights learned on the panel would then
explain their unfamiliar haplotypes by many short tracts. So a share of each ancestry's weight is
spread evenly over the groups, until the targets pull for more no harder than the panel's own
haplotypes might by chance. The likeliest share would not do: those pull too, and to follow them
blurs ancestry.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hapjax.ancestry.model import Copying

_LEAST_CASES, _MOST_SHARE, _TOLERANCE = 4, 0.5, 0.1
_TO_START, _BY_CHANCE = 4.0, 3.0
"""The standard errors by which the targets must pull harder for a search to start, and end."""


def slopes_by_share(copying: Copying, slopes: Copying) -> Float[np.ndarray, " queries"]:
    """Of each query's log-likelihood, as the weights move towards even ones."""
    weights = np.asarray(copying.weights)
    return (np.asarray(slopes.weights) * (1 / len(weights) - weights)).sum((1, 2))


class Pull(NamedTuple):
    """Some haplotypes' `slopes_by_share` a centimorgan, and its standard error."""

    mean: float
    error: float

    @classmethod
    def of(
        cls, slopes: Float[np.ndarray, " cases"], lengths: Float[np.ndarray, " cases"]
    ) -> "Pull":
        mean, count = slopes.sum() / lengths.sum(), np.count_nonzero(lengths)
        if count < _LEAST_CASES:
            return cls(mean, np.inf)
        squares = ((slopes - mean * lengths) ** 2).sum() * count / (count - 1)
        return cls(mean, np.sqrt(squares) / lengths.sum())

    def beyond(self, other: "Pull", errors: float) -> float:
        """By how much it is greater, past so many standard errors."""
        return self.mean - other.mean - errors * np.hypot(self.error, other.error)


class Spread:
    """The search for the share. The panel's `usual` pull is found only if it is needed.

    It steps in the log of the share plus what was learned, where the pull is about linear.
    """

    def __init__(self, copying: Copying, usual: Callable[[], Pull]) -> None:
        self._copying, self._usual = copying, functools.cache(usual)
        self._learned = max(1 - np.diagonal(copying.weights).mean(), 1e-6) * 2
        self._logs, self._excesses = [np.log(self._learned)], list[float]()

    @property
    def copying(self) -> Copying:
        weights = np.asarray(self._copying.weights)
        share = self._learned * np.expm1(self._logs[-1] - self._logs[0])
        return self._copying._replace(weights=(1 - share) * weights + share / len(weights))

    @property
    def has_settled(self) -> bool:
        return bool(np.ptp(self._logs[-2:]) < _TOLERANCE)

    def follow(self, pull: Pull) -> None:
        """Choose the next share, given the targets' pull at the latest."""
        if self._excesses or self._is_unusual(pull):
            self._excesses.append(pull.beyond(self._usual(), _BY_CHANCE))
            least, most = self._logs[0], np.log(self._learned + _MOST_SHARE)
            self._logs.append(np.clip(self._logs[-1] + self._step(), least, most))

    def _is_unusual(self, pull: Pull) -> bool:
        return pull.beyond(Pull(0, 0), _TO_START) > 0 and pull.beyond(self._usual(), _TO_START) > 0

    def _step(self) -> float:
        """Along the chord from the first round. The latest two differ too much in generations."""
        run, fall = self._logs[-1] - self._logs[0], self._excesses[0] - self._excesses[-1]
        return float(np.clip(self._excesses[-1] * run / fall, -1, 1)) if run * fall > 0 else 1
