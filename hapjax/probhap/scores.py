"""Turn an exact solution into a haplotype, origins and scores for all sites and reads."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Int8

from hapjax.core.alleles import MISSING
from hapjax.probhap.blocks import ReadBlocks
from hapjax.probhap.exact import Marginals
from hapjax.probhap.fragments import Fragments
from hapjax.probhap.thinning import ThinnedReads

_VOTING_ROUNDS = 3


class Phasing(NamedTuple):
    """One haplotype, whose complement is the other, with its scores.

    A block is a set of sites that reads connect. A site in none has `MISSING` for its haplotype
    and block, and probabilities of 1/2.

    Attributes:
        haplotype: 0 or 1; 0 at the first site of each block.
        block: The block's first site.
        posterior: The probability of each site's allele, given that of the block's first site.
        transition: The same, given also the allele of the block's previous site.
        emission: The probability of a site's calls under the best assignment; it falls with depth.
        origin: 0 for `haplotype` and 1 for its complement; `MISSING` outside blocks.
        origin_probability: The probability of each read's origin.
        link: The probability that a site has the right phase relative to the previous one.
        confidence: The probability of a site's allele, given the best origins.
        call_error: The posterior probability that each call is wrong.
        corrections: The calls that disagree with the best assignment: the MEC score.
        log_likelihood: Of all calls. It is NaN with `score_error`, and whenever the assignment may
            not be the objective's best because a block was deeper than `max_coverage`.
    """

    haplotype: Int8[np.ndarray, " sites"]
    block: Int[np.ndarray, " sites"]
    posterior: Float[np.ndarray, " sites"]
    transition: Float[np.ndarray, " sites"]
    emission: Float[np.ndarray, " sites"]
    origin: Int8[np.ndarray, " reads"]
    origin_probability: Float[np.ndarray, " reads"]
    link: Float[np.ndarray, " sites"]
    confidence: Float[np.ndarray, " sites"]
    call_error: Float[np.ndarray, " calls"]
    corrections: np.int64
    log_likelihood: np.float64


class Voters(NamedTuple):
    """Who has a say in the assignment.

    Attributes:
        home: The block that each read speaks in, or -1.
        is_aside: Whether a read is outside the exact solution.
        counts: Whether a call is in its read's home.
        weight: Its log odds if so, and otherwise 0.
    """

    home: Int[np.ndarray, " reads"]
    is_aside: Bool[np.ndarray, " reads"]
    counts: Bool[np.ndarray, " calls"]
    weight: Float[np.ndarray, " calls"]


class _Assignment(NamedTuple):
    """A haplotype and origins, with the log odds for 0 that each has given the other.

    Attributes:
        other_calls: For each call, the log odds of its read's origin without it.
    """

    haplotype: Int8[np.ndarray, " sites"]
    origin: Int8[np.ndarray, " reads"]
    allele_odds: Float[np.ndarray, " sites"]
    origin_odds: Float[np.ndarray, " reads"]
    other_calls: Float[np.ndarray, " calls"]


class SiteScores(NamedTuple):
    posterior: Float[np.ndarray, " sites"]
    transition: Float[np.ndarray, " sites"]
    link: Float[np.ndarray, " sites"]


def _sigmoid(x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    return np.exp(-np.logaddexp(0, -x))


def _totals(
    group: Int[np.ndarray, " calls"], values: Float[np.ndarray, " calls"], size: int
) -> Float[np.ndarray, " groups"]:
    return np.bincount(group, values, size).astype(float, copy=False)


def voters_in(
    fragments: Fragments,
    block: Int[np.ndarray, " sites"],
    is_aside: Bool[np.ndarray, " reads"] | None = None,
) -> Voters:
    """A read that is aside, as all are by default, may cross blocks. It speaks only in that of its
    middle call."""
    is_aside = np.ones(fragments.n_reads, bool) if is_aside is None else is_aside
    read, block_of_call = fragments.read, block[fragments.site]
    inside = np.flatnonzero(block_of_call >= 0)
    begins = np.flatnonzero(np.diff(read[inside], prepend=-1))
    middles = inside[begins + np.diff(begins, append=len(inside)) // 2]
    home = np.full(fragments.n_reads, -1)
    home[read[middles]] = block_of_call[middles]
    counts = (block_of_call >= 0) & (block_of_call == home[read])
    return Voters(home, is_aside, counts, np.where(counts, fragments.weights, 0))


def _vote(
    fragments: Fragments,
    voters: Voters,
    haplotype: Int8[np.ndarray, " sites"],
    origin: Int8[np.ndarray, " reads"],
) -> _Assignment:
    """Give the reads that are aside their likelier origins, and add up every read's votes."""
    read, site, weight = fragments.read, fragments.site, voters.weight
    support = weight * (1 - 2 * haplotype[site])
    origin_odds = _totals(read, support, fragments.n_reads)
    origin = np.where(voters.is_aside, origin_odds < 0, origin).astype(np.int8)
    # Such a read's vote at a site rests on what its other calls say of its origin.
    other_calls = origin_odds[read] - support
    doubtful = np.logaddexp(0, weight + other_calls) - np.logaddexp(weight, other_calls)
    votes = np.where(voters.is_aside[read], doubtful, weight * (1 - 2 * origin[read]))
    allele_odds = _totals(site, votes, fragments.n_sites)
    return _Assignment(haplotype, origin, allele_odds, origin_odds, other_calls)


