"""Jin and Terhorst (2023): the surface, its running time, and which β imputes and phases best.

Every replicate draws a panel of its own. Intervals are 95%, by resampling the replicates.
"""

import argparse
import collections
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import msprime
import numpy as np
import stdpopsim
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tqdm import tqdm

import hapjax as hj

LOG_BETAS = np.linspace(0.02, 6, 300)
"""The values of log(1 + β) at which errors are drawn."""

MOST_MEGABASES = 25
"""msprime's time grows as the square of the length, so a longer region joins unlinked stretches."""


class Size(NamedTuple):
    replicates: int
    templates: int
    megabases: float
    diploid_templates: int
    diploid_megabases: float


SIZES = {
    "tiny": Size(1, 60, 3, 10, 0.1),
    "quick": Size(8, 1000, 2, 100, 0.5),
    "paper": Size(1000, 1000, 100, 100, 10),
}


class Scenario(NamedTuple):
    demography: msprime.Demography
    ne: float
    mutation: float
    recombination: float


def scenarios() -> dict[str, Scenario]:
    africa = stdpopsim.get_species("HomSap").get_demographic_model("Africa_1T12").model
    ne = float(africa.debug().mean_coalescence_time({"AFR": 2})) / 2
    return {
        "Constant size": Scenario(msprime.Demography.isolated_model([1]), 1, 1e-4, 1e-4),
        "Africa_1T12": Scenario(africa, ne, 1.29e-8, 1.45e-8),
    }


class Replicate(NamedTuple):
    """(sites, haplotypes) templates, one sample's (sites, 2) truth, and the population's own β."""

    templates: np.ndarray
    truth: np.ndarray
    positions: np.ndarray
    typed: np.ndarray
    beta: float

    @property
    def panel(self) -> hj.Panel:
        return hj.Panel.from_array(self.templates[self.typed], positions=self.positions[self.typed])


