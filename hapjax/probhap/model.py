"""Phase one sample from its reads (Kuleshov 2014)."""

import math
from typing import Any, NamedTuple

import numpy as np

from hapjax.core import checks
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.probhap import chains, thinning
from hapjax.probhap.chains import MAX_WIDTH, Chain
from hapjax.probhap.fragments import Fragments

_CERTAIN = 60.0


class Phasing(NamedTuple):
    """One haplotype, whose complement is the other, with its scores.

    A block is a set of sites that reads connect. A site in none has `MISSING` for its haplotype
    and block, and probabilities of 1/2.

    Attributes:
        haplotype: (sites,), 0 or 1; 0 at the first site of each block.
        block: (sites,), the block's first site.
        posterior: The probability of each site's allele, given that of the block's first site.
        transition: The same, given also the allele of the block's previous site.
        emission: The probability of a site's calls under the best assignment; it falls with depth.
        origin: (reads,), 0 for `haplotype` and 1 for its complement; `MISSING` outside blocks.
        origin_probability: The probability of each read's origin.
        link: The probability that a site has the right phase relative to the previous one.
        confidence: The probability of a site's allele, given the best origins.
        call_error: (calls,), the posterior probability that each call is wrong.
        corrections: The calls that disagree with the best assignment: the MEC score.
        log_likelihood: Of all calls; NaN with `score_error`, or if reads were merged or set aside.
    """

    haplotype: np.ndarray
    block: np.ndarray
    posterior: np.ndarray
    transition: np.ndarray
    emission: np.ndarray
    origin: np.ndarray
    origin_probability: np.ndarray
    link: np.ndarray
    confidence: np.ndarray
    call_error: np.ndarray
    corrections: Any
    log_likelihood: Any


def _sigmoid(x: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -x))


def _components(read: np.ndarray, site: np.ndarray, n_sites: int) -> np.ndarray:
    """The first site of each site's block, or -1."""
    linked = read[1:] == read[:-1]
    left, right, label = site[:-1][linked], site[1:][linked], np.arange(n_sites)
    while (label[left] != label[right]).any():
        ends = label[left], label[right]
        np.minimum.at(label, np.maximum(*ends), np.minimum(*ends))
        while (label != label[label]).any():
            label = label[label]
    return np.where(np.bincount(label, minlength=n_sites)[label] > 1, label, -1)


class _Layout:
    """Calls of reads with two or more, with sites and reads renumbered block by block.

    Attributes:
        calls: The calls that are used.
        sites: The original number of each site here; `reads` likewise.
    """

    def __init__(self, read: np.ndarray, site: np.ndarray, n_sites: int) -> None:
        self.calls = np.flatnonzero(np.bincount(read)[read] > 1) if len(read) else read[:0]
        read, site = read[self.calls], site[self.calls]
        self.label = _components(read, site, n_sites)
        self.sites = np.argsort(self.label, kind="stable")[(self.label < 0).sum() :]
        place = np.zeros(n_sites, int)
        place[self.sites] = np.arange(len(self.sites))
        self.site, self.block = place[site], self.label[self.sites]
        begins, ends = (
            np.flatnonzero(np.diff(read, **{side: -1})) for side in ("prepend", "append")
        )
        order = np.argsort(self.site[begins], kind="stable")
        self.reads, self.first, self.last = (
            read[begins][order],
            self.site[begins][order],
            self.site[ends][order],
        )
        self.read = np.repeat(np.argsort(order), ends + 1 - begins)
        self.reach = np.maximum.accumulate(self.last)
        self.by_reads, self.by_sites = np.zeros((2, n_sites), int)
        self.depth = chains.depth(self.first, self.last, len(self.sites))
        np.maximum.at(self.by_reads, self.block, self.depth)
        np.maximum.at(self.by_sites, self.block[self.first], self.reach - self.first + 1)

    def too_deep(self, limit: int) -> np.ndarray:
        """The calls of reads that span a site past the limit, in blocks that fit neither way."""
        over = (self.depth > limit) & (self.by_sites[self.block] > limit)
        before = np.append(0, np.cumsum(over))
        return (before[self.last + 1] > before[self.first])[self.read]


