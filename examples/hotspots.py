"""Recover simulated recombination hotspots by gradient ascent on the leave-one-out likelihood."""

import argparse

import msprime
import numpy as np
from matplotlib.figure import Figure

import hapjax as hj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", default="hotspots.png")
parser.add_argument("--tiny", action="store_true", help="a small case, for the tests")
options = parser.parse_args()

edges = np.array([0, 100, 104, 230, 234, 380, 384, 500]) * 1e3
rates = np.array([0.3, 30, 0.3, 12, 0.3, 50, 0.3]) * 1e-8
true_map = msprime.RateMap(position=edges, rate=rates)
trees = msprime.sim_ancestry(
    20 if options.tiny else 100, population_size=1e4, recombination_rate=true_map, random_seed=1
)
panel = hj.Panel.from_tree_sequence(msprime.sim_mutations(trees, 1.3e-8, random_seed=1))
panel = panel.subset(sites=panel.allele_counts.max(axis=1) < 0.95 * panel.n_haplotypes)

found = hj.ls.fit(
    panel, centimorgans=panel.positions / 1e6, per_interval=True, steps=12 if options.tiny else 80
)
# The likelihood sees only Nₑ times the rate; the simulation's Nₑ gives the rate its scale.
learned = np.diff(found.centimorgans) / np.diff(panel.positions) * 1e6 * found.ne / 1e4

figure = Figure(figsize=(9, 3.5), layout="constrained")
axes = figure.subplots()
axes.stairs(rates * 1e8, edges / 1e3, color="0.5", label="True")
axes.stairs(learned, panel.positions / 1e3, color="tab:red", label="Learned")
axes.set(xlabel="Position (kb)", ylabel="cM/Mb", yscale="log")
axes.legend()
figure.savefig(options.o, dpi=110)
