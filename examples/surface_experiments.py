"""The experiments of Jin and Terhorst (2023): which β imputes and phases best?

The paper's size is --replicates 1000 --templates 1000 --megabases 100 --diploid-megabases 10.
"""

import argparse

import msprime
import numpy as np
import stdpopsim
from matplotlib.figure import Figure

import hapjax as hj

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

AFRICA = stdpopsim.get_species("HomSap").get_demographic_model("Africa_1T12").model
AFRICA_SIZE = float(AFRICA.debug().mean_coalescence_time({"AFR": 2})) / 2
# Demography, Nₑ, and the rates of mutation and recombination.
POPULATIONS = {
    "Constant size": (msprime.Demography.isolated_model([1]), 1, 1e-4, 1e-4),
    "Africa_1T12": (AFRICA, AFRICA_SIZE, 1.29e-8, 1.45e-8),
}


def experiment(
    population: str, task: str, seed: int
) -> tuple[hj.surface.Surface, np.ndarray, float]:
    """Surfaces, each vertex's error, and the population-scaled β."""
    demography, size, mutation, recombination = POPULATIONS[population]
    is_phasing, focal = task == "Diploid phasing", 2 * options.batch
    n = options.diploid_templates if is_phasing else options.templates
    length = 1e6 * (options.diploid_megabases if is_phasing else options.megabases)
    trees = msprime.sim_ancestry(
        (n + focal) // 2, demography=demography, sequence_length=length,
        recombination_rate=recombination, random_seed=seed,
    )  # fmt: skip
    trees = msprime.sim_mutations(trees, mutation, model="binary", random_seed=seed)
    panel = hj.Panel.from_tree_sequence(trees, samples=np.arange(focal, trees.num_samples))
    truth = trees.genotype_matrix(samples=np.arange(focal)).T
    pairs = truth.reshape(-1, 2, panel.n_sites).transpose(0, 2, 1)
    typed = np.flatnonzero(panel.allele_counts.min(axis=1) > (0 if is_phasing else 0.05 * n))
    sparse = panel.subset(sites=typed)
    scale = 4 * size * length / len(typed)
    beta = float(hj.surface.beta(scale * mutation, scale * recombination, n))
    if is_phasing:
        surface = hj.surface.diploid(sparse, pairs[:, typed])
        paths = hj.surface.paths(sparse, pairs[:, typed], surface)
        return surface, np.asarray(hj.surface.switch_error(sparse, paths, pairs[:, typed])), beta
    if task == "Haploid imputation":
        truth = truth[::2]
        queries = truth[:, typed]
    else:
        phased = np.asarray(hj.ls.diploid.phase(sparse, np.sort(pairs[:, typed], axis=2)))
        queries = phased.transpose(0, 2, 1).reshape(focal, -1)
    surface = hj.surface.haploid(sparse, queries)
    paths = hj.surface.paths(sparse, queries, surface)
    if task == "Haploid imputation":
        return surface, np.asarray(hj.surface.imputation_error(panel, typed, paths, truth)), beta
    # A pre-phased haplotype is a mosaic of the true two, so genotypes are compared: at each of the
    # first haplotype's vertices, the second takes its own optimal path at a β of that interval.
    least, greatest = (np.nan_to_num(np.asarray(x)[::2], posinf=1e9) for x in surface.intervals())
    second = hj.surface.Surface(*(x[1::2, None] for x in surface)).vertex((least + greatest) / 2)
    chosen = (
        np.asarray(paths)[::2],
        np.take_along_axis(np.asarray(paths)[1::2], np.asarray(second)[..., None], 1),
    )
    middles = (sparse.positions[1:] + sparse.positions[:-1]) / 2
    nearest, alleles = np.searchsorted(middles, panel.positions), panel.to_array()
    dosage = sum(alleles[np.arange(panel.n_sites), path[..., nearest]] for path in chosen)
    errors = np.delete(np.abs(dosage - pairs.sum(axis=2)[:, None]), typed, axis=2).sum(axis=2)
    return (
        hj.surface.Surface(*(x[::2] for x in surface)),
        np.where(chosen[0][..., 0] < 0, np.nan, errors),
        beta,
    )


figure = Figure(figsize=(13, 10), layout="constrained")
grid, axis = figure.subplots(4, 3), np.linspace(0.01, 6, 300)
for row, population in enumerate(list(POPULATIONS)[: 1 if options.tiny else None]):
    for column, task in enumerate(
        ("Haploid imputation", "Pre-phased imputation", "Diploid phasing")
    ):
        curves, at_scaled = [], []
        for seed in range(1, 1 + -(-options.replicates // options.batch)):
            surface, errors, beta = experiment(population, task, seed)
            vertices = np.asarray(surface.vertex(np.append(np.expm1(axis), beta)[:, None])).T
            values = np.take_along_axis(errors, vertices, 1)
            curves.append(values[:, :-1])
            at_scaled.append(values[:, -1] == np.nanmin(errors, axis=1))
        curve, scaled = np.concatenate(curves), np.log1p(beta)
        best = (curve == curve.min(axis=1, keepdims=True)).mean(axis=0)
        top, bottom = grid[2 * row : 2 * row + 2, column]
        top.plot(axis, curve.mean(axis=0))
        top.set(title=f"{task}: {population}", ylabel="Mean error", yscale="log")
        bottom.fill_between(axis, best, step="mid")
        bottom.set(xlabel="log(1 + β)", ylabel="Share of runs in which β is best")
        for axes in (top, bottom):
            axes.axvline(scaled, color="red", ls="--")
        print(
            f"{population}, {task}: least mean error at log(1 + β) = "
            f"{axis[curve.mean(axis=0).argmin()]:.2f}; the population-scaled value, {scaled:.2f}, "
            f"is best in {np.concatenate(at_scaled).mean():.0%} of runs"
        )
figure.savefig(options.o, dpi=100)
