"""Each command at ten times the sites, the panel and the targets, one at a time."""

from pathlib import Path

import numpy as np

from benchmarks import cases
from benchmarks.measure import HAPJAX, Word, arguments, report, run, warm
from hapjax import simulate
from hapjax.io.maps import GeneticMap

GROWTH = {"base": (1, 1, 1), "sites": (10, 1, 1), "panel": (1, 10, 1), "targets": (1, 1, 10)}


def write_fragments(path: Path, haplotypes: np.ndarray, length: int = 60, depth: int = 10) -> None:
    """Reads of one sample's (sites, 2) haplotypes."""
    with path.open("w") as file:
        for number, start in enumerate(range(0, len(haplotypes) - length, length // depth)):
            alleles = "".join(map(str, haplotypes[start : start + length, number % 2]))
            print(1, f"read{number}", start + 1, alleles, file=file)


def simulated(data: Path, n_sites: int, n_panel: int, n_targets: int) -> Path:
    """A case with a fifteenth of its sites typed, and reads of its first target."""
    case = data / f"scale-{n_sites}-{n_panel}-{n_targets}"
    if not (case / "map.plink").exists():
        positions, alleles = simulate.population(2 * (n_panel + n_targets), n_sites)
        targets, panel = np.split(alleles.reshape(n_sites, -1, 2), [n_targets], axis=1)
        common = np.flatnonzero(np.abs(alleles.mean(axis=1) - 0.5) < 0.45)
        typed = np.sort(np.random.default_rng(0).permutation(common)[: n_sites // 15])
        ends = positions[[0, -1]]
        cases.write(case, positions, panel, targets, typed, GeneticMap(ends, ends / 1e6))
        write_fragments(case / "fragments", targets[:, 0])
    return case


def commands(case: Path) -> dict[str, tuple[Word, ...]]:
    """Each command's arguments, in an order in which it finds what it needs."""
    index, out = case / "panel.hjx", case / "out.vcf.gz"
    files = "--ref", index, "--target", case / "array.vcf.gz"
    one_sample = "--target", case / "truth.unphased.vcf.gz", "--samples", "T0"
    return {
        "index": (case / "panel.vcf.gz", "-o", index),
        **dict.fromkeys(("score", "paint", "surface", "thread"), (*files, "-o", case / "out")),
        "fit": (*files, "--steps", 5, "-o", case / "out"),
        "impute": (*files, "-o", out),
        "compare": ("--truth", case / "truth.vcf.gz", out),
        "phase": ("--ref", index, "--target", case / "array.unphased.vcf.gz", "-o", out),
        "phase-reads": (*one_sample, "--fragments", case / "fragments", "-o", out),
    }


def main() -> None:
    options = arguments(__doc__, 2, commands="only these, with commas")
    base = np.array([2000, 50, 10] if options.quick else [25_000, 300, 200])
    for name, factors in GROWTH.items():
        case = simulated(options.data, *(base * factors).tolist())
        for command, words in commands(case).items():
            if command == "phase-reads" and name == "panel":
                continue
            if options.commands is None or command in ("index", *options.commands.split(",")):
                compiles = command not in ("index", "compare")
                done = warm(command, *words) if compiles else run(*HAPJAX, command, *words)
                report(f"scale, {command}", name, seconds=done.seconds, gigabytes=done.gigabytes)


if __name__ == "__main__":
    main()
