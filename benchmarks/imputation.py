"""Imputation beside Beagle and Minimac4: whole commands, each from its own prepared panel."""

import argparse
import json
import os
import shlex
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cyvcf2
import numpy as np

from benchmarks import cases
from benchmarks.measure import HAPJAX, Run, Word, accuracy, arguments, check, installed, report, run
from benchmarks.panels import calls
from hapjax import read_panel
from hapjax.metrics import MAF_BINS

PHASED, UNPHASED = "array.vcf.gz", "array.unphased.vcf.gz"
MEMORY, MOST_GIGABYTES = "8G", 1.2 * 8 * 2**30 / 1e9
JAVA_OPTIONS = "-XX:+UseParallelGC"
"""Beagle is faster with this collector than with Java's default."""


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
    records = cyvcf2.VCF(str(result))
    for record, copies, place, count in zip(records, truth, bins, minor, strict=True):
        if (record.INFO.get("IMP") or record.INFO.get("IMPUTED")) and count:
            dosage, name = record.format("DS")[:, 0], list(MAF_BINS)[place]
            true = copies[: len(dosage)]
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


def inputs(case: Path, target: str = PHASED) -> tuple[Word, ...]:
    return "--ref", case / "panel.hjx", "--target", case / target, "--map", case / "map.plink"


def hapjax(case: Path, cache: str, name: str, *options: Word, target: str = PHASED) -> Run:
    env = {**os.environ, "XDG_CACHE_HOME": cache}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    words = *inputs(case, target), *options, "-o", case / f"{name}.vcf.gz"
    return run(*HAPJAX, "impute", *words, env=env)


def beagle(case: Path, name: str, *options: str, target: str = PHASED) -> Run:
    files = {"ref": "panel.bref3", "gt": target, "map": "map.plink", "out": name}
    words = *(f"{key}={case / file}" for key, file in files.items()), "nthreads=2", *options
    return run("beagle", *words, env={**os.environ, "JAVA_TOOL_OPTIONS": JAVA_OPTIONS})


def minimac(case: Path) -> Run:
    files = case / "panel.msav", case / PHASED, "-m", case / "map.plink"
    output = "-f", "GT,DS", "-O", "vcf.gz", "-o", case / "minimac.vcf.gz"
    return run("minimac4", *files, "-t", 2, *output)


def prepare(case: Path) -> None:
    """Each tool's own form of the panel. A biobank has them already, and no VCF."""
    panel = case / "panel.vcf.gz"
    if not panel.exists():
        return
    redirected = f"bref3 {shlex.quote(str(panel))} > {shlex.quote(str(case / 'panel.bref3'))}"
    commands: dict[str, tuple[Word, ...]] = {
        "hapjax": (*HAPJAX, "index", panel, "-o", case / "panel.hjx")
    }
    if installed("bref3", "Beagle"):
        commands["Beagle"] = "sh", "-c", redirected
    if installed("minimac4", "Minimac4"):
        commands["Minimac4"] = "minimac4", "--compress-reference", panel, "-o", case / "panel.msav"
    for tool, command in commands.items():
        report(f"prepare, {case.name}", tool, seconds=run(*command).seconds)


def tuned_beagle(case: Path) -> Run:
    """With the Nₑ that hapjax learned."""
    return beagle(
        case, "beagle-ne", f"ne={json.loads((case / 'tuned.json').read_text())['ne']:.0f}"
    )


def contenders(case: Path, cache: str) -> dict[str, tuple[str | None, Callable[[], Run]]]:
    """Each one's run, in order, and the name of its result if that is to be scored."""
    ours, two = partial(hapjax, case, cache), ("--threads", 2)
    runs: dict[str, tuple[str | None, Callable[[], Run]]] = {
        "hapjax, first run": (
            None,
            partial(ours, "hapjax", *two, "--save-params", case / "tuned.json"),
        ),
        "hapjax": ("hapjax", partial(ours, "hapjax", *two)),
        "hapjax, tuning anew": (None, partial(ours, "other", *two, "--seed", 1)),
        "hapjax, one thread": (None, partial(ours, "other", "--threads", 1)),
    }
    if (case / "panel.bref3").exists():
        runs["Beagle"] = "beagle", partial(beagle, case, "beagle")
        runs["Beagle, tuned Ne"] = "beagle-ne", partial(tuned_beagle, case)
    if (case / "panel.msav").exists():
        runs["Minimac4"] = "minimac", partial(minimac, case)
    return runs


