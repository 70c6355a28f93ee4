"""Accuracy against completeness as ProbHap's pruning tightens (Kuleshov 2014, figure 1)."""

import argparse

import numpy as np
from matplotlib.figure import Figure

import hapjax as hj
from hapjax.metrics import n50, phase_errors

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", default="read_tradeoff.png")
parser.add_argument("--tiny", action="store_true", help="only show that it runs")
options = parser.parse_args()

# Reads of 12 sites at a depth of 4, with a third of the calls lost and Phred scores of 5 to 25.
rng, n_sites = np.random.default_rng(0), 1000 if options.tiny else 40_000
truth, n_reads = rng.integers(2, size=n_sites), n_sites // 3
read, offset = np.nonzero(rng.random((n_reads, 12)) < 2 / 3)
site = rng.integers(n_sites - 12, size=n_reads)[read] + offset
error = 10 ** -rng.uniform(0.5, 2.5, len(site))
allele = truth[site] ^ rng.integers(2, size=n_reads)[read] ^ (rng.random(len(site)) < error)
found = hj.probhap.phase(hj.Fragments(read, site, allele, error, n_reads, n_sites))

points = []
for level in (0, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99):
    pruned = hj.probhap.prune(found, min_confidence=level, min_link=level)
    phased = pruned.block >= 0
    errors = phase_errors(pruned.block[phased], (pruned.haplotype == truth)[phased])
    accuracy = 100 - 100 * (errors.long_switches + errors.flips) / errors.pairs
    points.append((accuracy, 100 * phased.mean(), n50(np.bincount(pruned.block[phased]))))
accuracy, *completeness = zip(*points, strict=True)

figure = Figure(figsize=(9, 3.5), layout="constrained")
labels = "Sites phased (%)", "Block N50 (sites)"
for axes, values, label in zip(figure.subplots(1, 2), completeness, labels, strict=True):
    axes.plot(values, accuracy, "o-")
    axes.set(xlabel=label, ylabel="Switch accuracy (%)")
figure.savefig(options.o, dpi=110)
