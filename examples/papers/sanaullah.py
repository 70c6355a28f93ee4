"""Sanaullah, Zhi and Zhang (2023): the sizes and numbers of minimal covers, their time against the
panel's size, and imputation by voting. The paper's UK Biobank is replaced by a simulated array."""

import argparse
import time
from typing import NamedTuple

import jax
import msprime
import numpy as np
from matplotlib.figure import Figure

import hapjax as hj


class Size(NamedTuple):
    haplotypes: tuple[int, ...]
    megabases: float
    queries: int


SIZES = {
    "tiny": Size((40, 400), 1, 20),
    "quick": Size((100, 1000, 10_000), 4, 200),
    "paper": Size((1000, 10_000, 100_000, 860_022), 33, 1000),
}
SITES_A_MEGABASE, TYPED_SHARE = 300, 0.1


def simulate(size: Size) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions, a (sites, haplotypes) panel and (queries, sites) queries, at common sites."""
    history = msprime.Demography()
    history.add_population(initial_size=1e6, growth_rate=0.02)
    history.add_population_parameters_change(time=230, initial_size=1e4, growth_rate=0)
    trees = msprime.sim_ancestry(
        (size.haplotypes[-1] + size.queries) // 2,
        demography=history,
        sequence_length=1e6 * size.megabases,
        recombination_rate=1e-8,
        model="smc_prime",
        random_seed=1,
    )
    trees = msprime.sim_mutations(trees, 2e-9, model="binary", random_seed=1)
    common = {
        site.position: site.genotypes.astype(np.int8)
        for site in trees.variants(copy=False)
        if 0.01 < site.genotypes.mean() < 0.99
    }
    positions = np.array(list(common)[: round(SITES_A_MEGABASE * size.megabases)])
    alleles = np.array([common[position] for position in positions])
    return positions, alleles[:, size.queries :], alleles[:, : size.queries].T


class Threading(NamedTuple):
    """For each query: the segments of a minimal cover, the covers made of set-maximal matches, and
    the greatest length of one, in chromosomes. Then the time a site and query."""

    sizes: np.ndarray
    counts: np.ndarray
    lengths: np.ndarray
    nanoseconds: float


def thread(alleles: np.ndarray, queries: np.ndarray) -> Threading:
    pbwt = hj.PBWT.from_panel(hj.Panel.from_array(alleles))
    for _ in range(2):  # The first call compiles.
        start = time.perf_counter()
        covers = jax.block_until_ready(hj.mpsc.cover(pbwt, queries))
    nanoseconds = 1e9 * (time.perf_counter() - start) / queries.size
    matches = jax.device_get(hj.mpsc.set_maximal_matches(pbwt, queries))
    graphs = [hj.mpsc.Graph(hj.mpsc.Segments(*fields)) for fields in zip(*matches, strict=True)]
    counts = np.array([float(graph.count()) for graph in graphs])
    lengths = np.asarray(covers.length) / queries.shape[1]
    return Threading(np.asarray(covers.size), counts, lengths, nanoseconds)


def vote(alleles: np.ndarray, typed: np.ndarray, calls: np.ndarray, min_support: int) -> np.ndarray:
    """(queries, sites) alleles on which all carriers of the neighbouring segments agree, and
    `MISSING` elsewhere. `hapjax impute --method mpsc` does the same to files."""
    pbwt = hj.PBWT.from_panel(hj.Panel.from_array(alleles[typed]))
    covers = hj.mpsc.cover(pbwt, calls, min_support=min_support)
    starts, ends, voters = jax.device_get(
        (covers.start, covers.end, hj.mpsc.carriers(pbwt, covers))
    )
    edges = np.concatenate([[-1], typed, [len(alleles)]])
    has_votes = np.zeros((2, len(calls), len(alleles)), bool)
    for query, segment in np.argwhere(starts >= 0):
        reach = slice(edges[starts[query, segment]] + 1, edges[ends[query, segment] + 1])
        votes = alleles[reach][:, voters[query, segment][voters[query, segment] >= 0]]
        has_votes[:, query, reach] |= np.array([(votes == allele).any(axis=1) for allele in (0, 1)])
    return np.where(has_votes[0] != has_votes[1], has_votes[1], hj.MISSING)


class Votes(NamedTuple):
    """In percent: the untyped alleles that are called, and each method's accuracy on those."""

    called: float
    right: float
    li_stephens_right: float


def imputation(positions: np.ndarray, alleles: np.ndarray, truth: np.ndarray) -> dict[int, Votes]:
    """For each least support h of a segment."""
    is_typed = np.random.default_rng(0).random(len(alleles)) < TYPED_SHARE
    panel = hj.Panel.from_array(alleles, positions=positions)
    likeliest = np.asarray(hj.impute(panel, np.where(is_typed, truth, hj.MISSING)).dosages) > 0.5
    results = {}
    for h in (1, 4, 16):
        voted = vote(alleles, np.flatnonzero(is_typed), truth[:, is_typed], h)
        is_called = (voted != hj.MISSING) & ~is_typed
        right = (100 * (guess == truth)[is_called].mean() for guess in (voted, likeliest))
        results[h] = Votes(100 * is_called[:, ~is_typed].mean(), *right)
    return results


def draw(threadings: dict[int, Threading], votes: dict[int, Votes]) -> Figure:
    figure = Figure(figsize=(11, 7), layout="constrained")
    (sizes, counts), (times, voting) = figure.subplots(2, 2)
    for n, found in threadings.items():
        sizes.hist(
            found.sizes,
            np.arange(found.sizes.max() + 2),
            histtype="step",
            lw=2,
            label=f"{n:,} haplotypes",
        )
        counts.semilogy(np.sort(found.counts))
    sizes.set(xlabel="Segments in a minimal cover", ylabel="Queries")
    sizes.legend()
    counts.set(xlabel="Queries, in order", ylabel="Covers of set-maximal matches")
    times.semilogx(list(threadings), [found.nanoseconds for found in threadings.values()], "o-")
    times.set(xlabel="Haplotypes", ylabel="ns a site and query", ylim=(0, None))
    called, *accuracies = zip(*votes.values(), strict=True)
    for name, right in zip(("Votes", "Li-Stephens, same alleles"), accuracies, strict=True):
        voting.plot(called, right, "o-", label=name)
    voting.set(xlabel="Alleles called (%), for h = 16, 4 and 1", ylabel="Right (%)")
    voting.legend()
    return figure


def main() -> tuple[dict[int, Threading], dict[int, Votes]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", default="sanaullah.png")
    parser.add_argument("--size", choices=SIZES, default="quick")
    options = parser.parse_args()
    size = SIZES[options.size]
    positions, alleles, queries = simulate(size)
    with hj.limits(threads=1):
        threadings = {n: thread(alleles[:, :n], queries) for n in size.haplotypes}
    for n, found in threadings.items():
        print(
            f"{n:,} haplotypes, {len(alleles):,} sites: the median query has "
            f"{np.median(found.sizes):.0f} segments and {np.median(found.counts):,.0f} covers; "
            f"the longest cover is {found.lengths.mean():.2f} chromosomes long"
        )
    votes = imputation(positions, alleles, queries)
    for h, row in votes.items():
        print("h = {}: {:.1f}% called, {:.2f}% right; Li-Stephens {:.2f}%".format(h, *row))
    draw(threadings, votes).savefig(options.o, dpi=80)
    return threadings, votes


if __name__ == "__main__":
    results = main()