def stretch(scenario: Scenario, n: int, bases: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The (sites, n + 2) alleles of a stretch of chromosome, and their positions."""
    trees = msprime.sim_ancestry(
        n // 2 + 1,
        demography=scenario.demography,
        sequence_length=bases,
        recombination_rate=scenario.recombination,
        random_seed=seed,
    )
    trees = msprime.sim_mutations(trees, scenario.mutation, model="binary", random_seed=seed)
    alleles = [site.genotypes.astype(np.int8) for site in trees.variants(copy=False)]
    return np.array(alleles), trees.sites_position


def simulate(scenario: Scenario, n: int, megabases: float, least: float, seed: int) -> Replicate:
    """Sites are typed if their minor allele frequency is above `least`."""
    count = math.ceil(megabases / MOST_MEGABASES)
    bases = round(1e6 * megabases / count)
    parts = [stretch(scenario, n, bases, count * seed + i) for i in range(count)]
    alleles = np.concatenate([own for own, _ in parts])
    positions = np.concatenate([i * bases + own for i, (_, own) in enumerate(parts)])
    typed = np.flatnonzero(np.abs(alleles.mean(axis=1) - 0.5) < 0.5 - least)
    scale = 4 * scenario.ne * 1e6 * megabases / len(typed)
    beta = hj.surface.beta(scale * scenario.mutation, scale * scenario.recombination, n)
    # The count is rounded down, so that replicates share compiled programs.
    unit = min(1 << max(len(typed).bit_length() - 2, 0), 512)
    typed = typed[: len(typed) // unit * unit]
    alleles, positions = alleles[: typed[-1] + 1], positions[: typed[-1] + 1]
    return Replicate(alleles[:, 2:], alleles[:, :2], positions, typed, float(beta))


def best_paths(data: Replicate, queries: np.ndarray) -> np.ndarray:
    """The (betas, typed sites, ...) best path at each of `LOG_BETAS`, and last at the scaled β."""
    panel = data.panel
    surface = (hj.surface.haploid if queries.ndim == 1 else hj.surface.diploid)(panel, queries)
    vertices = np.asarray(surface.vertex(np.append(np.expm1(LOG_BETAS), data.beta)))
    return np.asarray(hj.surface.paths(panel, queries, surface))[vertices]


def imputed(data: Replicate, haplotype: np.ndarray) -> np.ndarray:
    """(betas, sites) alleles. Each site copies as its nearest typed site does."""
    typed_at = data.positions[data.typed]
    nearest = np.searchsorted((typed_at[1:] + typed_at[:-1]) / 2, data.positions)
    return data.templates[np.arange(len(nearest)), best_paths(data, haplotype)[:, nearest]]


def losses(data: Replicate, wrong: np.ndarray) -> dict[str, np.ndarray]:
    """The paper's two sums over the untyped sites."""
    frequency = data.templates.mean(axis=1)
    spread, is_untyped = frequency * (1 - frequency), np.ones(len(frequency))
    is_untyped[data.typed] = 0
    weights = np.divide(is_untyped, spread, out=np.zeros_like(spread), where=spread > 0)
    return {"Hamming": wrong @ is_untyped, "weighted": wrong @ weights}


def haploid_imputation(data: Replicate) -> dict[str, np.ndarray]:
    return losses(data, imputed(data, data.truth[data.typed, 0]) != data.truth[:, 0])


def prephased_imputation(data: Replicate) -> dict[str, np.ndarray]:
    """A pre-phased haplotype is a mosaic of the true two, so genotypes are compared."""
    phased = np.asarray(hj.ls.diploid.phase(data.panel, np.sort(data.truth[data.typed])))
    dosages = sum(imputed(data, haplotype) for haplotype in phased.T)
    return losses(data, np.abs(dosages - data.truth.sum(axis=1)))


def switch_error(copied: np.ndarray, first: np.ndarray, *, skips: bool) -> np.ndarray:
    """In percent, from the (betas, heterozygotes, 2) copied alleles and the true `first` ones.

    The paper counts with vcftools, which `skips` each site at which the two are equal.
    """
    is_phased = copied[..., 0] != copied[..., 1]
    is_straight = np.where(is_phased, copied[..., 0], 0) == first
    rows = (row[kept] for row, kept in zip(is_straight, is_phased | (not skips), strict=True))
    return np.array([100 * (row[1:] != row[:-1]).sum() / max(len(row), 1) for row in rows])


def diploid_phasing(data: Replicate) -> dict[str, np.ndarray]:
    """With "unordered pairs", a path forgets which of its two templates stayed at a switch."""
    truth = data.truth[data.typed]
    hets = np.flatnonzero(truth[:, 0] != truth[:, 1])
    paths, first = best_paths(data, np.sort(truth))[:, hets], truth[hets, 0]
    copied, unordered = (data.templates[data.typed[hets, None], x] for x in (paths, np.sort(paths)))
    return {
        "as the paper counts": switch_error(copied, first, skips=True),
        "all sites": switch_error(copied, first, skips=False),
        "unordered pairs": switch_error(unordered, first, skips=True),
    }


TASKS: dict[str, Callable[[Replicate], dict[str, np.ndarray]]] = {
    "Imputation": haploid_imputation,
    "Pre-phased imputation": prephased_imputation,
    "Phasing": diploid_phasing,
}


class Curves(NamedTuple):
    """(replicates, betas) errors along `LOG_BETAS`, those at the scaled β, and its log(1 + β)."""

    errors: np.ndarray
    at_scaled: np.ndarray
    scaled: float

    def describe(self) -> str:
        count = len(self.errors)
        draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), 1000)
        low, high = np.percentile(LOG_BETAS[(draws @ self.errors).argmin(axis=1)], [2.5, 97.5])
        mean = self.errors.mean(axis=0)
        return (
            f"best log(1 + β) {LOG_BETAS[mean.argmin()]:.2f} ({low:.2f} to {high:.2f}); the scaled "
            f"{self.scaled:.2f} makes {self.at_scaled.mean():.4g} against {mean.min():.4g}, "
            f"and is best in {np.mean(self.at_scaled <= self.errors.min(axis=1)):.0%} of runs"
        )


