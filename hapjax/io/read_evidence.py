"""What a sample's reads say of one ALT allele, in five bytes."""

import numpy as np
from jaxtyping import Bool, Float, UInt8

N_BYTES = 5
PHREDS = slice(0, 3)
"""The Phred-scaled likelihoods of 0, 1 and 2 copies. The least is 0. A haploid sample stands as
two haplotypes that each have all its reads, so that the model needs no case for it."""

PLOIDY, DEPTH = 3, 4
"""The ploidy is 0 where nothing tells it."""

Evidence = UInt8[np.ndarray, "*cells 5"]


def blank(*shape: int) -> Evidence:
    """No reads."""
    return np.zeros((*shape, N_BYTES), np.uint8)


def scaled(phreds: Float[np.ndarray, "*cells 3"]) -> UInt8[np.ndarray, "*cells 3"]:
    return np.rint(phreds - phreds.min(axis=-1, keepdims=True)).clip(0, 255).astype(np.uint8)


def haploid(ref: float | np.ndarray, alt: float | np.ndarray) -> UInt8[np.ndarray, "*cells 3"]:
    """From the Phred-scaled likelihoods of one haplotype's two alleles."""
    lead = np.clip(np.rint(np.subtract(ref, alt, dtype=float)), -127, 127)
    return scaled(np.stack([lead, 0 * lead, -lead], axis=-1))


def make_haploid(
    evidence: UInt8[np.ndarray, "rows samples 5"], which: Bool[np.ndarray, " samples"]
) -> None:
    """In place. A diploid cell keeps the likelihoods of its two homozygotes."""
    cells = (evidence[..., PLOIDY] == 2) & which
    evidence[cells, PHREDS] = haploid(evidence[cells, 0], evidence[cells, 2])
    evidence[:, which, PLOIDY] = 1