def show(case: Path, tool: str, done: Run, name: str | None) -> None:
    """Report a run, with the accuracy of its NAME.vcf.gz."""
    r2 = {}
    if name is not None:
        files = case / "truth.vcf.gz", case / f"{name}.vcf.gz", "--ref", case / "panel.hjx"
        r2 = {key: value for key, value in accuracy(*files).items() if key.startswith("r2")}
        check(r2["r2 >5%"] > 0.7, f"{tool}'s imputation of common alleles")
    report(f"impute, {case.name}", tool, seconds=done.seconds, gigabytes=done.gigabytes, **r2)


def race(case: Path, rounds: int) -> None:
    """The tools take turns, so that a slow spell of the machine falls on all. The best counts."""
    best: dict[str, Run] = {}
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            runs = contenders(case, cache)
            for tool, (_, start) in runs.items():
                done = start()
                best[tool] = min(done, best.get(tool, done))
    for tool, (name, _) in runs.items():
        show(case, tool, best[tool], name)


def unphased(case: Path) -> None:
    with tempfile.TemporaryDirectory() as cache:
        for tool, name in (("hapjax, unphased, first run", None), ("hapjax, unphased", "other")):
            show(case, tool, hapjax(case, cache, "other", "--threads", 2, target=UNPHASED), name)
    if (case / "panel.bref3").exists():
        show(case, "Beagle, unphased", beagle(case, "other", target=UNPHASED), "other")


def measure(case: Path, rounds: int) -> None:
    prepare(case)
    race(case, rounds)
    for tool, name, key in (("hapjax", "hapjax", "R2"), ("Beagle", "beagle", "DR2")):
        if (result := case / f"{name}.vcf.gz").exists():
            report(f"stated R2 less true, {case.name}", tool, **honesty(case, result, key))
    if case.name == "real":
        voting(case, (*inputs(case), "--threads", 2))
    if not case.name.startswith("sim"):
        unphased(case)


def biobanks(options: argparse.Namespace, rounds: int) -> None:
    """Panels of three sizes, with the same sites and targets. The largest is kept for later."""
    *sizes, largest = (2000, 10_000, 20_000) if options.quick else (20_000, 200_000, 1_000_000)
    for size in sizes:
        race(cases.biobank(options, size, bref3=installed("bref3", "Beagle")), rounds)
    case = cases.biobank(options, largest)
    with tempfile.TemporaryDirectory() as cache:
        words = "--threads", 2, "--memory", MEMORY, "--keep", Path(cache, "kept")
        for tool, name in (("hapjax, first run", None), ("hapjax, with --keep", "hapjax")):
            done = hapjax(case, cache, "hapjax", *words)
            check(done.gigabytes < MOST_GIGABYTES, f"impute does not keep to --memory {MEMORY}")
            show(case, tool, done, name)


def main() -> None:
    options = arguments(
        __doc__,
        2,
        only="any of real, sim, par1 and biobank, with commas",
        par1="a folder like the other cases', from the X chromosome's first pseudoautosomal region",
        rounds="how often each tool runs; 3 by default",
    )
    names = (options.only or "real,sim,par1,biobank").split(",")
    rounds = int(options.rounds or (1 if options.quick else 3))
    given = [Path(options.par1)] if options.par1 and "par1" in names else []
    for case in [*cases.available(options), *given]:
        measure(case, rounds)
    if "biobank" in names:
        biobanks(options, rounds)


if __name__ == "__main__":
    main()
