"""Carry each sample's phase from one window to the next, by the rows that both see."""

import numpy as np
from jaxtyping import Bool, Float16, Float32

from hapjax.workflows.impute.probabilities import NO_HAPLOTYPE, Probabilities

_REACH = 500
_WEIGHTS = np.exp(-np.abs(np.arange(-_REACH, _REACH)) / (_REACH / 5))


def sides(
    found: Float32[np.ndarray, "samples 2 rows"], edge: int
) -> Float16[np.ndarray, "samples n"]:
    """Around a row, how much likelier each allele is on the first haplotype than on the second."""
    rows = edge + np.arange(-_REACH, _REACH)
    near = found[..., rows.clip(0, found.shape[2] - 1)]
    return np.where((rows >= 0) & (rows < found.shape[2]), near[:, 0] - near[:, 1], 0).astype(
        np.float16
    )


def disagree(
    one: Float16[np.ndarray, "samples n"], other: Float16[np.ndarray, "samples n"]
) -> Bool[np.ndarray, " samples"]:
    """Whether two windows' `sides` of one edge are opposite."""
    return (one.astype(float) * other) @ _WEIGHTS < 0


class TurnedProbabilities(Probabilities):
    """They are read with the haplotypes exchanged in the samples that are `turned`."""

    turned = np.zeros(0, int)

    def read(self, start: int, stop: int) -> np.ndarray:
        values = super().read(start, stop)
        columns = 2 * self.turned[:, None] + np.arange(2)
        pairs = values[:, columns]
        values[:, columns] = np.where(pairs[..., 1:] == NO_HAPLOTYPE, pairs, pairs[..., ::-1])
        return values
