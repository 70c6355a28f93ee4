"""Join the windows of a phasing, from a few values that each has for each sample."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int8, Int32, UInt8


class WindowEnds(NamedTuple):
    """All that the other windows need to know of one.

    Attributes:
        left: At the heterozygote nearest to the core's start, which this window and the one before
            know best: 1 if the first haplotype has the higher allele, -1 if the lower, 0 for none.
        right: The same at the core's end.
        first_set: The phase set of the core's first heterozygote that is in one, or 0.
        first_is_turned: Whether that call's alleles have changed places.
        last_set: The same for the last such heterozygote.
        others: `doubts.other_phasings` at the core's last site.
    """

    left: Int8[np.ndarray, " samples"]
    right: Int8[np.ndarray, " samples"]
    first_set: Int32[np.ndarray, " samples"]
    first_is_turned: Bool[np.ndarray, " samples"]
    last_set: Int32[np.ndarray, " samples"]
    last_is_turned: Bool[np.ndarray, " samples"]
    others: UInt8[np.ndarray, " samples"]


class Join(NamedTuple):
    """Whose haplotypes change places in a window, and the other phasings just before it."""

    is_turned: Bool[np.ndarray, " samples"]
    others: UInt8[np.ndarray, " samples"]


class PhaseSeam:
    """What the next window of a contig must agree with."""

    def __init__(self, n_samples: int) -> None:
        self._is_first = True
        self._side, self._others = np.zeros(n_samples, np.int8), np.zeros(n_samples, np.uint8)
        self._set, self._set_is_turned = np.zeros(n_samples, np.int32), np.zeros(n_samples, bool)

    def join(self, ends: WindowEnds) -> Join:
        """A phase set that crosses the seam decides, or else the heterozygote nearest to it.

        The first window keeps the order of its first set.
        """
        has_set = ends.first_set != 0
        is_turned = np.where(
            has_set & (self._is_first | (ends.first_set == self._set)),
            ends.first_is_turned != self._set_is_turned,
            ends.left * self._side < 0,
        )
        join = Join(is_turned, self._others)
        self._is_first, self._others = False, self._others ^ ends.others
        self._side = np.where(is_turned, -ends.right, ends.right)
        self._set = np.where(has_set, ends.last_set, self._set)
        last_is_turned = ends.last_is_turned != is_turned
        self._set_is_turned = np.where(has_set, last_is_turned, self._set_is_turned)
        return join
