"""Folders with a panel, array-typed targets, their truth and a map.

A folder that is already in the cache is used as it is.
"""

import argparse
import itertools
from pathlib import Path

import msprime
import numpy as np

from benchmarks.biobank import Biobank, pipe_vcf, write_index
from benchmarks.panels import calls, coalescent
from hapjax.io.maps import UNIFORM, GeneticMap, MapFile
from hapjax.io.streams import Source
from hapjax.io.variants import VariantFile
from hapjax.io.writer import write_haplotypes


def write(
    folder: Path,
    positions: np.ndarray,
    panel: np.ndarray,
    truth: np.ndarray,
    typed: np.ndarray,
    points: GeneticMap,
    alleles: np.ndarray | None = None,
) -> None:
    folder.mkdir(exist_ok=True)
    write_haplotypes(folder / "panel.vcf.gz", "20", positions, panel, "P", alleles=alleles)
    _write_targets(folder, positions, truth, typed, points, alleles)


def _write_targets(
    folder: Path,
    positions: np.ndarray,
    truth: np.ndarray,
    typed: np.ndarray,
    points: GeneticMap,
    alleles: np.ndarray | None = None,
) -> None:
    for name, rows in (("truth", slice(None)), ("array", typed)):
        where, phased, own = (
            positions[rows],
            truth[rows],
            None if alleles is None else alleles[rows],
        )
        for path, pairs, mark in ((name, phased, "|"), (f"{name}.unphased", np.sort(phased), "/")):
            write_haplotypes(folder / f"{path}.vcf.gz", "20", where, pairs, "T", mark, own)
    (folder / "map.plink").write_text(
        "".join(f"20\t.\t{cm}\t{bp:.0f}\n" for bp, cm in zip(*points, strict=True))
    )


def _sites(path: Path) -> list[tuple[int, tuple[str, ...]]]:
    """Each record's position and alleles."""
    with Source(path) as source:
        records = itertools.chain.from_iterable(VariantFile(source).batches(None))
        return [(record.position, record.alleles) for record in records]


def real(options: argparse.Namespace) -> Path:
    """1000 Genomes Europeans, typed at the sites of the package's array scaffold."""
    folder, files = options.data / "real", options.real
    if not (folder / "map.plink").exists():
        sites, on_array = _sites(files / "reference.vcf.gz"), set(_sites(files / "scaffold.vcf.gz"))
        positions, alleles = (
            np.array([x for x, _ in sites]),
            np.array([x for _, x in sites], object),
        )
        with Source(files / "unphased.vcf.gz") as source:
            is_phased = np.concatenate([chunk.phased for chunk in VariantFile(source).chunks()])
        typed = np.array([site in on_array for site in sites])
        truth = calls(files / "unphased.vcf.gz")[:, is_phased.all(axis=0)]
        points = MapFile(files / "chr20.b37.gmap.gz").contig("20")
        write(folder, positions, calls(files / "reference.vcf.gz"), truth, typed, points, alleles)
    return folder


def simulated_map(real: Path | None, megabases: int) -> tuple[GeneticMap, msprime.RateMap]:
    """The map from 1 Mb on, and the same for msprime, whose positions start at 0."""
    source = MapFile(real / "chr20.b37.gmap.gz").contig("20") if real else UNIFORM
    edges = np.arange(0, megabases * 1e6 + 1, 5000)
    points = GeneticMap(edges + 1e6, source.at(edges + 1e6))
    return points, msprime.RateMap(position=edges, rate=np.diff(points.centimorgans) / 100 / 5000)


def simulated(options: argparse.Namespace) -> Path:
    """A growing population with one common site typed in 3 kb, on the real map if there is one."""
    n_panel, n_targets, megabases = (500, 50, 1) if options.quick else (10_000, 1000, 5)
    folder = options.data / ("sim-quick" if options.quick else "sim")
    if not (folder / "map.plink").exists():
        points, rates = simulated_map(options.real, megabases)
        trees = coalescent(2 * (n_panel + n_targets), megabases, 1, rates)
        alleles = np.array([x.genotypes.astype(np.int8) for x in trees.variants(copy=False)])
        counts = alleles[:, 2 * n_targets :].sum(axis=1)
        minor = np.minimum(counts, 2 * n_panel - counts)
        kept = minor > 1
        pairs = alleles[kept].reshape(-1, n_panel + n_targets, 2)
        positions = trees.sites_position[kept].astype(int) + 10**6
        common = np.flatnonzero(minor[kept] >= 0.1 * n_panel)
        typed = np.sort(np.random.default_rng(1).permutation(common)[: megabases * 333])
        write(folder, positions, pairs[:, n_targets:], pairs[:, :n_targets], typed, points)
    return folder


def biobank(options: argparse.Namespace, n_haplotypes: int, *, bref3: bool = False) -> Path:
    """An index, and targets that are the same whatever its size. One site in 3 kb is typed."""
    size, n_targets, megabases = (20_000, 50, 1) if options.quick else (1_000_000, 1000, 2)
    folder = options.data / f"biobank-{size}-{n_haplotypes}"
    population = Biobank(size + 2 * n_targets, simulated_map(options.real, megabases)[0])
    panel = n_targets, n_targets + n_haplotypes // 2
    if not (folder / "map.plink").exists():
        folder.mkdir(exist_ok=True)
        write_index(folder / "panel.hjx", population.rows(*panel))
        truth = np.concatenate(list(population.calls(0, n_targets)))
        common = np.flatnonzero(np.abs(truth.mean(axis=(1, 2)) - 0.5) <= 0.45)
        typed = np.sort(np.random.default_rng(1).permutation(common)[: megabases * 333])
        _write_targets(folder, population.positions, truth, typed, population.points)
    if bref3 and not (folder / "panel.bref3").exists():
        pipe_vcf(["bref3"], folder / "panel.bref3", population.rows(*panel))
    return folder


def available(options: argparse.Namespace) -> list[Path]:
    names = (options.only or "real,sim").split(",")
    return [
        make(options)
        for name, make in (("real", real), ("sim", simulated))
        if name in names and (options.real or name == "sim")
    ]