class _Exact:
    """The exact solution of a layout. `pair[j]` is the posterior of site j and the one before."""

    def __init__(
        self, layout: _Layout, weight: np.ndarray, n_reads: int, width: int, sum_alleles: bool
    ) -> None:
        n_sites = len(layout.label)
        self.haplotype, self.origin = np.zeros(n_sites, np.int8), np.zeros(n_reads, np.int8)
        self.pair, self.origin_one = np.full((n_sites, 2, 2), 0.25), np.full(n_reads, np.nan)
        self.differ, self.log_total = np.zeros(len(layout.calls)), 0.0
        # Alleles can be summed out only when they are the steps.
        is_dual = (layout.by_sites < layout.by_reads) & ~(sum_alleles & (layout.by_reads <= width))
        for dual in np.unique(is_dual[layout.block]):
            inside = is_dual[layout.block] == dual
            chosen, calls = inside[layout.first], inside[layout.site]
            place = np.cumsum(inside) - 1
            site, read = place[layout.site[calls]], (np.cumsum(chosen) - 1)[layout.read[calls]]
            block, last = layout.block[inside], (layout.reach if dual else layout.last)[chosen]
            opens, first = np.diff(block, prepend=-1) != 0, place[layout.first[chosen]]
            chain = Chain(block, opens, first, place[last], site, read, weight[layout.calls][calls])
            sites, reads = layout.sites[inside], layout.reads[chosen]
            found = (
                _by_reads(chain, width) if dual else chains.solve(chain, width, sum_x=sum_alleles)
            )
            self.haplotype[sites], self.pair[sites] = found.x, found.pair
            self.origin[reads], self.origin_one[reads] = found.y, found.one
            self.differ[calls] = found.differ
            self.log_total += found.log_total


def _by_reads(chain: Chain, width: int) -> chains.Solution:
    """Solve a chain of sites with the reads as its steps instead: the paper's section 5.2.

    Before each block goes a read that is certain of origin 0, and of allele 0 at the first site.
    """
    heads, sites = np.flatnonzero(chain.fixed), np.arange(len(chain.block))
    at = np.searchsorted(chain.first, heads)
    first, last = np.insert(chain.first, at, heads), np.insert(chain.last, at, heads)
    fixed = np.insert(np.zeros(len(chain.first), bool), at, True)
    reads = np.flatnonzero(~fixed)
    dual = Chain(
        chain.block[first],
        fixed,
        np.searchsorted(last, sites),
        np.searchsorted(first, sites, side="right") - 1,
        np.append(reads[chain.variable], np.flatnonzero(fixed)),
        np.append(chain.step, heads),
        np.append(chain.weight, np.full(len(heads), _CERTAIN)),
    )
    found = chains.solve(dual, width, sum_x=False)
    return chains.Solution(
        found.y,
        found.x[reads],
        chains.pairs(found.one, found.both),
        found.pair[reads, :, 1].sum(axis=1),
        found.pair[reads, 1, 1],
        found.differ[: len(chain.step)],
        found.log_total - len(heads) * _CERTAIN / 2,
    )


def _thinned(fragments: Fragments, layout: _Layout, limit: int) -> tuple[Any, np.ndarray]:
    """Reads, sites and weights of calls that fit the limit, and the read that each merged into."""
    n_sites, owner = fragments.n_sites, np.arange(fragments.n_reads)
    table = fragments.read, fragments.site, fragments.weights
    deep = layout.too_deep(limit)
    thinning.merge(
        table[0][layout.calls[deep]], layout.site[deep], table[2][layout.calls[deep]], owner
    )
    keys, call = np.unique(owner[table[0]] * n_sites + table[1], return_inverse=True)
    table = (*np.divmod(keys, n_sites), np.bincount(call, table[2]).clip(-_CERTAIN, _CERTAIN))
    layout = _Layout(table[0], table[1], n_sites)
    deep, keep = layout.too_deep(limit), np.ones(len(keys), bool)
    if deep.any():
        calls = layout.calls[deep]
        keep[calls] = thinning.select(table[0][calls], layout.site[deep], table[2][calls], limit)
    return [column[keep] for column in table], owner


