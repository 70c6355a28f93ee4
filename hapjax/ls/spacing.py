"""The genetic map to assume when a caller gives none."""

import warnings

import numpy as np
from jaxtyping import Float

from hapjax.panel.core import Panel

_LEFT_OUT, _MOST_SITES = 16, 8192


def typical_ne(n_haplotypes: int) -> float:
    """A larger sample sees more of a population's recent growth, so Nₑ grows with it."""
    return 1.5e5 * (n_haplotypes / 1000) ** (1 / 3)


def switches_a_site(panel: Panel) -> float:
    """How often a panel's haplotype must change template, if it copies the others without error.

    A few haplotypes stand for all. An allele that no other has is taken for a mutation.
    """
    n_haplotypes, n_sites = panel.n_haplotypes, min(panel.n_sites, _MOST_SITES)
    left_out = np.arange(0, n_haplotypes, -(-n_haplotypes // _LEFT_OUT))
    others = np.arange(n_haplotypes) != left_out[:, None]
    matching, switches = others, 1
    for rows in panel.host_blocks.rows(np.arange(n_sites) + (panel.n_sites - n_sites) // 2):
        for row in rows:
            carriers = others & (row == row[left_out, None])
            carriers[~carriers.any(axis=1)] = True
            matching = matching & carriers
            ended = ~matching.any(axis=1) & others.any(axis=1)
            matching[ended] = carriers[ended]
            switches += int(ended.sum())
    return switches / (len(left_out) * n_sites)


def default_map(panel: Panel, remedy: str) -> Float[np.ndarray, " sites"]:
    """Centimorgans at 1 cM/Mb, or, with no positions, as far apart as the panel's matches imply.

    Args:
        remedy: The argument that the warning tells the caller to give.
    """
    positions = np.asarray(panel.positions)
    if panel.n_sites == 1 or not np.array_equal(positions, np.arange(panel.n_sites)):
        return positions / 1e6
    n_haplotypes = panel.n_haplotypes
    step = 100 * switches_a_site(panel) * n_haplotypes / (4 * typical_ne(n_haplotypes))
    warnings.warn(
        f"the panel has no positions, so its sites are taken to be {step:.2g} cM apart, from the "
        f"lengths of its haplotypes' matches; give it positions, or give {remedy}",
        stacklevel=3,
    )
    return positions * step
