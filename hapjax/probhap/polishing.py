"""Improve a phasing under a model of reads that may be chimeric, which is learned from them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Int8

from hapjax.core import checks
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.probhap import scores
from hapjax.probhap.chimeras import OriginBeliefs, ReadChains, ReadFaults
from hapjax.probhap.fragments import Fragments, checked
from hapjax.probhap.model import refuse_tracing
from hapjax.probhap.refine import FIRST_ERROR, PRIOR_CALLS
from hapjax.probhap.scores import Phasing, SiteScores

_EM_STEPS, _MOST_ROUNDS = 3, 20
_PRIOR_CHANGE = 0.003
_RATES = 1e-6, 0.49
"""The least and the most that is learned. Every lean then stays clear of ±1."""

_LEAST_GAIN = 1e-6


class _MoveGains(NamedTuple):
    """What the log-likelihood gains if a haplotype changes at a place alone, or from it on."""

    flip: Float[np.ndarray, " places"]
    switch: Float[np.ndarray, " places"]


class _PlacedReads(NamedTuple):
    """The calls that link sites. A site's place is its number once blocks lie end to end.

    Attributes:
        sites: The site at each place.
        reach: The first and the last place of the reads that span each.
    """

    sites: Int[np.ndarray, " places"]
    reach: Int[np.ndarray, "2 places"]
    chains: ReadChains
    place: Int[np.ndarray, " calls"]
    allele: Int8[np.ndarray, " calls"]

    def differs(self, haplotype: Int8[np.ndarray, " places"]) -> Int8[np.ndarray, " calls"]:
        return self.allele ^ haplotype[self.place]

    def gains(self, faults: ReadFaults, haplotype: Int8[np.ndarray, " places"]) -> _MoveGains:
        beliefs, n = OriginBeliefs.of(self.chains, faults, self.differs(haplotype)), len(haplotype)
        # A switch anywhere between a read's two calls does the same to it.
        gain, ends = beliefs.switch_gains(), (self.place[self.chains.previous], self.place)
        begun, ended = (np.bincount(end + 1, gain, n + 1) for end in ends)
        return _MoveGains(
            np.bincount(self.place, beliefs.flip_gains(), n), (begun - ended).cumsum()[:n]
        )


def _placed(fragments: Fragments, block: Int[np.ndarray, " sites"]) -> _PlacedReads:
    sites = np.argsort(block, kind="stable")[(block < 0).sum() :]
    place_of = np.zeros(len(block), int)
    place_of[sites] = np.arange(len(sites))
    counts = scores.voters_in(fragments, block).counts
    used = np.flatnonzero(counts & (np.bincount(fragments.read, counts)[fragments.read] > 1))
    read, place = fragments.read[used], place_of[fragments.site[used]]
    firsts, lasts = place[np.diff(read, prepend=-1) != 0], place[np.diff(read, append=-1) != 0]
    low, high = np.tile(np.arange(len(sites)), (2, 1))
    np.minimum.at(low, lasts, firsts)
    np.maximum.at(high, firsts, lasts)
    reach = np.stack([np.minimum.accumulate(low[::-1])[::-1], np.maximum.accumulate(high)])
    chains = ReadChains.of(read)
    calls = used[chains.calls]
    allele = fragments.allele[calls]
    return _PlacedReads(sites, reach, chains._replace(calls=calls), place[chains.calls], allele)


def _pooled(
    kind: Int[np.ndarray, " calls"],
    expected: Float[np.ndarray, " calls"],
    prior: Float[np.ndarray, " calls"],
) -> Float[np.ndarray, " calls"]:
    """EM's update: the mean over each kind of call, drawn towards the mean of its priors."""
    counts = np.bincount(kind).clip(1)
    total = np.bincount(kind, expected) + PRIOR_CALLS * np.bincount(kind, prior) / counts
    return (total / (counts + PRIOR_CALLS)).clip(*_RATES)[kind]


def _learned(
    fragments: Fragments, reads: _PlacedReads, haplotype: Int8[np.ndarray, " places"]
) -> ReadFaults:
    """An error rate for each Phred score and allele, and a rate of change for each doubling of
    the number of sites that a read moves on by."""
    chains, differs = reads.chains, reads.differs(haplotype)
    stated, site = fragments.error[chains.calls].clip(*_RATES), fragments.site[chains.calls]
    kinds = (
        2 * np.round(-10 * np.log10(stated)).astype(int) + reads.allele,
        np.frexp(site - site[chains.previous])[1],
    )
    priors = ReadFaults(stated, np.full(len(stated), _PRIOR_CHANGE))
    faults = priors._replace(error=np.maximum(stated, FIRST_ERROR))
    for _ in range(_EM_STEPS):
        expected = OriginBeliefs.of(chains, faults, differs).expected(faults, differs)
        faults = ReadFaults._make(map(_pooled, kinds, expected, priors))
    return faults


