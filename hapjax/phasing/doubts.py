"""Other phasings than the best, which together stand for the uncertainty of its phase."""

import numpy as np
from jaxtyping import Float, UInt8

N_PHASINGS = 4
"""The best one, and the others."""


def other_phasings(
    confidence: Float[np.ndarray, "sites samples"],
) -> UInt8[np.ndarray, "sites samples"]:
    """Bit k is set where other phasing k has a call's alleles exchanged.

    A call whose phase is wrong with probability p, given the one before it, switches in about
    p × `N_PHASINGS` of the phasings. The others take turns at that.
    """
    n_others = N_PHASINGS - 1
    n_switching = np.rint(N_PHASINGS * (1 - confidence)).astype(np.uint8)
    n_doubts = np.cumsum(n_switching > 0, axis=0, dtype=np.int32)
    switches = np.zeros(confidence.shape, np.uint8)
    for other in range(n_others):
        switches |= ((n_doubts + other) % n_others < n_switching).view(np.uint8) << other
    return np.bitwise_xor.accumulate(switches, axis=0)
