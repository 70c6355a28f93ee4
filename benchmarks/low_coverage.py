"""Imputation from low-coverage sequencing beside GLIMPSE2: whole commands, two threads.

`--reads` is a folder with one sample's `1x.bam`, its likelihoods `1x.vcf.gz` and its true calls
`30x.bcf`; and with `panel.bcf` and `map.gmap`.
"""

import argparse
import itertools
import shutil
from pathlib import Path

import cyvcf2
import numpy as np
import pysam

from benchmarks import cases
from benchmarks.imputation import honesty
from benchmarks.measure import HAPJAX, Run, arguments, check, chosen, installed, report, run
from benchmarks.panels import calls
from hapjax import read_panel
from hapjax.metrics import MAF_BINS

DEPTHS, READ_ERROR = (0.1, 0.5, 1, 4), 0.005
MANY, SEEDS = 200, 5
_HEADER = """##fileformat=VCFv4.2
##contig=<ID=20>
##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">
##FORMAT=<ID=PL,Number=G,Type=Integer,Description="Phred-scaled genotype likelihoods">
#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT"""


def sequence(case: Path, depth: float, n_samples: int) -> Path:
    """The first targets' likelihoods, from a Poisson number of reads at each site."""
    copies, shown = calls(case / "truth.vcf.gz").sum(axis=2), np.array([0, 0.5, 1])
    shown, rng = shown.clip(READ_ERROR, 1 - READ_ERROR), np.random.default_rng(1)
    reads = rng.poisson(depth, copies.shape)
    alts, counts = rng.binomial(reads, shown[copies]), np.arange(reads.max() + 1)[:, None]
    phreds = -10 * (counts[:, None] * np.log10(shown) + counts * np.log10(1 - shown))
    phreds = np.rint(phreds - phreds.min(axis=2, keepdims=True)).clip(0, 255).astype(int)
    texts = np.array([["./.:{},{},{}".format(*x) for x in row] for row in phreds], object)
    cells, path = texts[alts, reads - alts][:, :n_samples], case / "likelihoods.vcf"
    with path.open("w") as out:
        print(_HEADER, *(f"T{i}" for i in range(cells.shape[1])), sep="\t", file=out)
        for site, row in zip(cyvcf2.VCF(str(case / "truth.vcf.gz")), cells, strict=True):
            print(
                20, site.POS, ".", site.REF, site.ALT[0], *"...", "GT:PL", *row, sep="\t", file=out
            )
    return Path(pysam.tabix_index(str(path), preset="vcf", force=True))


def scores(case: Path, result: Path) -> dict[str, float]:
    """The dosage r² in each bin of the panel's MAF, over the sites at which that is not 0."""
    panel = read_panel(case / "panel.hjx")
    frequency = panel.allele_counts[:, 1] / panel.n_haplotypes
    truth = calls(case / "truth.vcf.gz").sum(axis=2)
    found = {x.POS: x.format("DS")[:, 0] for x in cyvcf2.VCF(str(result))}
    bins = np.searchsorted(list(MAF_BINS.values()), np.minimum(frequency, 1 - frequency))
    r2 = {}
    for number, name in enumerate(MAF_BINS):
        if len(sites := np.flatnonzero((bins == number) & (frequency % 1 > 0))):
            stated = np.array([found[position] for position in panel.positions[sites].tolist()])
            pair = stated, truth[sites, : stated.shape[1]]
            minor = [np.where(frequency[sites, None] > 0.5, 2 - x, x).ravel() for x in pair]
            r2[f"r2 {name}"] = float(np.corrcoef(*minor)[0, 1] ** 2)
    return r2


def hapjax(case: Path, likelihoods: Path, panel: str = "panel.vcf.gz") -> Run:
    files = "--ref", case / panel, "--target", likelihoods, "--map", case / "map.plink"
    return run(
        *HAPJAX, "impute", *files, "--likelihoods", "--threads", 2, "-o", case / "hapjax.bcf"
    )


def glimpse(program: str, case: Path, likelihoods: Path) -> Run:
    """With its defaults, and the whole case as one chunk. It needs AC and AN in the panel."""
    panel, genetic_map, region = case / "counted.bcf", case / "glimpse.gmap", "20:1-100000000"
    if not panel.exists():
        run("bcftools", "+fill-tags", case / "panel.vcf.gz", "-o", panel, "--", "-t", "AC,AN")
        run("bcftools", "index", panel)
    points = (line.split() for line in (case / "map.plink").read_text().splitlines())
    genetic_map.write_text("pos\tchr\tcM\n" + "".join(f"{x[3]}\t20\t{x[2]}\n" for x in points))
    files = "--input-gl", likelihoods, "--reference", panel, "--map", genetic_map
    regions = "--input-region", region, "--output-region", region
    return run(program, *files, *regions, "--threads", 2, "--output", case / "glimpse.bcf")