def _best_moves(
    gains: _MoveGains, reach: Int[np.ndarray, "2 places"]
) -> Bool[np.ndarray, " places"]:
    """Where to change a haplotype. No read spans two of the moves, so their gains add up."""
    best = np.maximum(*gains)
    places, is_taken = np.flatnonzero(best > _LEAST_GAIN), np.zeros(len(best), bool)
    for place in places[np.argsort(-best[places], kind="stable")].tolist():
        is_taken[place] = not is_taken[reach[0, place] : reach[1, place] + 1].any()
    is_flip = gains.flip >= gains.switch
    return (is_taken & is_flip) ^ np.logical_xor.accumulate(is_taken & ~is_flip)


def _climbed(
    reads: _PlacedReads, faults: ReadFaults, haplotype: Int8[np.ndarray, " places"]
) -> tuple[Int8[np.ndarray, " places"], _MoveGains]:
    """A haplotype that no flip or switch improves, and what each would lose."""
    gains = reads.gains(faults, haplotype)
    for _ in range(_MOST_ROUNDS):
        if not (moves := _best_moves(gains, reads.reach)).any():
            break
        haplotype = haplotype ^ moves
        gains = reads.gains(faults, haplotype)
    return haplotype, gains


def _against(*rivals: Float[np.ndarray, " places"]) -> Float[np.ndarray, " places"]:
    """The probability of a haplotype beside others, which have these gains over it."""
    return np.exp(-np.logaddexp.reduce([np.zeros(len(rivals[0])), *rivals]))


def _local_scores(gains: _MoveGains, first: Int[np.ndarray, " places"]) -> SiteScores:
    """The scores, if every rival is one flip or switch away. A block begins at `first`."""
    follows = first != np.arange(len(first))
    switch = np.where(follows, gains.switch, -np.inf)
    # At either end of a block, a flip is the same as a switch.
    flip = np.where(follows & np.roll(follows, -1), gains.flip, -np.inf)
    of_switches, of_flip = (np.tanh(-x / 2).clip(1e-12) for x in (switch, flip))
    log_leans = np.log(of_switches).cumsum()
    posterior = (1 + np.exp(log_leans - log_leans[first]) * of_flip) / 2
    return SiteScores(posterior, _against(switch, flip), _against(switch, flip, np.roll(flip, 1)))


def _warier_scores(
    phasing: Phasing,
    sites: Int[np.ndarray, " places"],
    local: SiteScores,
    is_changed: Bool[np.ndarray, " places"],
) -> SiteScores:
    """Where the phase is as it was, the exact scores count too: they know of distant rivals."""
    keeps_link = is_changed == np.roll(is_changed, 1)
    old = phasing.posterior, phasing.transition, phasing.link
    new = SiteScores._make(score.copy() for score in old)
    for score, own, is_kept in zip(new, local, (~is_changed, keeps_link, keeps_link), strict=True):
        score[sites] = np.minimum(own, np.where(is_kept, score[sites], 1))
    return new


def polish(fragments: Fragments, phasing: Phasing) -> Phasing:
    """Flip and switch a haplotype while that makes its reads likelier, if they may be chimeric.

    A read may change its origin between two calls, as one does that joins two molecules. How often
    that happens, and how often calls are wrong, is learned from the reads by EM. Blocks stay as
    they are, and the scores take the new model in. `log_likelihood` becomes NaN.

    Args:
        fragments: One sample's calls.
        phasing: What `phase` gave for them.
    """
    checks.instance("phasing", phasing, Phasing)
    refuse_tracing("polish", [fragments := checked(fragments)])
    if (len(phasing.block), len(phasing.call_error)) != (fragments.n_sites, len(fragments.read)):
        raise InputError("phasing is not of these fragments: their sites or calls differ in number")
    if (phasing.block == MISSING).all():
        return phasing._replace(log_likelihood=np.float64(np.nan))
    reads = _placed(fragments, phasing.block)
    sites, start = reads.sites, phasing.haplotype[reads.sites]
    faults = _learned(fragments, reads, start)
    polished, gains = _climbed(reads, faults, start)
    first = np.searchsorted(phasing.block[sites], phasing.block[sites])
    polished = polished ^ polished[first]
    new = _warier_scores(phasing, sites, _local_scores(gains, first), polished != start)

    haplotype, confidence = phasing.haplotype.copy(), phasing.confidence.copy()
    haplotype[sites], confidence[sites] = polished, _against(gains.flip)
    call_error, differs = fragments.error.copy(), reads.differs(polished)
    beliefs = OriginBeliefs.of(reads.chains, faults, differs)
    call_error[reads.chains.calls] = beliefs.expected(faults, differs).error
    phasing = phasing._replace(haplotype=haplotype, confidence=confidence, call_error=call_error)
    return scores.with_new_origins(fragments, phasing._replace(**new._asdict()))