def experiments(scenario: Scenario, size: Size) -> dict[str, dict[str, Curves]]:
    """The curves of each task's losses. The two imputation tasks share their panels."""
    errors, betas = collections.defaultdict(list), collections.defaultdict(list)
    for seed in tqdm(range(1, size.replicates + 1), unit="replicate", disable=None, leave=False):
        large = simulate(scenario, size.templates, size.megabases, 0.05, seed)
        small = simulate(scenario, size.diploid_templates, size.diploid_megabases, 0, seed)
        for task, data in zip(TASKS, (large, large, small), strict=True):
            errors[task].append(TASKS[task](data))
            betas[task].append(data.beta)
    return {task: _curves(errors[task], betas[task]) for task in TASKS}


def _curves(runs: list[dict[str, np.ndarray]], betas: list[float]) -> dict[str, Curves]:
    tables = {loss: np.array([run[loss] for run in runs]) for loss in runs[0]}
    scaled = float(np.log1p(np.mean(betas)))
    return {loss: Curves(x[:, :-1], x[:, -1], scaled) for loss, x in tables.items()}


def draw_curves(axes: Axes, title: str, found: dict[str, Curves]) -> None:
    for loss, curves in found.items():
        mean = curves.errors.mean(axis=0)
        axes.plot(LOG_BETAS, mean / max(mean.min(), 1e-9), label=loss)
    axes.axvline(curves.scaled, color="0.3", ls="--", label="population-scaled β")
    axes.set(title=title, xlabel="log(1 + β)", ylabel="Mean error, over the least", ylim=(0.95, 2))
    axes.legend()


def draw_surface(hull: Axes, plane: Axes, data: Replicate) -> None:
    n = data.templates.shape[1]
    surface = hj.surface.haploid(data.panel, data.truth[data.typed, 0])
    hull.plot(surface.switches, surface.mismatches, "o-")
    hull.set(title="One haplotype's surface", xlabel="Switches", ylabel="Mismatches")
    theta = np.geomspace(1e-3, 1, 100) * n
    plane.loglog(theta, np.asarray(surface.partition(theta, n)).T.clip(1e-9), lw=0.8)
    plane.set(title="Where its best path changes", xlabel="θ", ylabel="ρ", ylim=(1e-6, 10 * n))


def draw_times(axes: Axes, data: Replicate) -> None:
    lengths = [len(data.typed) // 4, len(data.typed) // 2, len(data.typed)]
    for method in ("hull", "probe"):
        seconds = []
        for length in lengths:
            part = data._replace(typed=data.typed[:length])
            panel, query = part.panel, part.truth[part.typed, 0]
            for _ in range(2):  # The first call compiles.
                start = time.perf_counter()
                jax.block_until_ready(hj.surface.haploid(panel, query, method))
            seconds.append(time.perf_counter() - start)
        axes.loglog(lengths, seconds, "o-", label=method)
    axes.set(title="Time for one surface", xlabel="Sites", ylabel="Seconds")
    axes.legend()


def parse_options() -> tuple[str, Size]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", default="jin_terhorst.png")
    parser.add_argument("--size", choices=SIZES, default="quick")
    for name, kind in Size.__annotations__.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=kind, help="in place of the size's")
    options = parser.parse_args()
    given = {name: value for name in Size._fields if (value := getattr(options, name))}
    return options.o, SIZES[options.size]._replace(**given)


def main() -> dict[tuple[str, str], dict[str, Curves]]:
    (picture, size), populations = parse_options(), scenarios()
    figure = Figure(figsize=(13, 10), layout="constrained")
    (hull, plane, times), *rows = figure.subplots(3, 3)
    example = simulate(populations["Constant size"], size.diploid_templates, size.megabases, 0, 1)
    draw_surface(hull, plane, example)
    draw_times(times, example)
    results = {}
    for row, (name, scenario) in zip(rows, populations.items(), strict=True):
        for axes, (task, found) in zip(row, experiments(scenario, size).items(), strict=True):
            results[name, task] = found
            draw_curves(axes, f"{task}: {name}", found)
            for loss, curves in found.items():
                print(f"{name}, {task}, {loss}: {curves.describe()}", flush=True)
    figure.savefig(picture, dpi=80)
    return results


if __name__ == "__main__":
    results = main()
