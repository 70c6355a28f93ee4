"""Matches and covers by exhaustive enumeration."""

import itertools

import numpy as np


def carriers(alleles, query, start, end):
    return np.flatnonzero((alleles[start:end] == query[start:end, None]).all(axis=0))


def matches(alleles, query, min_support=1):
    spans = itertools.combinations(range(len(query) + 1), 2)
    return [span for span in spans if len(carriers(alleles, query, *span)) >= min_support]


def set_maximal(spans):
    return [a for a in spans if not any(b != a and b[0] <= a[0] and a[1] <= b[1] for b in spans)]


def longest_matches(alleles, query, min_support=1):
    """`set_maximal(matches(...))`, from only the longest match at each start."""
    spans = []
    for start in range(len(query)):
        still_equal = np.logical_and.accumulate(alleles[start:] == query[start:, None])
        if length := int((still_equal.sum(axis=1) >= min_support).sum()):
            spans.append((start, start + length))
    return set_maximal(spans)


def minimal_covers(spans):
    """Every smallest list of spans that covers all the sites that any span covers."""
    wanted = frozenset(site for span in spans for site in range(*span))
    partial = [([], wanted)]
    while all(left for _, left in partial):
        partial = [
            ([*chosen, span], left - set(range(*span)))
            for chosen, left in partial
            for span in spans
            if span[0] <= min(left) < span[1]
        ]
    return [chosen for chosen, left in partial if not left]


def smoothed(alleles, queries, flank, min_block, max_fraction):
    """(sites, panel and then queries)."""
    both = np.hstack([alleles, queries.T])
    result = both.copy()
    for site, j in itertools.product(range(flank, len(both) - flank), range(both.shape[1])):
        around = [s for s in range(site - flank, site + flank + 1) if s != site]
        block = alleles[site, (alleles[around] == both[around, j, None]).all(axis=0)]
        if len(block) >= min_block and both[site, j] >= 0:
            votes = np.bincount(block)
            if len(block) - votes.max() <= max_fraction * len(block):
                result[site, j] = votes.argmax()
    return result
