"""The experiments of Jin and Terhorst (2023): which β imputes and phases best?

The paper's size is --replicates 1000 --templates 1000 --megabases 100 --diploid-megabases 10.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import msprime
import numpy as np
import stdpopsim
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import hapjax as hj

LOG_BETAS = np.linspace(0.01, 6, 300)
"""The values of log(1 + β) at which errors are drawn."""


class Scenario(NamedTuple):
    demography: msprime.Demography
    size: float
    mutation: float
    recombination: float


class Simulation(NamedTuple):
    """A panel, the true (haplotypes, sites) targets, and the population-scaled β."""

    panel: hj.Panel
    typed: np.ndarray
    typed_panel: hj.Panel
    truth: np.ndarray
    beta: float

    @property
    def genotypes(self) -> np.ndarray:
        return self.truth.reshape(-1, 2, self.panel.n_sites).transpose(0, 2, 1)


Scored = tuple[hj.surface.Surface, np.ndarray]
"""Surfaces, and the error of each vertex's path."""


def populations() -> dict[str, Scenario]:
    africa = stdpopsim.get_species("HomSap").get_demographic_model("Africa_1T12").model
    size = float(africa.debug().mean_coalescence_time({"AFR": 2})) / 2
    return {
        "Constant size": Scenario(msprime.Demography.isolated_model([1]), 1, 1e-4, 1e-4),
        "Africa_1T12": Scenario(africa, size, 1.29e-8, 1.45e-8),
    }


def simulate(
    population: Scenario, is_phasing: bool, options: argparse.Namespace, seed: int
) -> Simulation:
    """Phasing sees every site that varies, and imputation those with MAF above 5%."""
    n_targets = 2 * options.batch
    n = options.diploid_templates if is_phasing else options.templates
    length = 1e6 * (options.diploid_megabases if is_phasing else options.megabases)
    trees = msprime.sim_ancestry(
        (n + n_targets) // 2,
        demography=population.demography,
        sequence_length=length,
        recombination_rate=population.recombination,
        random_seed=seed,
    )
    trees = msprime.sim_mutations(trees, population.mutation, model="binary", random_seed=seed)
    panel = hj.Panel.from_tree_sequence(trees, samples=np.arange(n_targets, trees.num_samples))
    truth = trees.genotype_matrix(samples=np.arange(n_targets)).T
    typed = np.flatnonzero(panel.allele_counts.min(axis=1) > (0 if is_phasing else 0.05 * n))
    scale = 4 * population.size * length / len(typed)
    beta = hj.surface.beta(scale * population.mutation, scale * population.recombination, n)
    return Simulation(panel, typed, panel.subset(sites=typed), truth, float(beta))


def haploid_imputation(data: Simulation) -> Scored:
    truth = data.truth[::2]
    surface = hj.surface.haploid(data.typed_panel, truth[:, data.typed])
    paths = hj.surface.paths(data.typed_panel, truth[:, data.typed], surface)
    return surface, np.asarray(hj.surface.imputation_error(data.panel, data.typed, paths, truth))


def prephased_imputation(data: Simulation) -> Scored:
    """A pre-phased haplotype is a mosaic of the true two, so genotypes are compared.

    At each of the first haplotype's vertices, the second takes its own optimal path at a β of
    that vertex's interval.
    """
    phased = hj.ls.diploid.phase(data.typed_panel, np.sort(data.genotypes[:, data.typed], axis=2))
    queries = np.asarray(phased).transpose(0, 2, 1).reshape(len(data.truth), -1)
    surface = hj.surface.haploid(data.typed_panel, queries)
    paths = np.asarray(hj.surface.paths(data.typed_panel, queries, surface))

    first = hj.surface.Surface(*(x[::2] for x in surface))
    second = hj.surface.Surface(*(x[1::2, None] for x in surface))
    least, greatest = (np.nan_to_num(np.asarray(x), posinf=1e9) for x in first.intervals())
    vertex = np.asarray(second.vertex((least + greatest) / 2))
    errors = dosage_errors(data, paths[::2], np.take_along_axis(paths[1::2], vertex[..., None], 1))
    return first, np.where(np.asarray(first.switches) < 0, np.nan, errors)


