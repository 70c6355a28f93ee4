"""Statistical phasing beside Beagle and SHAPEIT4: whole commands, two threads."""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np

import hapjax as hj
from benchmarks import cases
from benchmarks.imputation import JAVA_OPTIONS, prepare
from benchmarks.measure import (
    HAPJAX,
    Run,
    accuracy,
    arguments,
    check,
    installed,
    report,
    run,
    timed,
)
from benchmarks.panels import calls, common
from hapjax.metrics import phase_errors
from hapjax.phasing.sweeps import default_params

JAVA = os.environ | {"JAVA_TOOL_OPTIONS": JAVA_OPTIONS}


def hapjax(case: Path, target: Path, with_panel: bool, cache: str) -> Run:
    panel = ["--ref", case / "panel.hjx"] if with_panel else []
    files = "--target", target, "--map", case / "map.plink", "-o", case / "phased.vcf.gz"
    env = os.environ | {"XDG_CACHE_HOME": cache}
    return run(*HAPJAX, "phase", *panel, *files, "--threads", 2, env=env)


def beagle(case: Path, target: Path, with_panel: bool) -> Run:
    panel = [f"ref={case / 'panel.bref3'}"] if with_panel else []
    files = f"gt={target}", f"map={case / 'map.plink'}", f"out={case / 'phased'}"
    return run("beagle", *panel, *files, "nthreads=2", "impute=false", env=JAVA)


def shapeit(case: Path, target: Path, with_panel: bool) -> Run:
    rows = (line.split() for line in (case / "map.plink").read_text().splitlines())
    points = "".join(f"{position} {contig} {cm}\n" for contig, _, cm, position in rows)
    (case / "map.shapeit").write_text("pos chr cM\n" + points)
    panel = ["-H", case / "panel.vcf.gz"] if with_panel else []
    density = ["--sequencing"] if target.name.startswith("truth") else []
    files = "-I", target, "-M", case / "map.shapeit", "-O", case / "phased.vcf.gz"
    return run("shapeit4", *panel, *files, *density, "-R", 20, "-T", 2)


def measure(case: Path, target: str, with_panel: bool) -> None:
    job = case, case / f"{target}.unphased.vcf.gz", with_panel
    name = f"phase {target}, {case.name}, {'panel' if with_panel else 'no panel'}"

    def show(tool: str, done: Run) -> dict[str, float]:
        found = accuracy(case / f"{target}.vcf.gz", case / "phased.vcf.gz")
        errors = {"switch_%": 100 * found["switch_error"]}
        report(name, tool, seconds=done.seconds, gigabytes=done.gigabytes, **errors)
        return found

    with tempfile.TemporaryDirectory() as cache:
        for tool in ("hapjax, first run", "hapjax"):
            check(show(tool, hapjax(*job, cache))["concordance"] == 1, "genotypes after phasing")
    if installed("beagle", "Beagle"):
        show("Beagle", beagle(*job))
    if case.name == "real" and installed("shapeit4", "SHAPEIT4"):
        show("SHAPEIT4", shapeit(*job))


def switch_error(found: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    who, site = np.nonzero(truth[..., 0] != truth[..., 1])
    errors = phase_errors(who, np.asarray(found)[who, site, 0] == truth[who, site, 0])
    return {"switch_%": 100 * errors.switch_errors / errors.pairs}


def small_cohort(options: argparse.Namespace) -> None:
    """100 samples at 100 sites, on which the VMM authors' program was run."""
    panel = common(options.real)[0].subset(sites=slice(100), haplotypes=slice(200))
    truth = panel.to_array().reshape(100, 100, 2).transpose(1, 0, 2)
    genotypes = np.sort(truth)
    fitted = timed(lambda: hj.vmm.fit(genotypes), 5)
    each = fitted.seconds / len(fitted.result.history)
    report(
        "phase 100 x 100",
        "vmm",
        s_an_iteration=each,
        **switch_error(hj.vmm.phase(fitted.result.model, genotypes), truth),
    )
    found = hj.ls.diploid.phase(None, genotypes, default_params(panel.positions / 1e6, 200))
    report("phase 100 x 100", "ls", **switch_error(found, truth))


def calibration(case: Path) -> None:
    """The switch errors that PQ predicts, beside those that were made, in bands of PQ."""
    panel, targets = (hj.read_panel(case / f"{name}.vcf.gz") for name in ("panel", "array"))
    truth = calls(case / "array.vcf.gz").swapaxes(0, 1)
    typed = panel.subset(sites=np.searchsorted(panel.positions, targets.positions))
    found, confidence = hj.ls.diploid.phase(typed, np.sort(truth), return_confidence=True)
    who, site = np.nonzero(truth[..., 0] != truth[..., 1])
    is_right, is_pair = np.asarray(found == truth)[who, site, 0], who[1:] == who[:-1]
    is_error = (is_right[1:] != is_right[:-1])[is_pair]
    stated = 1 - np.asarray(confidence)[who, site][1:][is_pair]
    band = np.digitize(stated, [10**-3, 10**-1.5])
    for number, name in enumerate(("over 30", "15 to 30", "under 15")):
        predicted, made = (x[band == number].sum() for x in (stated, is_error))
        report(f"phase {case.name}, PQ {name}", "hapjax", predicted=predicted, made=made)


def with_reads(case: Path, depth: int = 4, length: int = 15_000, error: float = 0.03) -> None:
    """Simulated reads of 16 real samples. Reads alone leave the joins between blocks to chance."""
    rng, panel = np.random.default_rng(1), hj.read_panel(case / "panel.vcf.gz")
    truth = calls(case / "truth.vcf.gz")[:, :16].swapaxes(0, 1)
    from_reads, sets = np.sort(truth), np.zeros(truth.shape[:2], int)
    for pair, found, labels in zip(truth, from_reads, sets, strict=True):
        sites = np.flatnonzero(pair[:, 0] != pair[:, 1])
        where = panel.positions[sites]
        starts = rng.integers(where[0] - length, where[-1], (depth * np.ptp(where) // length, 1))
        alleles = pair[sites].T[rng.integers(2, size=len(starts))]
        alleles ^= rng.random(alleles.shape) < error
        alleles[(where < starts) | (where >= starts + length)] = hj.MISSING
        reads = hj.probhap.phase(hj.Fragments.from_matrix(alleles, error))
        reads = hj.probhap.prune(reads, min_confidence=0.99, min_link=0.99)
        labels[sites], turned = reads.block + 1, sites[reads.haplotype == 1]
        found[turned] = found[turned, ::-1]
    phases = {
        "reads": from_reads,
        "panel": hj.ls.diploid.phase(panel, np.sort(truth)),
        "reads and panel": hj.ls.diploid.phase(panel, from_reads, phase_sets=sets),
    }
    for name, found in phases.items():
        report("phase 16 sequenced samples", name, **switch_error(found, truth))


if __name__ == "__main__":
    settings = arguments(__doc__, 2, only="real, sim or sequence, with commas")
    for folder in cases.available(settings):
        prepare(folder)
        if folder.name == "real":
            small_cohort(settings)
            with_reads(folder)
            calibration(folder)
            measure(folder, "array", False)
        measure(folder, "array", True)
    wanted = settings.only or ("" if settings.quick else "sequence")
    if settings.real and "sequence" in wanted:
        prepare(cases.real(settings))
        measure(cases.real(settings), "truth", True)
