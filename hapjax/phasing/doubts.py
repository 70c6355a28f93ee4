"""Other phasings than the best, which together stand for the uncertainty of its phase."""

import numpy as np
from jaxtyping import Float, UInt8

N_PHASINGS = 4
"""The best one, and the others."""


class OtherPhasings:
    """Follows a contig. A call whose phase is wrong with probability p, given the one before it,
    switches in about p × `N_PHASINGS` of the phasings. The others take turns at that."""

    def __init__(self, n_samples: int) -> None:
        self._n_doubts = np.zeros(n_samples, np.int64)
        self._turns = np.zeros(n_samples, np.uint8)

    def turns(
        self, confidence: Float[np.ndarray, "sites samples"]
    ) -> UInt8[np.ndarray, "sites samples"]:
        """For the next sites: bit k is set where other phasing k has a call's alleles exchanged."""
        n_others = N_PHASINGS - 1
        n_switching = np.rint(N_PHASINGS * (1 - confidence)).astype(np.uint8)
        n_doubts = self._n_doubts + np.cumsum(n_switching > 0, axis=0)
        turns = np.zeros(confidence.shape, np.uint8)
        for other in range(n_others):
            turns |= ((n_doubts + other) % n_others < n_switching).view(np.uint8) << other
        turns = np.bitwise_xor.accumulate(turns, axis=0) ^ self._turns
        self._n_doubts, self._turns = n_doubts[-1], turns[-1]
        return turns
