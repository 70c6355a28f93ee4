"""Imputation beside Beagle and Minimac4: whole commands, two threads."""

from pathlib import Path

import cyvcf2
import numpy as np

from benchmarks import cases
from benchmarks.measure import HAPJAX, Run, accuracy, arguments, check, installed, report, run, warm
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


def voting(case: Path, files: tuple[object, ...]) -> None:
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


def measure(case: Path) -> None:
    panel, array, points, index = (
        case / x for x in ("panel.vcf.gz", "array.vcf.gz", "map.plink", "panel.hjx")
    )

    def show(tool: str, done: Run, name: str, stated: str | None = None) -> dict[str, float]:
        result = case / f"{name}.vcf.gz"
        r2 = {
            k: v
            for k, v in accuracy(case / "truth.vcf.gz", result, "--ref", index).items()
            if k.startswith("r2")
        }
        report(f"impute, {case.name}", tool, seconds=done.seconds, gigabytes=done.gigabytes, **r2)
        if stated:
            report(f"stated R2 less true, {case.name}", tool, **honesty(case, result, stated))
        return r2

    report(
        f"prepare, {case.name}", "hapjax", seconds=run(*HAPJAX, "index", panel, "-o", index).seconds
    )
    is_real, rest = case.name == "real", ("--map", points, "--threads", 2)
    files = "--ref", panel if is_real else index, "--target", array, *rest
    ours = show("hapjax", warm("impute", *files, "-o", case / "hapjax.vcf.gz"), "hapjax", "R2")
    check(ours["r2 >5%"] > 0.9, "imputation of common alleles")
    if has_beagle := installed("beagle", "Beagle"):
        beagle = "beagle", f"ref={panel}", f"map={points}", f"out={case / 'beagle'}", "nthreads=2"
        show("Beagle", run(*beagle, f"gt={array}"), "beagle", "DR2")
    if installed("minimac4", "Minimac4"):
        prepared, out = case / "panel.msav", case / "minimac.vcf.gz"
        done = run("minimac4", "--compress-reference", panel, "-o", prepared)
        report(f"prepare, {case.name}", "Minimac4", seconds=done.seconds)
        show(
            "Minimac4",
            run(
                "minimac4",
                prepared,
                array,
                "-m",
                points,
                "-t",
                2,
                "-f",
                "GT,DS",
                "-O",
                "vcf.gz",
                "-o",
                out,
            ),
            "minimac",
        )
    if is_real:
        voting(case, files)
        unphased = case / "array.unphased.vcf.gz"
        done = warm(
            "impute", "--ref", panel, "--target", unphased, *rest, "-o", case / "hapjax.vcf.gz"
        )
        show("hapjax, unphased", done, "hapjax")
        if has_beagle:
            show("Beagle, unphased", run(*beagle, f"gt={unphased}"), "beagle")


if __name__ == "__main__":
    for folder in cases.available(arguments(__doc__, 2, only="real or sim")):
        measure(folder)
