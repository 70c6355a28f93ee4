"""Seeded inputs that several tests share."""

import numpy as np
import pytest


def thorough(*values):
    """Parameters that only `make test-all` runs."""
    return pytest.param(*values, marks=pytest.mark.thorough)


def mosaics(rng, founders, count, switch=0.03, mutation=0.01, n_alleles=2):
    """(count, sites) haplotypes that copy stretches of (sites, k) founders, with mutations."""
    n_sites, k = founders.shape
    segment = np.cumsum(rng.random((count, n_sites)) < switch, axis=1)
    source = np.take_along_axis(rng.integers(k, size=(count, n_sites + 1)), segment, axis=1)
    copied = founders[np.arange(n_sites), source]
    mutated = rng.random(copied.shape) < mutation
    return np.where(mutated, rng.integers(n_alleles, size=copied.shape), copied).astype(np.int8)


def related(seed, n_sites, n_haplotypes, n_queries, n_alleles=2, missing=0.0):
    """A (sites, haplotypes) panel in linkage disequilibrium, and queries related to it."""
    rng = np.random.default_rng(seed)
    founders = rng.integers(n_alleles, size=(n_sites, 5))
    alleles = mosaics(rng, founders, n_haplotypes, n_alleles=n_alleles).T
    queries = mosaics(rng, alleles, n_queries, 0.05, 0.03, n_alleles)
    queries[rng.random(queries.shape) < missing] = -1
    return alleles, queries


def as_genotypes(haplotypes):
    """Pair (2n, sites) haplotypes into (n, sites, 2) genotypes."""
    return haplotypes.reshape(-1, 2, haplotypes.shape[1]).transpose(0, 2, 1)
