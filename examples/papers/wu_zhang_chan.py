"""Wu, Zhang and Chan: switch errors of the variable-order Markov model by minimum frequency and
against fixed orders, at dense and at sparse markers, with and without EM.

Haplotypes are simulated, unless you give a phased VCF.
"""

import argparse
from typing import NamedTuple

import msprime
import numpy as np
from matplotlib.figure import Figure

import hapjax as hj
from hapjax.metrics import phase_errors


class Size(NamedTuple):
    samples: int
    sites: int
    regions: int
    frequencies: tuple[float, ...]
    orders: tuple[int, ...]


SIZES = {
    "tiny": Size(40, 20, 1, (0.05,), (1,)),
    "quick": Size(100, 100, 2, (0.1, 0.05, 0.02, 0.01), (1, 3, 5, 7)),
    "paper": Size(147, 103, 20, (0.2, 0.1, 0.05, 0.02, 0.01, 0.005), (1, 2, 3, 5, 7, 9)),
}
SPACINGS = {"Dense markers": 1, "Every tenth marker": 10}


def common_alleles(path: str | None, size: Size) -> np.ndarray:
    """(sites, haplotypes) alleles, at the sites whose minor allele frequency is at least 5%."""
    if path is None:
        length = 1e4 * size.sites * size.regions * 1.2
        trees = msprime.sim_ancestry(
            size.samples,
            population_size=1e4,
            sequence_length=length,
            recombination_rate=1e-8,
            random_seed=1,
        )
        trees = msprime.sim_mutations(trees, 1.3e-8, model="binary", random_seed=1)
        panel = hj.Panel.from_tree_sequence(trees)
    else:
        panel = hj.read_panel(path)
    is_common = panel.allele_counts.max(axis=1) <= 0.95 * panel.n_haplotypes
    return panel.subset(sites=is_common).to_array()[:, : 2 * size.samples]


def regions(alleles: np.ndarray, spacing: int, size: Size) -> list[np.ndarray]:
    """The (samples, sites, 2) truth of regions that do not overlap."""
    markers = alleles.reshape(len(alleles), -1, 2)[::spacing].swapaxes(0, 1)
    count = min(size.regions, markers.shape[1] // size.sites)
    return np.split(markers[:, : count * size.sites], count, axis=1)


def switch_error(truths: list[np.ndarray], **settings: float) -> float:
    """In percent, over all regions."""
    wrong = pairs = 0
    for truth in truths:
        genotypes = np.sort(truth)
        found = np.asarray(hj.vmm.phase(hj.vmm.fit(genotypes, **settings).model, genotypes))
        who, site = np.nonzero(truth[..., 0] != truth[..., 1])
        errors = phase_errors(who, found[who, site, 0] == truth[who, site, 0])
        wrong, pairs = wrong + errors.switch_errors, pairs + errors.pairs
    return 100 * wrong / pairs


class Errors(NamedTuple):
    """For each minimum frequency, before and after EM; and for each fixed order, after it."""

    before_em: list[float]
    variable: list[float]
    fixed: list[float]


def experiment(truths: list[np.ndarray], size: Size) -> Errors:
    return Errors(
        [switch_error(truths, min_frequency=least, iterations=0) for least in size.frequencies],
        [switch_error(truths, min_frequency=least) for least in size.frequencies],
        [switch_error(truths, min_frequency=0, max_order=order) for order in size.orders],
    )


def main() -> dict[str, Errors]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", default="wu_zhang_chan.png")
    parser.add_argument("--size", choices=SIZES, default="quick")
    parser.add_argument("--panel", help="a phased VCF, in place of the simulation")
    options = parser.parse_args()
    size = SIZES[options.size]
    alleles = common_alleles(options.panel, size)
    results = {
        name: experiment(regions(alleles, spacing, size), size)
        for name, spacing in SPACINGS.items()
    }

    figure = Figure(figsize=(10, 6.5), layout="constrained")
    grid = figure.subplots(2, 2, sharey="row")
    for (variable, fixed), (name, errors) in zip(grid, results.items(), strict=True):
        variable.semilogx(size.frequencies, errors.before_em, "o--", label="No EM")
        variable.semilogx(size.frequencies, errors.variable, "o-", label="EM")
        variable.set(title=name, xlabel="Minimum frequency", ylabel="Switch error (%)")
        variable.legend()
        fixed.plot(size.orders, errors.fixed, "o-", color="C1")
        fixed.set(title=name, xlabel="Fixed order, with EM", ylim=(0, None))
        for least, before, after in zip(size.frequencies, *errors[:2], strict=True):
            print(f"{name}, frequency {least}: {before:.2f}% with no EM, {after:.2f}% with it")
        for order, error in zip(size.orders, errors.fixed, strict=True):
            print(f"{name}, order {order}: {error:.2f}%")
    figure.savefig(options.o, dpi=80)
    return results


if __name__ == "__main__":
    results = main()
