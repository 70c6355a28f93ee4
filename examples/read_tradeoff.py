"""Accuracy against completeness as ProbHap's pruning tightens (Kuleshov 2014, figure 1)."""

import argparse
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import hapjax as hj
from hapjax.metrics import n50, phase_errors

CUT_OFFS = 0, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99
READ_SITES = 12


class Tradeoff(NamedTuple):
    switch_accuracy: float
    percent_phased: float
    block_n50: int


def simulate(n_sites: int) -> tuple[hj.Fragments, np.ndarray]:
    """Reads at a depth of 4, with a third of the calls lost and Phred scores of 5 to 25, and the
    true haplotype."""
    rng = np.random.default_rng(0)
    truth, n_reads = rng.integers(2, size=n_sites), n_sites // 3
    read, offset = np.nonzero(rng.random((n_reads, READ_SITES)) < 2 / 3)
    site = rng.integers(n_sites - READ_SITES, size=n_reads)[read] + offset
    error = 10 ** -rng.uniform(0.5, 2.5, len(site))
    origin, is_wrong = rng.integers(2, size=n_reads), rng.random(len(site)) < error
    allele = truth[site] ^ origin[read] ^ is_wrong
    return hj.Fragments(read, site, allele, error, n_reads, n_sites), truth


def at_cut_off(found: hj.probhap.Phasing, truth: np.ndarray, cut_off: float) -> Tradeoff:
    pruned = hj.probhap.prune(found, min_confidence=cut_off, min_link=cut_off)
    phased = pruned.block >= 0
    errors = phase_errors(pruned.block[phased], (pruned.haplotype == truth)[phased])
    return Tradeoff(
        switch_accuracy=100 - 100 * (errors.long_switches + errors.flips) / errors.pairs,
        percent_phased=100 * phased.mean(),
        block_n50=n50(np.bincount(pruned.block[phased])),
    )


def draw(points: list[Tradeoff]) -> Figure:
    accuracy, *completeness = zip(*points, strict=True)
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    labels = "Sites phased (%)", "Block N50 (sites)"
    for axes, values, label in zip(figure.subplots(1, 2), completeness, labels, strict=True):
        axes.plot(values, accuracy, "o-")
        axes.set(xlabel=label, ylabel="Switch accuracy (%)")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", default="read_tradeoff.png")
    parser.add_argument("--tiny", action="store_true", help="only show that it runs")
    options = parser.parse_args()
    fragments, truth = simulate(1000 if options.tiny else 40_000)
    found = hj.probhap.phase(fragments)
    draw([at_cut_off(found, truth, cut_off) for cut_off in CUT_OFFS]).savefig(options.o, dpi=110)


if __name__ == "__main__":
    main()
