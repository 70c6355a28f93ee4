"""Rosen and Paten (2019): the forward algorithm's time against the panel's size and its allele
counts, and the cost of editing a panel. Times are for one core."""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import msprime
import numpy as np
from matplotlib.figure import Figure

import hapjax as hj

PARAMS = hj.ls.Params(switch=1e-3, mismatch=1e-4)


class Size(NamedTuple):
    haplotypes: tuple[int, ...]
    megabases: float
    queries: int


SIZES = {
    "tiny": Size((64, 128), 0.1, 4),
    "quick": Size((30, 100, 300, 1000, 5008), 0.3, 64),
    "paper": Size((30, 100, 300, 1000, 2000, 3000, 5008), 1, 256),
}


def simulate(size: Size) -> tuple[np.ndarray, np.ndarray]:
    """A (sites, haplotypes) panel and (queries, sites) queries. Recent growth makes most alleles
    rare, as they are in the paper's 1000 Genomes data."""
    history = msprime.Demography()
    history.add_population(initial_size=1e6, growth_rate=0.02)
    history.add_population_parameters_change(time=230, initial_size=1e4, growth_rate=0)
    trees = msprime.sim_ancestry(
        (size.haplotypes[-1] + size.queries) // 2,
        demography=history,
        sequence_length=1e6 * size.megabases,
        recombination_rate=1e-8,
        random_seed=1,
    )
    trees = msprime.sim_mutations(trees, 1.3e-8, model="binary", random_seed=1)
    alleles = trees.genotype_matrix().astype(np.int8)
    return alleles[:, size.queries :], alleles[:, : size.queries].T


def seconds(function: Callable[[], object]) -> float:
    """The best of three calls, of which the first compiles."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return min(times)


class Forward(NamedTuple):
    nanoseconds: float
    log_likelihood: float


def forward(alleles: np.ndarray, queries: np.ndarray, method: str) -> Forward:
    """The time a site and query, on a panel that is already prepared, and the mean answer."""
    panel = hj.Panel.from_array(alleles)

    def call() -> jax.Array:
        return hj.ls.log_likelihood(panel, queries, PARAMS, method=method)

    return Forward(1e9 * seconds(call) / queries.size, float(call().mean()))


def by_allele_count(alleles: np.ndarray, queries: np.ndarray) -> dict[float, float]:
    """The time on each quarter of the sites, from the rarest, by its mean minor allele count."""
    minor = np.minimum(alleles.sum(axis=1), (1 - alleles).sum(axis=1))
    quarters = np.sort(np.argsort(minor)[len(minor) % 4 :].reshape(4, -1), axis=1)
    return {
        minor[sites].mean(): forward(alleles[sites], queries[:, sites], "sparse").nanoseconds
        for sites in quarters
    }


def editing(alleles: np.ndarray, counts: list[int]) -> dict[int, float]:
    """The time to add each number of haplotypes, as a share of building the whole panel."""
    building = seconds(lambda: hj.Panel.from_array(alleles))
    panel = hj.Panel.from_array(alleles[:, counts[-1] :])
    return {n: seconds(lambda n=n: panel.extend(alleles[:, :n].T)) / building for n in counts}


def report(
    size: Size,
    results: dict[str, list[Forward]],
    by_count: dict[float, float],
    edits: dict[int, float],
) -> Figure:
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    growth, rarity, adding = figure.subplots(1, 3)
    for method, runs in results.items():
        times = [run.nanoseconds for run in runs]
        power = np.polyfit(np.log(size.haplotypes), np.log(times), 1)[0]
        growth.loglog(size.haplotypes, times, "o-", label=f"{method}: $k^{{{power:.2f}}}$")
        print(f"{method}: k^{power:.2f}, and {times[-1]:,.0f} ns at k = {size.haplotypes[-1]:,}")
    growth.set(xlabel="Haplotypes in the panel, k", ylabel="ns a site and query")
    growth.legend()
    rarity.semilogx(np.maximum(list(by_count), 0.1), list(by_count.values()), "o-")
    rarity.set(xlabel="Mean minor allele count", ylabel="ns a site and query", ylim=(0, None))
    adding.semilogx(list(edits), list(edits.values()), "o-")
    adding.set(xlabel="Haplotypes added", ylabel="Time, as a share of building", ylim=(0, None))
    print("By mean minor count:", ", ".join(f"{n:.1f}: {t:.0f} ns" for n, t in by_count.items()))
    print("Adding:", ", ".join(f"{n:,}: {share:.0%} of building" for n, share in edits.items()))
    return figure


def main() -> dict[str, list[Forward]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", default="rosen_paten.png")
    parser.add_argument("--size", choices=SIZES, default="quick")
    options = parser.parse_args()
    size = SIZES[options.size]
    alleles, queries = simulate(size)
    with hj.limits(threads=1):
        results = {
            method: [forward(alleles[:, :k], queries, method) for k in size.haplotypes]
            for method in ("dense", "sparse")
        }
        by_count = by_allele_count(alleles, queries)
        edits = editing(alleles, [1, size.haplotypes[-1] // 50, size.haplotypes[-1] // 5])
    report(size, results, by_count, edits).savefig(options.o, dpi=80)
    return results


if __name__ == "__main__":
    results = main()
