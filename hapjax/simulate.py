"""Simulated haplotypes for demonstrations, with no dependency beyond NumPy."""

from typing import NamedTuple

import numpy as np


class Population(NamedTuple):
    """(sites, haplotypes) alleles at increasing positions, simulated at 1 cM/Mb."""

    positions: np.ndarray
    alleles: np.ndarray


def population(n_haplotypes: int, n_sites: int, *, seed: int = 0, spacing: int = 200) -> Population:
    """Grow a sample one haplotype at a time, each a mutated mosaic of those before it.

    As in Li and Stephens (2003), haplotype k switches at rate ρ/k, with Nₑ = 10,000. Each site
    mutates once, in haplotype k with probability proportional to 1/k.
    """
    rng = np.random.default_rng(seed)
    gaps = rng.geometric(1 / spacing, n_sites)
    rho = 4 * 1e4 * 1e-8 * gaps
    weights = 1 / np.arange(1, n_haplotypes)
    origin = 1 + rng.choice(n_haplotypes - 1, n_sites, p=weights / weights.sum())
    haplotypes = np.zeros((n_haplotypes, n_sites), np.int8)
    for k in range(1, n_haplotypes):
        segment = np.cumsum(rng.random(n_sites) < -np.expm1(-rho / k))
        source = rng.integers(k, size=segment[-1] + 1)[segment]
        haplotypes[k] = haplotypes[source, np.arange(n_sites)] | (origin == k)
    return Population(np.cumsum(gaps), haplotypes[rng.permutation(n_haplotypes)].T.copy())
