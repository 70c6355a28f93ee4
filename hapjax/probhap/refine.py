"""Before and after phasing: recalibrate the qualities, and prune by the scores."""

from collections.abc import Sequence
from typing import NamedTuple, overload

import numpy as np
from jaxtyping import Float, Int

from hapjax.core import checks
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.probhap.fragments import LEAST_ERROR, Fragments, checked_list
from hapjax.probhap.model import phase, refuse_tracing
from hapjax.probhap.scores import Phasing

PRIOR_CALLS = 20.0
FIRST_ERROR = 0.01
"""EM climbs slowly from an error near zero, so it starts from a doubtful one."""

_TRAINING_CALLS = 16_000


class _Qualities(NamedTuple):
    """One sample's calls, grouped by their whole Phred scores.

    Attributes:
        phred: The score of each call.
        stated: The mean error that is stated for each score.
        training: The calls to learn from, whose scores are `training_phred`.
    """

    phred: Int[np.ndarray, " calls"]
    stated: Float[np.ndarray, " scores"]
    training: Fragments
    training_phred: Int[np.ndarray, " training_calls"]

    def rates(
        self, call_error: Float[np.ndarray, " training_calls"]
    ) -> Float[np.ndarray, " scores"]:
        """EM's update: the expected fraction of each score's calls that are wrong."""
        size = len(self.stated)
        wrong = np.bincount(self.training_phred, call_error, size) + PRIOR_CALLS * self.stated
        calls = np.bincount(self.training_phred, minlength=size) + PRIOR_CALLS
        return (wrong / calls).clip(LEAST_ERROR, 0.5)


def _qualities(fragments: Fragments) -> _Qualities:
    error = fragments.error.clip(LEAST_ERROR, 0.5)
    phred = np.round(-10 * np.log10(error)).astype(int)
    stated = np.bincount(phred, error) / np.bincount(phred).clip(1)
    per_site = np.bincount(fragments.site, minlength=fragments.n_sites)
    used = (np.cumsum(per_site) - per_site)[fragments.site] < _TRAINING_CALLS
    used &= np.bincount(fragments.read, used, fragments.n_reads)[fragments.read] > 1
    return _Qualities(phred, stated, fragments.keep(used), phred[used])


@overload
def recalibrate(
    fragments: Fragments, *, iterations: int = ..., max_coverage: int = ...
) -> Fragments: ...
@overload
def recalibrate(
    fragments: Sequence[Fragments], *, iterations: int = ..., max_coverage: int = ...
) -> list[Fragments]: ...
def recalibrate(
    fragments: Fragments | Sequence[Fragments], *, iterations: int = 3, max_coverage: int = 12
) -> Fragments | list[Fragments]:
    """Learn by EM how often calls of each stated quality are wrong.

    Each whole Phred score gets its own rate, which is drawn towards the stated error as if by 20
    more calls. Training uses the first 16,000 calls or so. Given a list, each sample learns its own
    rates, and all are solved in shared batches.
    """
    samples = checked_list(fragments)
    refuse_tracing("recalibrate", samples)
    qualities = [_qualities(sample) for sample in samples]
    rates = [np.maximum(x.stated, FIRST_ERROR) for x in qualities]
    for _ in range(checks.count("iterations", iterations)):
        training = [
            x.training.with_error(rate[x.training_phred])
            for x, rate in zip(qualities, rates, strict=True)
        ]
        phasings = phase(training, max_coverage=max_coverage)
        rates = [x.rates(found.call_error) for x, found in zip(qualities, phasings, strict=True)]
    learned = [
        sample.with_error(rate[x.phred]) if len(x.training_phred) else sample
        for sample, x, rate in zip(samples, qualities, rates, strict=True)
    ]
    return learned[0] if isinstance(fragments, Fragments) else learned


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
    if not checks.concrete(*phasing, *limits.values()):
        raise InputError("probhap.prune cannot be traced: it cuts blocks on the host")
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
