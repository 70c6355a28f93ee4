"""Panels and queries for the kernel benchmarks."""

from pathlib import Path

import msprime
import numpy as np
import tskit

import hapjax as hj
from hapjax.io.streams import Source
from hapjax.io.variants import VariantFile


def coalescent(
    n_haplotypes: int, megabases: float, seed: int, rate: float | msprime.RateMap = 1e-8
) -> tskit.TreeSequence:
    """A tree sequence from a population of 10,000 that grew to a million in 230 generations."""
    history = msprime.Demography()
    history.add_population(initial_size=1e6, growth_rate=0.02)
    history.add_population_parameters_change(time=230, initial_size=1e4, growth_rate=0)
    trees = msprime.sim_ancestry(
        n_haplotypes // 2,
        demography=history,
        sequence_length=megabases * 1e6,
        recombination_rate=rate,
        model="smc_prime",
        random_seed=seed,
    )
    return msprime.sim_mutations(trees, rate=1.3e-8, model="binary", random_seed=seed)


def grown(data: Path, size: int, n_queries: int, megabases: float) -> tuple[hj.Panel, np.ndarray]:
    """A panel at all of its segregating sites, and queries from the same population."""
    path = data / f"grown-{size}-{n_queries}-{megabases}.trees"
    if not path.exists():
        coalescent(size + n_queries, megabases, 1).dump(path)
    trees = tskit.load(path)
    panel = hj.Panel.from_tree_sequence(trees, samples=np.arange(n_queries, trees.num_samples))
    queries = trees.genotype_matrix(samples=np.arange(n_queries)).astype(np.int8)
    sites = np.flatnonzero(panel.allele_counts.min(axis=1) > 0)
    return panel.subset(sites=sites), queries[sites].T.copy()


def calls(path: Path) -> np.ndarray:
    """(sites, samples, 2)."""
    with Source(path) as source:
        return np.concatenate([chunk.alleles for chunk in VariantFile(source).chunks()])


def common(real: Path) -> tuple[hj.Panel, np.ndarray]:
    """The real panel at its sites with 30 minor alleles or more, and the other haplotypes."""
    panel = hj.read_panel(real / "reference.vcf.gz")
    sites = np.flatnonzero(panel.allele_counts.min(axis=1) >= 30)
    others = calls(real / "unphased.vcf.gz")[sites].reshape(len(sites), -1)
    return panel.subset(sites=sites), others.T.copy()


def mosaics(rng: np.random.Generator, founders: np.ndarray, count: int, length: int) -> np.ndarray:
    """(sites, count) haplotypes that copy (sites, n) founders in stretches of about `length`."""
    result = np.empty((len(founders), count), np.int8)
    source = rng.integers(founders.shape[1], size=count)
    for site, row in enumerate(founders):
        movers = rng.integers(count, size=rng.poisson(count / length))
        source[movers] = rng.integers(founders.shape[1], size=len(movers))
        result[site] = row[source]
    return result