def _assignment(
    fragments: Fragments, thinned: ThinnedReads, voters: Voters, best: Marginals
) -> _Assignment:
    """The exact assignment. If reads were thinned, all of them then vote on each allele."""
    haplotype, origin = best.haplotype, best.origin[thinned.owner]
    if thinned.is_whole:
        return _vote(fragments, voters, haplotype, origin)
    for _ in range(_VOTING_ROUNDS):
        voted = _vote(fragments, voters, haplotype, origin)
        is_decided = np.abs(voted.allele_odds) > 1e-9
        haplotype = np.where(is_decided, voted.allele_odds < 0, haplotype).astype(np.int8)
    return voted._replace(haplotype=haplotype)


def _by_majority(
    fragments: Fragments, voters: Voters, chosen: _Assignment
) -> tuple[_Assignment, Bool[np.ndarray, " sites"]]:
    """Section 4.6: the allele that most calls support, and the sites where they tie."""
    read = fragments.read
    links_sites = np.bincount(read, voters.counts, fragments.n_reads)[read] > 1
    votes = np.sign(voters.weight) * (1 - 2 * chosen.origin[read]) * links_sites
    tally = _totals(fragments.site, votes, fragments.n_sites)
    haplotype = np.where(tally == 0, chosen.haplotype, tally < 0).astype(np.int8)
    return chosen._replace(haplotype=haplotype), tally == 0


def _turned(
    chosen: _Assignment, block: Int[np.ndarray, " sites"], home: Int[np.ndarray, " reads"]
) -> tuple[Int8[np.ndarray, " sites"], Int8[np.ndarray, " reads"]]:
    """The haplotype and origins, with each block turned round to start with allele 0."""
    # The extra entry is for block -1.
    starts_with = np.append(chosen.haplotype, np.int8(0))
    return chosen.haplotype ^ starts_with[block], chosen.origin ^ starts_with[home]


def _log_calls(
    fragments: Fragments,
) -> tuple[Float[np.ndarray, " calls"], Float[np.ndarray, " calls"]]:
    """The log probability of each call if it is right, and if it is wrong."""
    odds_of_right = fragments.weights * (1 - 2 * fragments.allele)
    log_right = -np.logaddexp(0, -odds_of_right)
    return log_right, log_right - odds_of_right


def _emission(
    fragments: Fragments, voters: Voters, is_wrong: Bool[np.ndarray, " calls"]
) -> Float[np.ndarray, " sites"]:
    log_right, log_wrong = _log_calls(fragments)
    assigned = np.where(is_wrong, log_wrong, log_right)
    logs = np.where(voters.counts, assigned, np.maximum(log_right, log_wrong))
    return np.exp(_totals(fragments.site, logs, fragments.n_sites))


def _site_scores(
    blocks: ReadBlocks, pair: Float[np.ndarray, "sites 2 2"], haplotype: Int8[np.ndarray, " sites"]
) -> SiteScores:
    """The confidence scores of section 4.4.3. All are 1 at a block's first site."""
    sites = np.arange(len(haplotype))
    previous = sites.copy()
    previous[blocks.sites[1:]] = blocks.sites[:-1]
    before = haplotype[previous]
    both_right = pair[sites, before, haplotype]
    posterior = pair.sum(axis=1)[sites, haplotype]
    transition = both_right / pair[sites, before].sum(axis=1).clip(1e-30)
    link = both_right + pair[sites, 1 - before, 1 - haplotype]
    is_first = blocks.label == sites
    return SiteScores(*(np.where(is_first, 1, x).clip(0, 1) for x in (posterior, transition, link)))