def _rescored(
    fragments: Fragments, error: Any, owner: np.ndarray, cells: list[np.ndarray]
) -> np.ndarray:
    """The weights that the (read, site) `cells` of merged reads have under other error rates."""
    error = checks.array("score_error", error)
    if error.shape != fragments.error.shape or not ((error >= 0) & (error <= 1)).all():
        raise InputError(f"score_error must be {len(fragments.error)} probabilities")
    n_sites = fragments.n_sites
    keys, call = np.unique(owner[fragments.read] * n_sites + fragments.site, return_inverse=True)
    merged = np.bincount(call, fragments.with_error(error).weights).clip(-_CERTAIN, _CERTAIN)
    return merged[np.searchsorted(keys, cells[0] * n_sites + cells[1])]


def phase(
    fragments: Fragments,
    *,
    objective: str = "likelihood",
    majority: bool = False,
    max_coverage: int = 12,
    score_error: Any = None,
) -> Phasing:
    """The most likely haplotype and read origins, with exact posteriors.

    Blocks are laid out on the host, so this cannot run under `jit`.

    Args:
        fragments: The calls.
        objective: "likelihood" maximises over alleles and origins together, as the paper does.
            "origins" sums alleles out while it maximises over origins. "mec" minimises the number
            of corrected calls, whatever their qualities.
        majority: Then give each site the allele that most calls support, and none on a tie.
        max_coverage: At most 16. Cost doubles with each read that spans a site or, if that is
            fewer, each site that a read spans. A wider block has its reads merged, and then some
            set aside; those still vote on each allele.
        score_error: (calls,): other error rates, such as `recalibrate` learns, under which to give
            the posteriors. The haplotype, `confidence` and `emission` still follow the stated ones.

    Example:
        >>> from hapjax import Fragments
        >>> found = phase(Fragments.from_matrix([[0, 1, -1], [-1, 0, 0]], 0.01))
        >>> found.haplotype.tolist(), found.origin.tolist()
        ([0, 1, 1], [0, 1])
    """
    checks.instance("fragments", fragments, Fragments)
    checks.choice("objective", objective, ("likelihood", "origins", "mec"))
    if checks.count("max_coverage", max_coverage, 2) > MAX_WIDTH:
        raise InputError(f"max_coverage must be at most {MAX_WIDTH}, not {max_coverage}")
    if objective == "mec":
        fragments = fragments.with_error(1 / (1 + math.e))
    read, site, weight = fragments.read, fragments.site, fragments.weights
    n_reads, n_sites = fragments.n_reads, fragments.n_sites
    layout, weights, owner = _Layout(read, site, n_sites), weight, np.arange(n_reads)
    cells = [read, site]
    is_exact = not layout.too_deep(max_coverage).any()
    if not is_exact:
        (*cells, weights), owner = _thinned(fragments, layout, max_coverage)
        layout = _Layout(cells[0], cells[1], n_sites)
    exact = _Exact(layout, weights, n_reads, max_coverage, objective == "origins")
    block, haplotype, origin = layout.label, exact.haplotype, exact.origin[owner]
    if score_error is not None:
        exact = _Exact(
            layout, _rescored(fragments, score_error, owner, cells), n_reads, max_coverage, False
        )
    origin_one, phased = exact.origin_one[owner], block >= 0
    aside = np.isnan(origin_one)

    # A read that was set aside speaks only in the block of its middle call.
    home = np.full(n_reads, -1)
    inside = np.flatnonzero(phased[site])
    begins = np.flatnonzero(np.diff(read[inside], prepend=-1))
    middles = inside[(begins + np.append(begins[1:], len(inside))) // 2] if len(inside) else inside
    home[read[middles]] = block[site[middles]]
    counts = phased[site] & (block[site] == home[read])
    heard = np.where(counts, weight, 0)
    for _ in range(1 if is_exact else 3):
        support = heard * (1 - 2 * haplotype[site])
        total = np.bincount(read, support, n_reads)
        origin = np.where(aside, total < 0, origin).astype(np.int8)
        # Its vote at a site rests on what its other calls say of its origin.
        rest = total[read] - support
        vote = np.logaddexp(0, heard + rest) - np.logaddexp(heard, rest)
        odds = np.bincount(
            site, np.where(aside[read], vote, heard * (1 - 2 * origin[read])), n_sites
        )
        if not is_exact:
            haplotype = np.where(np.abs(odds) > 1e-9, odds < 0, haplotype).astype(np.int8)
    tied = np.zeros(n_sites, bool)
    if majority:
        linking = np.bincount(read, counts, n_reads)[read] > 1
        tally = np.bincount(site, np.sign(heard) * (1 - 2 * origin[read]) * linking, n_sites)
        haplotype, tied = (
            np.where(tally == 0, haplotype, tally < 0).astype(np.int8),
            phased & (tally == 0),
        )

    is_wrong = counts & (fragments.allele != haplotype[site] ^ origin[read])
    log_right = -np.logaddexp(0, -weight * (1 - 2 * fragments.allele))
    log_wrong = log_right - weight * (1 - 2 * fragments.allele)
    best = np.where(
        counts, np.where(is_wrong, log_wrong, log_right), np.maximum(log_right, log_wrong)
    )
    call_error = np.where(counts & (np.abs(rest) > 0), is_wrong, fragments.error)
    constant = (
        (log_right + log_wrong)[layout.calls].sum() / 2
        if is_exact and score_error is None
        else np.nan
    )
    if is_exact:
        call_error[layout.calls] = np.where(
            fragments.allele[layout.calls], 1 - exact.differ, exact.differ
        )
    free = (
        len(layout.reads)
        + len(layout.sites)
        - len(np.unique(layout.block))
        + len(read)
        - len(layout.calls)
    )

    confidence = np.where(phased, _sigmoid(odds * (1 - 2 * haplotype)), 0.5)
    turned = np.where(phased, haplotype[block], 0)
    haplotype, origin = (
        haplotype ^ turned,
        origin ^ np.where(home >= 0, turned[home], 0) if n_sites else origin,
    )
    previous = np.arange(n_sites)
    previous[layout.sites[1:]] = layout.sites[:-1]
    opens, numbers = block == np.arange(n_sites), np.arange(n_sites)
    before = haplotype[previous]
    posterior = np.where(opens, 1, exact.pair.sum(axis=1)[numbers, haplotype])
    joint = exact.pair[numbers, before, haplotype]
    transition = np.where(opens, 1, joint / exact.pair[numbers, before].sum(axis=1).clip(1e-30))
    link = np.where(opens, 1, joint + exact.pair[numbers, 1 - before, 1 - haplotype])

    # A read outside the exact solution is as sure as its calls, and as the sites that they are at.
    stated = _sigmoid(np.abs(total))
    sure = np.bincount(read, posterior[site] * counts, n_reads) / np.bincount(
        read, counts, n_reads
    ).clip(1)
    outside = stated * sure + (1 - stated) * (1 - sure)
    origin_probability = np.where(aside, outside, np.where(origin, origin_one, 1 - origin_one))
    return Phasing(
        np.where(phased & ~tied, haplotype, MISSING).astype(np.int8),
        np.where(tied, MISSING, block),
        posterior.clip(0, 1),
        transition.clip(0, 1),
        np.exp(np.bincount(site, best, n_sites)),
        np.where(home >= 0, origin, MISSING).astype(np.int8),
        np.where(home >= 0, origin_probability.clip(0, 1), 0.5),
        link.clip(0, 1),
        confidence,
        call_error,
        np.int64(is_wrong.sum()),
        np.float64(exact.log_total + constant - free * math.log(2)),
    )