def compare(options: argparse.Namespace, case: Path, depth: float, n_samples: int) -> None:
    likelihoods, name = sequence(case, depth, n_samples), f"{case.name}, {n_samples} at {depth}×"
    done, ours = hapjax(case, likelihoods), scores(case, case / "hapjax.bcf")
    report(name, "hapjax", seconds=done.seconds, gigabytes=done.gigabytes, **ours)
    check(ours["r2 >5%"] > 0.5, "imputation of common alleles")
    if installed(options.glimpse, "GLIMPSE2"):
        done, theirs = (
            glimpse(options.glimpse, case, likelihoods),
            scores(case, case / "glimpse.bcf"),
        )
        report(name, "GLIMPSE2", seconds=done.seconds, gigabytes=done.gigabytes, **theirs)


def growth(case: Path, n_samples: int) -> None:
    """The same targets and sites, from an index of a tenth of the panel and from that of all."""
    names, tenth = cyvcf2.VCF(str(case / "panel.vcf.gz")).samples, case / "tenth.txt"
    tenth.write_text("\n".join(names[: len(names) // 10]))
    run(*HAPJAX, "index", case / "panel.hjx", "--samples", tenth, "-o", case / "tenth.hjx")
    likelihoods = sequence(case, 0.5, n_samples)
    for panel, size in (("tenth.hjx", len(names) // 10), ("panel.hjx", len(names))):
        done = hapjax(case, likelihoods, panel)
        figures = {"seconds": done.seconds, "gigabytes": done.gigabytes}
        report(f"{case.name}, {n_samples} at 0.5×", f"hapjax, panel of {size}", **figures)


def _copies(path: Path) -> dict[tuple[int, str, str], tuple[int, float]]:
    """The first sample's ALT alleles at each site where it has a call, and their dosage."""
    return {
        (x.POS, x.REF, x.ALT[0]): (sum(call), x.format("DS")[0, 0] if "DS" in x.FORMAT else 0)
        for x in cyvcf2.VCF(str(path))
        if x.ALT and min(call := x.genotypes[0][:2]) >= 0
    }


def real_reads(options: argparse.Namespace) -> None:
    """One sample's calls are often close ones, so each tool runs with several seeds."""
    case = Path(shutil.copytree(options.reads, options.data / "reads", dirs_exist_ok=True))
    for name in ("panel.bcf", "1x.vcf.gz"):
        run("bcftools", "index", "-f", case / name)
    truth, sites = _copies(case / "30x.bcf"), list(cyvcf2.VCF(str(case / "panel.bcf"), samples=[]))
    region = f"{sites[0].CHROM}:{sites[0].POS}-{sites[-1].POS}"
    ours = *HAPJAX, "impute", "--ref", "panel.bcf"
    theirs = options.glimpse, "--reference", "panel.bcf", "--input-region", region
    commands = {
        ("hapjax", "BAM"): (*ours, "--bam", "1x.bam"),
        ("hapjax", "PL"): (*ours, "--likelihoods", "--target", "1x.vcf.gz"),
    }
    if installed(options.glimpse, "GLIMPSE2"):
        commands["GLIMPSE2", "BAM"] = *theirs, "--output-region", region, "--bam-file", "1x.bam"
        commands["GLIMPSE2", "PL"] = *theirs, "--output-region", region, "--input-gl", "1x.vcf.gz"
    for ((tool, source), words), seed in itertools.product(commands.items(), range(SEEDS)):
        shared = "--map", "map.gmap", "--threads", 2, "--seed", seed, "--output", "out.bcf"
        seconds, found = run(*words, *shared, cwd=str(case)).seconds, _copies(case / "out.bcf")
        true, called, dosage = np.array([(truth[x][0], *found[x]) for x in found if x in truth]).T
        figures = {"wrong": (true != called).sum(), "r2": np.corrcoef(true, dosage)[0, 1] ** 2}
        report(f"real reads, {source}, seed {seed}", tool, seconds=seconds, **figures)


def main() -> None:
    options = arguments(
        __doc__,
        2,
        only="real or sim",
        glimpse="the path of GLIMPSE2_phase",
        case="one more folder, with panel.vcf.gz, truth.vcf.gz and map.plink on contig 20",
        depths="the depths to compare 32 targets at, with commas",
        reads="a folder of one sample's real reads",
    )
    depths = chosen(options, [0.5], DEPTHS)
    if options.depths is not None:
        depths = [float(depth) for depth in options.depths.split(",") if depth]
    for case in [*cases.available(options), *([Path(options.case)] if options.case else [])]:
        run(*HAPJAX, "index", case / "panel.vcf.gz", "-o", case / "panel.hjx")
        if case.name.startswith("sim"):
            growth(case, 32 if options.quick else MANY)
        if case.name != "sim":
            for depth in depths:
                compare(options, case, depth, 32)
        if case.name == "real" and not options.quick:
            compare(options, case, 0.5, MANY)
            stated = honesty(case, case / "hapjax.bcf", "R2")
            report("stated R2 less true, real at 0.5×", "hapjax", **stated)
    if options.reads:
        real_reads(options)


if __name__ == "__main__":
    main()