def _origin_probability_aside(
    fragments: Fragments,
    voters: Voters,
    chosen: _Assignment,
    posterior: Float[np.ndarray, " sites"],
) -> Float[np.ndarray, " reads"]:
    """A read outside the exact solution is as sure as its calls, and as the sites they are at."""
    read, n_reads = fragments.read, fragments.n_reads
    by_calls = _sigmoid(np.abs(chosen.origin_odds))
    n_calls = np.bincount(read, voters.counts, n_reads).clip(1)
    by_sites = _totals(read, posterior[fragments.site] * voters.counts, n_reads) / n_calls
    return by_calls * by_sites + (1 - by_calls) * (1 - by_sites)


def log_likelihood(fragments: Fragments, blocks: ReadBlocks, found: Marginals) -> float:
    """The messages count a call as ± half its log odds. This adds the mean of its two logs."""
    log_right, log_wrong = _log_calls(fragments)
    means = (log_right + log_wrong)[blocks.calls].sum() / 2
    return found.log_total + means - blocks.n_fair_coins(len(fragments.read)) * math.log(2)


def phasing(
    fragments: Fragments, thinned: ThinnedReads, best: Marginals, scored: Marginals, majority: bool
) -> Phasing:
    """The assignment of `best` with the posteriors of `scored`, and as yet no log-likelihood."""
    block, exact_calls = thinned.blocks.label, thinned.blocks.calls
    origin_one = scored.origin_one[thinned.owner]
    voters = voters_in(fragments, block, is_aside=np.isnan(origin_one))
    chosen, is_phased = _assignment(fragments, thinned, voters, best), block >= 0
    if majority:
        chosen, is_tied = _by_majority(fragments, voters, chosen)
        is_phased &= ~is_tied

    expected = chosen.haplotype[fragments.site] ^ chosen.origin[fragments.read]
    is_wrong = voters.counts & (fragments.allele != expected)
    call_error = np.where(voters.counts & (chosen.other_calls != 0), is_wrong, fragments.error)
    if thinned.is_whole:
        differ = scored.differ[exact_calls]
        call_error[exact_calls] = np.where(fragments.allele[exact_calls], 1 - differ, differ)

    confidence = _sigmoid(chosen.allele_odds * (1 - 2 * chosen.haplotype))
    haplotype, origin = _turned(chosen, block, voters.home)
    scores = _site_scores(thinned.blocks, scored.pair, haplotype)
    origin_probability = np.where(
        voters.is_aside,
        _origin_probability_aside(fragments, voters, chosen, scores.posterior),
        np.where(origin, origin_one, 1 - origin_one),
    )
    return Phasing(
        haplotype=np.where(is_phased, haplotype, MISSING).astype(np.int8),
        block=np.where(is_phased, block, MISSING),
        posterior=scores.posterior,
        transition=scores.transition,
        emission=_emission(fragments, voters, is_wrong),
        origin=np.where(voters.home >= 0, origin, MISSING).astype(np.int8),
        origin_probability=np.where(voters.home >= 0, origin_probability.clip(0, 1), 0.5),
        link=scores.link,
        confidence=np.where(block >= 0, confidence, 0.5),
        call_error=call_error,
        corrections=np.int64(is_wrong.sum()),
        log_likelihood=np.float64(np.nan),
    )


def with_new_origins(fragments: Fragments, found: Phasing) -> Phasing:
    """A phasing whose haplotype has been changed, with the origins and scores that follow."""
    voters = voters_in(fragments, found.block)
    chosen = _vote(fragments, voters, found.haplotype, found.origin)
    expected = chosen.haplotype[fragments.site] ^ chosen.origin[fragments.read]
    is_wrong = voters.counts & (fragments.allele != expected)
    probability = _origin_probability_aside(fragments, voters, chosen, found.posterior)
    return found._replace(
        emission=_emission(fragments, voters, is_wrong),
        origin=np.where(voters.home >= 0, chosen.origin, MISSING).astype(np.int8),
        origin_probability=np.where(voters.home >= 0, probability.clip(0, 1), 0.5),
        corrections=np.int64(is_wrong.sum()),
        log_likelihood=np.float64(np.nan),
    )
