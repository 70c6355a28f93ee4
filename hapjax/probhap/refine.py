"""Before and after phasing: recalibrate the qualities, and prune by the scores."""

import numpy as np

from hapjax.core import checks
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.probhap.fragments import LEAST_ERROR, Fragments
from hapjax.probhap.model import Phasing, phase

_PRIOR_CALLS = 20.0
_TRAINING_CALLS = 16_000


def recalibrate(fragments: Fragments, *, iterations: int = 3, max_coverage: int = 12) -> Fragments:
    """Learn by EM how often calls of each stated quality are wrong.

    Each whole Phred score gets its own rate, which is drawn towards the stated
    error as if by 20 more calls. Training uses the first 16,000 calls or so.
    """
    checks.instance("fragments", fragments, Fragments)
    stated = fragments.error.clip(LEAST_ERROR, 0.5)
    band = np.round(-10 * np.log10(stated)).astype(int)
    per_site = np.bincount(fragments.site, minlength=fragments.n_sites)
    used = (np.cumsum(per_site) - per_site)[fragments.site] < _TRAINING_CALLS
    used &= np.bincount(fragments.read, used, fragments.n_reads)[fragments.read] > 1
    if not used.any():
        return fragments
    training, size = fragments.keep(used), band.max() + 1
    counts = np.bincount(band[used], minlength=size)
    prior = np.bincount(band, stated, size) / np.bincount(band, minlength=size).clip(1)
    # EM climbs slowly from an error near zero, so it starts from a doubtful one.
    rate = np.maximum(prior, 0.01)
    for _ in range(checks.count("iterations", iterations)):
        found = phase(training.with_error(rate[band[used]]), max_coverage=max_coverage)
        wrong = np.bincount(band[used], found.call_error, size)
        rate = ((wrong + _PRIOR_CALLS * prior) / (counts + _PRIOR_CALLS)).clip(LEAST_ERROR, 0.5)
    return fragments.with_error(rate[band])


def prune(
    phasing: Phasing,
    *,
    min_posterior: float = 0.0,
    min_emission: float = 0.0,
    min_confidence: float = 0.0,
    min_transition: float = 0.0,
    min_link: float = 0.0,
) -> Phasing:
    """Unphase the sites under any of the first three scores, and split blocks at the other two.

    Only `haplotype` and `block` change; alleles keep their sense, as do origins and scores.
    """
    checks.instance("phasing", phasing, Phasing)
    limits = {name: value for name, value in locals().items() if name.startswith("min_")}
    for name, value in limits.items():
        if not 0 <= value <= 1:
            raise InputError(f"{name} must be from 0 to 1, not {value}")
    sites = np.argsort(phasing.block, kind="stable")[(phasing.block < 0).sum() :]
    cuts = (phasing.transition < min_transition) | (phasing.link < min_link)
    piece = np.cumsum((np.diff(phasing.block[sites], prepend=-1) != 0) | cuts[sites])
    keep = (phasing.posterior >= min_posterior) & (phasing.emission >= min_emission)
    keep &= phasing.confidence >= min_confidence
    sites, piece = sites[keep[sites]], piece[keep[sites]]
    block = np.full(len(keep), MISSING)
    block[sites] = np.where(
        np.bincount(piece)[piece] > 1, sites[np.searchsorted(piece, piece)], MISSING
    )
    haplotype = np.where(block < 0, MISSING, phasing.haplotype).astype(np.int8)
    return phasing._replace(haplotype=haplotype, block=block)