def dosage_errors(data: Simulation, *paths: np.ndarray) -> np.ndarray:
    """Summed over the untyped sites, each of which copies as its nearest typed site does."""
    middles = (data.typed_panel.positions[1:] + data.typed_panel.positions[:-1]) / 2
    nearest, alleles = np.searchsorted(middles, data.panel.positions), data.panel.to_array()
    dosage = sum(alleles[np.arange(len(alleles)), path[..., nearest]] for path in paths)
    wrong = np.abs(dosage - data.genotypes.sum(axis=2)[:, None])
    return np.delete(wrong, data.typed, axis=2).sum(axis=2)


def diploid_phasing(data: Simulation) -> Scored:
    genotypes = data.genotypes[:, data.typed]
    surface = hj.surface.diploid(data.typed_panel, genotypes)
    paths = hj.surface.paths(data.typed_panel, genotypes, surface)
    return surface, np.asarray(hj.surface.switch_error(data.typed_panel, paths, genotypes))


TASKS = {
    "Haploid imputation": haploid_imputation,
    "Pre-phased imputation": prephased_imputation,
    "Diploid phasing": diploid_phasing,
}


class Curves(NamedTuple):
    """Each replicate's errors along `LOG_BETAS`, and whether the scaled `beta` was its best."""

    errors: np.ndarray
    scaled_is_best: np.ndarray
    beta: float


def replicate(
    population: Scenario, task: Callable[[Simulation], Scored], options: argparse.Namespace
) -> Curves:
    curves, scaled_is_best = [], []
    for seed in range(1, 1 + -(-options.replicates // options.batch)):
        data = simulate(population, task is diploid_phasing, options, seed)
        surface, errors = task(data)
        betas = np.append(np.expm1(LOG_BETAS), data.beta)
        at_betas = np.take_along_axis(errors, np.asarray(surface.vertex(betas[:, None])).T, 1)
        curves.append(at_betas[:, :-1])
        scaled_is_best.append(at_betas[:, -1] == np.nanmin(errors, axis=1))
    return Curves(np.concatenate(curves), np.concatenate(scaled_is_best), data.beta)


def draw(top: Axes, bottom: Axes, title: str, curves: Curves) -> None:
    top.plot(LOG_BETAS, curves.errors.mean(axis=0))
    top.set(title=title, ylabel="Mean error", yscale="log")
    is_best = curves.errors == curves.errors.min(axis=1, keepdims=True)
    bottom.fill_between(LOG_BETAS, is_best.mean(axis=0), step="mid")
    bottom.set(xlabel="log(1 + β)", ylabel="Share of runs in which β is best")
    for axes in (top, bottom):
        axes.axvline(np.log1p(curves.beta), color="red", ls="--")


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", default="surface_experiments.png")
    parser.add_argument("--replicates", type=int, default=24)
    parser.add_argument("--templates", type=int, default=200, help="for imputation")
    parser.add_argument("--megabases", type=float, default=4, help="for imputation")
    parser.add_argument("--diploid-templates", type=int, default=100)
    parser.add_argument("--diploid-megabases", type=float, default=1)
    parser.add_argument("--batch", type=int, default=24, help="replicates that share one panel")
    parser.add_argument("--tiny", action="store_true", help="only show that it runs")
    options = parser.parse_args()
    if options.tiny:
        options.replicates = options.batch = 2
        options.templates = options.diploid_templates = 10
        options.megabases = options.diploid_megabases = 0.1
    return options


def main() -> None:
    options, figure = parse_options(), Figure(figsize=(13, 10), layout="constrained")
    grid = figure.subplots(4, 3)
    chosen = list(populations().items())[: 1 if options.tiny else None]
    for row, (name, population) in enumerate(chosen):
        for column, (title, task) in enumerate(TASKS.items()):
            curves = replicate(population, task, options)
            draw(grid[2 * row, column], grid[2 * row + 1, column], f"{title}: {name}", curves)
            print(
                f"{name}, {title}: least mean error at log(1 + β) = "
                f"{LOG_BETAS[curves.errors.mean(axis=0).argmin()]:.2f}; the population-scaled "
                f"value, {np.log1p(curves.beta):.2f}, is best in "
                f"{curves.scaled_is_best.mean():.0%} of runs"
            )
    figure.savefig(options.o, dpi=100)


if __name__ == "__main__":
    main()
