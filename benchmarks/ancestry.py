"""Local ancestry beside FLARE: whole commands, two threads.

`--populations` is a folder with the 1000 Genomes' `haplotypes.bcf`, `populations.tsv` and
`map.plink`. `--admixed` is one with `panel.vcf.gz`, `groups.tsv`, `targets.vcf.gz` and `map.plink`.
"""

import argparse
import gzip
import os
import re
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import admixture
from benchmarks.measure import HAPJAX, Run, Word, arguments, check, installed, report, run


def hapjax(case: Path, out: Path, *options: Word) -> Run:
    """Kernels are kept in `out`, so the first run into a folder compiles them."""
    panel = "--ref", case / "panel.vcf.gz", "--groups", case / "groups.tsv"
    files = "--target", case / "targets.vcf.gz", "--map", case / "map.plink"
    outputs = "-o", out / "hapjax.vcf.gz", "--summary", out / "hapjax.tsv"
    env = os.environ | {"XDG_CACHE_HOME": str(out)}
    return run(*HAPJAX, "ancestry", *panel, *files, *outputs, "--threads", 2, *options, env=env)


def flare(jar: str, case: Path, out: Path) -> Run:
    panel = f"ref={case / 'panel.vcf.gz'}", f"ref-panel={case / 'groups.tsv'}"
    files = f"gt={case / 'targets.vcf.gz'}", f"map={case / 'map.plink'}", f"out={out / 'flare'}"
    density = f"array={'sequence' not in case.name}".lower()
    return run("java", "-jar", jar, *panel, *files, density, "nthreads=2")


def errors(case: Path, result: Path) -> dict[str, float]:
    """The share of wrong sites, where an absent site takes the next one's call; and calibration."""
    text, truth = gzip.decompress(result.read_bytes()).decode(), np.load(case / "truth.npz")
    names = re.findall(r"(\w+)=\d+", re.findall("##ANCESTRY=<(.*)>", text)[0])
    rows = [line.split("\t", 9) for line in text.splitlines() if not line.startswith("#")]
    numbers = (row[9].translate(str.maketrans("|:,", "   ")).split() for row in rows)
    cells = np.array([np.array(x, np.float32) for x in numbers])
    nearest = np.searchsorted([int(row[1]) for row in rows], truth["positions"])
    shape = n_sites, n_haplotypes = truth["ancestry"].shape
    cells = cells[nearest.clip(max=len(rows) - 1)].reshape(n_sites, n_haplotypes // 2, -1)
    group = np.array([admixture.GROUPS.index(name) for name in names])
    is_right = group[cells[..., 2:4].astype(int)].reshape(shape) == truth["ancestry"]
    found = {"wrong_%": 100 * (1 - is_right.mean())}
    if cells.shape[2] > 4:
        stated = cells[..., 4:].reshape(*shape, -1).max(axis=2)
        found["right_%_at_0.9"] = 100 * is_right[abs(stated - 0.9) < 0.051].mean()
    return found


def proportions(text: str) -> np.ndarray:
    """(samples, groups), with the groups in the order of their names."""
    names, *rows = (line.split()[1:] for line in text.splitlines())
    return np.array(rows, float)[:, np.argsort(names)]


def measure(case: Path, out: Path, jar: str | None) -> None:
    name, has_truth = f"ancestry, {case.name}", (case / "truth.npz").exists()
    first, warm = hapjax(case, out), hapjax(case, out)
    found = {}
    if has_truth:
        hapjax(case, out, "--probabilities")
        found = errors(case, out / "hapjax.vcf.gz")
        check(found["wrong_%"] < 15, "local ancestry")
    times = {"seconds": warm.seconds, "first_run": first.seconds}
    report(name, "hapjax", **times, gigabytes=warm.gigabytes, **found)
    if not installed(jar and "java", "FLARE"):
        return
    done = flare(str(jar), case, out)
    if has_truth:
        found = errors(case, out / "flare.anc.vcf.gz")
    else:
        ours = proportions((out / "hapjax.tsv").read_text())
        theirs = proportions(gzip.decompress((out / "flare.global.anc.gz").read_bytes()).decode())
        found = {"greatest_difference": abs(ours - theirs).max()}
    report(name, "FLARE", seconds=done.seconds, gigabytes=done.gigabytes, **found)


def folders(options: argparse.Namespace) -> list[Path]:
    only = options.only.split(",") if options.only else None
    usual = ["sim-12"] if options.quick else admixture.CASES
    names = [x for x in only or usual if x in admixture.CASES]
    found = [admixture.case(options, x) for x in names if options.populations or "sim" in x]
    return found + ([Path(options.admixed)] if options.admixed else [])


if __name__ == "__main__":
    settings = arguments(
        __doc__,
        2,
        only=f"some of {', '.join(admixture.CASES)}, with commas",
        flare="FLARE's jar file",
        populations="a folder of real haplotypes to make mosaics of",
        admixed="a folder of real admixed samples",
    )
    for folder in folders(settings):
        with tempfile.TemporaryDirectory() as scratch:
            measure(folder, Path(scratch), settings.flare)
