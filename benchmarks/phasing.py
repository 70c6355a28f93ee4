"""Statistical phasing beside Beagle and SHAPEIT4: whole commands, two threads."""

import argparse
from pathlib import Path

import numpy as np

import hapjax as hj
from benchmarks import cases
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
from benchmarks.panels import common
from hapjax.metrics import phase_errors


def measure(case: Path, target: str, with_panel: bool) -> None:
    panel, points, out = case / "panel.vcf.gz", case / "map.plink", case / "phased.vcf.gz"
    calls, name = (
        case / f"{target}.unphased.vcf.gz",
        f"phase {target}, {case.name}, {'panel' if with_panel else 'no panel'}",
    )

    def show(tool: str, done: Run) -> dict[str, float]:
        found = accuracy(case / f"{target}.vcf.gz", out)
        report(
            name,
            tool,
            seconds=done.seconds,
            gigabytes=done.gigabytes,
            **{"switch_%": 100 * found["switch_error"]},
        )
        return found

    ours = (
        *HAPJAX,
        "phase",
        "--target",
        calls,
        "--map",
        points,
        "--threads",
        2,
        "-o",
        out,
        *["--ref", panel] * with_panel,
    )
    if case.name == "real" and target == "array":
        run(*ours)
    check(show("hapjax", run(*ours))["concordance"] == 1, "genotypes after phasing")
    if installed("beagle", "Beagle"):
        words = (
            f"gt={calls}",
            f"map={points}",
            f"out={case / 'phased'}",
            "nthreads=2",
            "impute=false",
        )
        show("Beagle", run("beagle", *words, *[f"ref={panel}"] * with_panel))
    if case.name == "real" and target == "array" and installed("shapeit4", "SHAPEIT4"):
        rows = (line.split() for line in points.read_text().splitlines())
        (case / "map.shapeit").write_text(
            "pos chr cM\n" + "".join(f"{bp} {c} {cm}\n" for c, _, cm, bp in rows)
        )
        words = "-I", calls, "-M", case / "map.shapeit", "-R", 20, "-O", out, "-T", 2
        show("SHAPEIT4", run("shapeit4", *words, *["-H", panel] * with_panel))


def small_cohort(options: argparse.Namespace) -> None:
    """100 samples at 100 sites, on which the VMM authors' program was run."""
    panel = common(options.real)[0].subset(sites=slice(100), haplotypes=slice(200))
    truth = panel.to_array().reshape(100, 100, 2).transpose(1, 0, 2)
    genotypes, (who, site) = np.sort(truth), np.nonzero(truth[..., 0] != truth[..., 1])

    def error(found: np.ndarray) -> dict[str, float]:
        errors = phase_errors(who, np.asarray(found)[who, site, 0] == truth[who, site, 0])
        return {"switch_%": 100 * errors.switch_errors / errors.pairs}

    fitted = timed(lambda: hj.vmm.fit(genotypes))
    each = fitted.seconds / len(fitted.result.history)
    report(
        "phase 100 x 100",
        "vmm",
        s_an_iteration=each,
        **error(hj.vmm.phase(fitted.result.model, genotypes)),
    )
    params = hj.ls.Params.from_map(panel.positions / 1e6, 200, mismatch=1e-3)
    report("phase 100 x 100", "ls", **error(hj.ls.diploid.phase(None, genotypes, params)))


if __name__ == "__main__":
    settings = arguments(__doc__, 2, only="real or sim")
    for folder in cases.available(settings):
        if folder.name == "real":
            small_cohort(settings)
            measure(folder, "array", False)
        measure(folder, "array", True)
        if folder.name == "real" and not (settings.quick or settings.only):
            measure(folder, "truth", True)
