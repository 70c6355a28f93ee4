"""The posterior over one sample's pairs of haplotypes, by listing them."""

import itertools

import numpy as np

from tests.reference.ls import Model


def configurations(templates, options, switch):
    """(n, sites, 2) pairs that take one of each site's `options`, and their probabilities."""
    pairs = np.array(list(itertools.product(*options)))
    logs = [sum(Model(templates, x, switch, 1e-9).log_likelihood() for x in p.T) for p in pairs]
    weights = np.exp(logs - np.max(logs))
    return pairs, weights / weights.sum()
