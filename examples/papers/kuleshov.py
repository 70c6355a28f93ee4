"""Kuleshov (2014): ProbHap's accuracy against completeness, and its three scores against the truth.

Reads are simulated, unless you give a HapCUT fragment file and the phased VCF that it counts in.
"""

import argparse
from typing import NamedTuple

import cyvcf2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import hapjax as hj
from hapjax.io.fragment_files import read_fragments
from hapjax.metrics import n50, phase_errors

SITES = {"tiny": 3000, "quick": 40_000, "paper": 1_342_091}
READ_SITES = 12

PRUNINGS = {
    "emission, as in the paper": [
        {"min_posterior": 0.6, "min_transition": 1e-5, "min_emission": least}
        for least in (1e-5, 1e-4, 1e-3, 1e-2, 0.05, 0.1, 0.4, 0.99)
    ],
    "confidence and link": [
        {"min_confidence": least, "min_link": least} for least in (0.6, 0.8, 0.9, 0.95, 0.99, 0.999)
    ],
}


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


def load(fragments: str, variants: str) -> tuple[hj.Fragments, np.ndarray]:
    """The reads, and the first true haplotype, which is `MISSING` where a call is not phased."""
    genotypes = np.array([record.genotypes[0] for record in cyvcf2.VCF(variants)])
    first, second, is_phased = genotypes.T
    truth = np.where(is_phased & (first != second), first > second, hj.MISSING)
    calls = read_fragments(fragments)
    sizes = len(calls.names), len(truth)
    return hj.Fragments(calls.read, calls.record, calls.allele, calls.error, *sizes), truth


class Outcome(NamedTuple):
    """Errors are in percent of the pairs of neighbouring phased sites."""

    long_switches: float
    flips: float
    percent_phased: float
    block_n50: int


def outcome(found: hj.probhap.Phasing, truth: np.ndarray) -> Outcome:
    is_phased = found.block >= 0
    known = is_phased & (truth != hj.MISSING)
    errors = phase_errors(found.block[known], (found.haplotype == truth)[known])
    return Outcome(
        long_switches=100 * errors.long_switches / max(errors.pairs, 1),
        flips=100 * errors.flips / max(errors.pairs, 1),
        percent_phased=100 * is_phased.mean(),
        block_n50=n50(np.bincount(found.block[is_phased])),
    )


def verdicts(found: hj.probhap.Phasing, truth: np.ndarray) -> dict[str, tuple[np.ndarray, ...]]:
    """Each score, and whether what it speaks of is right, at the sites after a block's first."""
    sites = np.flatnonzero((found.block >= 0) & (truth != hj.MISSING))
    sites = sites[np.argsort(found.block[sites], kind="stable")]
    block, side = found.block[sites], (found.haplotype == truth)[sites]
    follows = np.flatnonzero(block[1:] == block[:-1]) + 1
    like_first = (side == side[np.searchsorted(block, block)])[follows]
    like_last = side[follows] == side[follows - 1]
    return {
        "posterior": (found.posterior[sites[follows]], like_first),
        "transition": (found.transition[sites[follows]], like_last),
        "emission": (found.emission[sites[follows]], like_last),
    }


def reliability(score: np.ndarray, is_right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean score, and the share that is right, in each band of scores with 30 sites or more."""
    band = np.digitize(score, [0.01, 0.1, 0.4, 0.6, 0.7, 0.8, 0.9, 0.97, 0.995])
    count = np.bincount(band)
    stated, right = (np.bincount(band, x)[count >= 30] for x in (score, is_right))
    return stated / count[count >= 30], right / count[count >= 30]


def draw_pruning(by_sites: Axes, by_n50: Axes, name: str, outcomes: list[Outcome]) -> None:
    accuracy = [100 - x.long_switches - x.flips for x in outcomes]
    by_sites.plot([x.percent_phased for x in outcomes], accuracy, "o-", label=name)
    by_sites.set(xlabel="Sites phased (%)", ylabel="Switch accuracy (%)")
    by_sites.legend(title="Pruned by")
    by_n50.plot([x.block_n50 for x in outcomes], accuracy, "o-")
    by_n50.set(xlabel="Block N50 (sites)", ylabel="Switch accuracy (%)")


class Results(NamedTuple):
    whole: Outcome
    pruned: dict[str, list[Outcome]]
    reliabilities: dict[str, tuple[np.ndarray, np.ndarray]]


def main() -> Results:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", default="kuleshov.png")
    parser.add_argument("--size", choices=SITES, default="quick")
    parser.add_argument("--reads", nargs=2, metavar=("FRAGMENTS", "TRUTH"))
    options = parser.parse_args()
    fragments, truth = load(*options.reads) if options.reads else simulate(SITES[options.size])
    found = hj.probhap.phase(fragments)
    results = Results(
        outcome(found, truth),
        {
            name: [outcome(hj.probhap.prune(found, **limits), truth) for limits in steps]
            for name, steps in PRUNINGS.items()
        },
        {name: reliability(*pair) for name, pair in verdicts(found, truth).items()},
    )

    figure = Figure(figsize=(13, 3.8), layout="constrained")
    by_sites, by_n50, scores = figure.subplots(1, 3)
    line = "{}: {:.2f}% long switches, {:.2f}% flips, {:.1f}% phased, N50 {}"
    print(line.format("Not pruned", *results.whole))
    for name, outcomes in results.pruned.items():
        draw_pruning(by_sites, by_n50, name, [results.whole, *outcomes])
        for limits, pruned in zip(PRUNINGS[name], outcomes, strict=True):
            print(line.format(limits, *pruned))
    for name, (stated, right) in results.reliabilities.items():
        scores.plot(stated, right, "o-", label=name)
    scores.plot([0, 1], [0, 1], color="0.6", ls="--")
    scores.set(xlabel="Score", ylabel="Share of sites that are right")
    scores.legend()
    figure.savefig(options.o, dpi=80)
    return results


if __name__ == "__main__":
    results = main()
