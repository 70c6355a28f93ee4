"""The diploid model of sequenced samples, over every pair of templates."""

import itertools

import numpy as np


def template_likelihoods(likelihoods, frequency, redrawn):
    """(rows, 2, 2): by whether each template has the minor allele, which a haplotype may redraw."""
    result = np.zeros((len(likelihoods), 2, 2))
    for s, t, a, b in itertools.product(range(2), repeat=4):
        first, second = (
            (1 - redrawn) * (allele == copied) + redrawn * (frequency if allele else 1 - frequency)
            for allele, copied in ((a, s), (b, t))
        )
        result[:, s, t] += first * second * likelihoods[:, a + b]
    return result


def priors(carries, leaf_of_row, switch, by_templates):
    """(rows, 3): the chance that 0, 1 and 2 templates carry a row's allele, given all other rows.

    `carries` is (rows, templates), and a haplotype switches only after a leaf.
    """
    n, n_leaves = carries.shape[1], len(switch) + 1
    each = [table[np.ix_(row, row)] for table, row in zip(by_templates, carries, strict=True)]
    emissions = [np.prod(np.array(each)[leaf_of_row == leaf], axis=0) for leaf in range(n_leaves)]
    moves = [(1 - rate) * np.eye(n) + rate / n for rate in switch]
    before, after = [np.ones((n, n))], [np.ones((n, n))]
    for leaf in range(n_leaves - 1):
        ahead = moves[leaf] @ (before[-1] * emissions[leaf]) @ moves[leaf]
        behind = moves[-1 - leaf] @ (after[0] * emissions[-1 - leaf]) @ moves[-1 - leaf]
        before, after = [*before, ahead / ahead.sum()], [behind / behind.sum(), *after]
    found = []
    for row, leaf in enumerate(leaf_of_row):
        pairs = before[leaf] * emissions[leaf] * after[leaf] / each[row]
        copies = carries[row, :, None] + carries[row]
        found.append(np.bincount(copies.ravel(), pairs.ravel(), 3) / pairs.sum())
    return np.array(found)
