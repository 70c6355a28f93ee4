"""Imputation beside Beagle and Minimac4: whole commands, two threads."""

from pathlib import Path

import cyvcf2
import numpy as np

from benchmarks import cases
from benchmarks.measure import (
    HAPJAX,
    Run,
    Word,
    accuracy,
    arguments,
    check,
    installed,
    report,
    run,
    warm,
)
from benchmarks.panels import calls
from hapjax import read_panel
from hapjax.metrics import MAF_BINS


def honesty(case: Path, result: Path, key: str) -> dict[str, float]:
    """By MAF bin, the mean stated R2 less the mean true r² of imputed sites.

    A site at which no target has the minor allele has no true r². It is left out, or, for the
    figure marked "all", counted as 0.
    """
    panel, truth = read_panel(case / "panel.hjx"), calls(case / "truth.vcf.gz").sum(axis=2)
    minor = panel.allele_counts.min(axis=1)
    bins = np.searchsorted(list(MAF_BINS.values()), minor / panel.n_haplotypes)
    gaps: dict[str, list[float]] = {}
    cyvcf2.cyvcf2.set_htslib_log_level(0)
    for record, true, place, count in zip(cyvcf2.VCF(str(result)), truth, bins, minor, strict=True):
        if (record.INFO.get("IMP") or record.INFO.get("IMPUTED")) and count:
            dosage, name = record.format("DS")[:, 0], list(MAF_BINS)[place]
            r2 = np.corrcoef(dosage, true)[0, 1] ** 2 if np.ptp(dosage) and np.ptp(true) else 0
            for label in (f"{name} all", name)[: 1 + bool(np.ptp(true))]:
                gaps.setdefault(label, []).append(record.INFO[key] - r2)
    return {name: float(np.mean(gaps[name])) for name in sorted(gaps)}


def voting(case: Path, files: tuple[Word, ...]) -> None:
    """The share of untyped alleles that each way of voting calls, and all tools' accuracy there."""
    truth = calls(case / "truth.vcf.gz")
    untyped = ~np.isin(
        *(read_panel(case / f"{name}.vcf.gz").positions for name in ("truth", "array"))
    )
    others = {
        name: calls(case / f"{name}.vcf.gz")
        for name in ("hapjax", "beagle")
        if (case / f"{name}.vcf.gz").exists()
    }
    for way in ("", "--solutions all", "--min-support 5", "--smooth", "--solutions all --smooth"):
        run(
            *HAPJAX, "impute", *files, "--method", "mpsc", *way.split(), "-o", case / "votes.vcf.gz"
        )
        votes = calls(case / "votes.vcf.gz")
        called = (votes >= 0) & untyped[:, None, None]
        right = {
            f"{name}_right_%": 100 * (x == truth)[called].mean()
            for name, x in {"votes": votes, **others}.items()
        }
        report(
            f"voting, {case.name}",
            way or "length-maximal",
            **{"called_%": 100 * called[untyped].mean()},
            **right,
        )


def show(
    case: Path, tool: str, done: Run, name: str, stated: str | None = None
) -> dict[str, float]:
    """Report a run that wrote NAME.vcf.gz, and how true the R2 in its INFO field `stated` is."""
    result = case / f"{name}.vcf.gz"
    found = accuracy(case / "truth.vcf.gz", result, "--ref", case / "panel.hjx")
    r2 = {metric: value for metric, value in found.items() if metric.startswith("r2")}
    report(f"impute, {case.name}", tool, seconds=done.seconds, gigabytes=done.gigabytes, **r2)
    if stated:
        report(f"stated R2 less true, {case.name}", tool, **honesty(case, result, stated))
    return r2


def inputs(case: Path, target: str) -> tuple[Word, ...]:
    panel = case / ("panel.vcf.gz" if case.name == "real" else "panel.hjx")
    return "--ref", panel, "--target", case / target, "--map", case / "map.plink", "--threads", 2


def hapjax(case: Path, target: str) -> Run:
    return warm("impute", *inputs(case, target), "-o", case / "hapjax.vcf.gz")


def beagle(case: Path, target: str) -> Run:
    files = {"ref": "panel.vcf.gz", "gt": target, "map": "map.plink", "out": "beagle"}
    return run("beagle", *(f"{key}={case / name}" for key, name in files.items()), "nthreads=2")


def minimac(case: Path, target: str) -> Run:
    prepared = case / "panel.msav"
    done = run("minimac4", "--compress-reference", case / "panel.vcf.gz", "-o", prepared)
    report(f"prepare, {case.name}", "Minimac4", seconds=done.seconds)
    output = "-f", "GT,DS", "-O", "vcf.gz", "-o", case / "minimac.vcf.gz"
    return run("minimac4", prepared, case / target, "-m", case / "map.plink", "-t", 2, *output)


def measure(case: Path) -> None:
    phased, unphased = "array.vcf.gz", "array.unphased.vcf.gz"
    indexing = run(*HAPJAX, "index", case / "panel.vcf.gz", "-o", case / "panel.hjx")
    report(f"prepare, {case.name}", "hapjax", seconds=indexing.seconds)
    ours = show(case, "hapjax", hapjax(case, phased), "hapjax", "R2")
    check(ours["r2 >5%"] > 0.9, "imputation of common alleles")
    if has_beagle := installed("beagle", "Beagle"):
        show(case, "Beagle", beagle(case, phased), "beagle", "DR2")
    if installed("minimac4", "Minimac4"):
        show(case, "Minimac4", minimac(case, phased), "minimac")
    if case.name == "real":
        voting(case, inputs(case, phased))
        show(case, "hapjax, unphased", hapjax(case, unphased), "hapjax")
        if has_beagle:
            show(case, "Beagle, unphased", beagle(case, unphased), "beagle")


if __name__ == "__main__":
    for folder in cases.available(arguments(__doc__, 2, only="real or sim")):
        measure(folder)
