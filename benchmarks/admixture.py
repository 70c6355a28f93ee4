"""Folders with three reference groups, and mosaics of other haplotypes from their populations.

A case's name has its source and its generations since admixture. A folder that is already in the
cache is used as it is.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import msprime
import numpy as np

import hapjax as hj
from benchmarks.cases import simulated_map
from hapjax.io.maps import GeneticMap, MapFile
from hapjax.io.writer import write_haplotypes

GROUPS, SHARES = "ABC", (0.2, 0.45, 0.35)
CASES = [f"{x}-{y}" for x in ("sim", "real") for y in ("12", "5", "50", "12-sequence")]

_CONTINENTS = "YRI LWK", "CEU GBR FIN TSI IBS", "CHB CHS JPT"
_PANEL_SAMPLES, _ARRAY_SITES, _SEQUENCE_SITES, _SEED = 100, 5000, 30_000, 1


class Sources(NamedTuple):
    """(sites, groups, haplotypes) alleles, with the panel's haplotypes first in each group."""

    positions: np.ndarray
    alleles: np.ndarray
    points: GeneticMap


def _simulated(options: argparse.Namespace) -> Sources:
    """A left the others 2,000 generations ago, and B and C parted 800 ago. It takes minutes."""
    points, rates = simulated_map(options.real, 2 if options.quick else 20)
    if options.real:
        points = MapFile(options.real / "chr20.b37.gmap.gz").contig("20")
    cache = options.data / f"populations-{rates.sequence_length:.0f}.npz"
    if not cache.exists():
        demography = msprime.Demography()
        sizes = {"A": 14_000, "B": 5_000, "C": 4_000, "BC": 2_500, "root": 12_000}
        for name, size in sizes.items():
            demography.add_population(name=name, initial_size=size)
        demography.add_population_split(800, derived=["B", "C"], ancestral="BC")
        demography.add_population_split(2_000, derived=["A", "BC"], ancestral="root")
        trees = msprime.sim_ancestry(
            dict.fromkeys(GROUPS, _PANEL_SAMPLES + 100),
            demography=demography,
            recombination_rate=rates,
            model="smc_prime",
            random_seed=_SEED,
        )
        trees = msprime.sim_mutations(trees, rate=1.3e-8, model="binary", random_seed=_SEED)
        alleles = np.array([x.genotypes.astype(np.int8) for x in trees.variants(copy=False)])
        positions = trees.sites_position.astype(int) + 10**6
        np.savez_compressed(cache, positions, alleles.reshape(len(alleles), len(GROUPS), -1))
    return Sources(*np.load(cache).values(), points)


def _real(options: argparse.Namespace) -> Sources:
    """185 samples each of the 1000 Genomes' Africans, Europeans and East Asians."""
    folder, rng = Path(options.populations), np.random.default_rng(_SEED)
    panel = hj.read_panel(folder / "haplotypes.bcf")
    home = dict(line.split() for line in (folder / "populations.tsv").read_text().splitlines())
    labels = [home[name.removesuffix("_1")] for name in panel.names[::2]]
    members = (np.flatnonzero(np.isin(labels, names.split())) for names in _CONTINENTS)
    chosen = [rng.choice(samples, _PANEL_SAMPLES + 85, replace=False) for samples in members]
    positions, first = np.unique(panel.positions, return_index=True)
    calls = panel.to_array()[first].reshape(len(first), -1, 2)[:, chosen]
    points = GeneticMap(*np.loadtxt(folder / "map.plink", usecols=(3, 2)).T)
    return Sources(positions, calls.reshape(len(first), len(GROUPS), -1), points)


def _ancestry(rng: np.random.Generator, expected_draws: np.ndarray, count: int) -> np.ndarray:
    """(sites, haplotypes) groups, given how often they have been drawn anew up to each site."""
    shape, chance = (len(expected_draws), count), -np.expm1(-np.diff(expected_draws, prepend=0))
    tracts = np.cumsum(rng.random(shape) < chance[:, None], axis=0)
    return np.take_along_axis(rng.choice(len(GROUPS), shape, p=SHARES), tracts, 0).astype(np.int8)


def _write(folder: Path, sources: Sources, generations: int, n_sites: int | None) -> None:
    """At `n_sites` common sites, or else at the first sites with a minor allele of 0.5%."""
    rng, (positions, alleles, points) = np.random.default_rng(_SEED), sources
    frequency = alleles[..., : 2 * _PANEL_SAMPLES].mean(axis=(1, 2))
    kept = np.flatnonzero(np.minimum(frequency, 1 - frequency) >= (0.05 if n_sites else 0.005))
    kept = np.sort(rng.choice(kept, n_sites, replace=False)) if n_sites else kept[:_SEQUENCE_SITES]
    positions, (panel, donors) = positions[kept], np.split(alleles[kept], [2 * _PANEL_SAMPLES], 2)
    truth = _ancestry(rng, generations * np.interp(positions, *points) / 100, donors.shape[2])
    targets = np.take_along_axis(donors, truth[:, None], 1)

    folder.mkdir(exist_ok=True)
    for name, haplotypes in (("panel", panel), ("targets", targets)):
        calls = haplotypes.reshape(len(kept), -1, 2)
        write_haplotypes(folder / f"{name}.vcf.gz", "20", positions, calls, name[0].upper())
    groups = enumerate(np.repeat(list(GROUPS), _PANEL_SAMPLES))
    (folder / "groups.tsv").write_text("".join(f"P{i}\t{group}\n" for i, group in groups))
    np.savez_compressed(folder / "truth.npz", positions=positions, ancestry=truth)
    rows = (f"20\t.\t{cm}\t{bp:.0f}\n" for bp, cm in zip(*points, strict=True))
    (folder / "map.plink").write_text("".join(rows))


def case(options: argparse.Namespace, name: str) -> Path:
    folder = options.data / f"admixed-{name}{'-quick' if options.quick else ''}"
    if not (folder / "map.plink").exists():
        source, generations, *is_sequence = name.split("-")
        sources = _real(options) if source == "real" else _simulated(options)
        n_sites = None if is_sequence else _ARRAY_SITES // (10 if options.quick else 1)
        _write(folder, sources, int(generations), n_sites)
    return folder
