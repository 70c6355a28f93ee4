"""Commands on more sites and targets, a million haplotypes and two processes; and editing."""

import argparse
import contextlib
import gzip
import itertools
import shlex
import socket
from collections.abc import Callable
from pathlib import Path

import numpy as np

import hapjax as hj
from benchmarks import biobank, cases
from benchmarks.measure import HAPJAX, Run, Word, arguments, check, report, run, timed, warm
from hapjax import simulate
from hapjax.io.archives import Archive
from hapjax.io.index import Index
from hapjax.io.index_writer import IndexWriter
from hapjax.io.maps import UNIFORM, GeneticMap
from hapjax.io.writer import write_haplotypes

GROWTH = {"base": (1, 1, 1), "sites": (10, 1, 1), "panel": (1, 10, 1), "targets": (1, 1, 10)}
TABLES = "score", "paint", "surface", "thread"
MEMORY, MOST_GIGABYTES = "8G", 1.2 * 8 * 2**30 / 1e9
N_CONTIGS = 12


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


def commands(case: Path, array: str = "array.vcf.gz") -> dict[str, tuple[Word, ...]]:
    """Each command's arguments, in an order in which it finds what it needs."""
    index, out = case / "panel.hjx", case / "out.vcf.gz"
    files = "--ref", index, "--target", case / array
    one_sample = "--target", case / "truth.unphased.vcf.gz", "--samples", "T0"
    return {
        "index": (case / "panel.vcf.gz", "-o", index),
        **dict.fromkeys(TABLES, (*files, "-o", case / "out")),
        "fit": (*files, "--steps", 5, "-o", case / "out"),
        "impute": (*files, "-o", out),
        "compare": ("--truth", case / "truth.vcf.gz", out),
        "phase": ("--ref", index, "--target", case / "array.unphased.vcf.gz", "-o", out),
        "phase-reads": (*one_sample, "--fragments", case / "fragments", "-o", out),
    }


def wanted(options: argparse.Namespace, names: tuple[str, ...]) -> list[str]:
    return [x for x in names if options.commands is None or x in options.commands.split(",")]


def note(case: str, tool: str, done: Run) -> None:
    report(case, tool, seconds=done.seconds, cpu_seconds=done.cpu_seconds, gigabytes=done.gigabytes)


def base_sizes(options: argparse.Namespace) -> np.ndarray:
    return np.array([2000, 50, 10] if options.quick else [25_000, 300, 200])


def growth(options: argparse.Namespace) -> None:
    """Ten times the sites, the panel and the targets, one at a time."""
    for name, factors in GROWTH.items():
        case = simulated(options.data, *(base_sizes(options) * factors).tolist())
        words = commands(case)
        for command in dict.fromkeys(["index", *wanted(options, tuple(words))]):
            if command in ("index", "compare"):
                note(f"scale, {command}", name, run(*HAPJAX, command, *words[command]))
            elif (command, name) != ("phase-reads", "panel"):
                note(f"scale, {command}", name, warm(command, *words[command]))


def crowd_case(options: argparse.Namespace) -> Path:
    """The case of ten times the targets, with those ten times over as `crowd.vcf.gz`."""
    case = simulated(options.data, *(base_sizes(options) * GROWTH["targets"]).tolist())
    if not (case / "crowd.vcf.gz").exists():
        run(*HAPJAX, "index", *commands(case)["index"])
        array = hj.read_panel(case / "array.vcf.gz")
        calls = np.tile(array.to_array().reshape(array.n_sites, -1, 2), (1, 10, 1))
        write_haplotypes(case / "crowd.vcf.gz", "20", array.positions, calls, "T")
    return case


def crowd(options: argparse.Namespace) -> None:
    case = crowd_case(options)
    words = commands(case, "crowd.vcf.gz")
    words["phase"] = *words["impute"], "--rephase"
    for command in wanted(options, (*TABLES, "impute", "phase")):
        if command in TABLES:
            run(*HAPJAX, command, *commands(case)[command])
        done = run(*HAPJAX, command, *words[command])
        note(f"scale, {command}", "100 times the targets", done)


def _short_panel(options: argparse.Namespace, size: int, n_added: int, kilobases: int) -> Path:
    """A folder with the VCF text of a biobank's panel, and of more haplotypes at its sites."""
    folder, ends = options.data / f"biobank-text-{size}", np.array([1, 1000 * kilobases])
    if not (folder / "added.vcf.gz").exists():
        folder.mkdir(exist_ok=True)
        population = biobank.Biobank(size + n_added, GeneticMap(ends, UNIFORM.at(ends)))
        biobank.write_vcf(folder / "panel.vcf.gz", population.rows(0, size // 2))
        added = np.concatenate(list(population.calls(size // 2, (size + n_added) // 2)))
        write_haplotypes(folder / "added.vcf.gz", biobank.CONTIG, population.positions, added, "T")
    return folder


def million(options: argparse.Namespace) -> None:
    """`index` reads a tenth of the region, whose text is 5 GB. `imputation` measures `impute`."""
    size = 20_000 if options.quick else 1_000_000
    for command in wanted(options, ("index", "score", "thread", "phase")):
        if command == "index":
            case = _short_panel(options, size, 2, 200)
        else:
            case = cases.biobank(options, size)
        has_map = ("--map", case / "map.plink") * (command in ("score", "phase"))
        done = run(*HAPJAX, command, *commands(case)[command], *has_map, "--memory", MEMORY)
        check(done.gigabytes < MOST_GIGABYTES, f"{command} does not keep to --memory {MEMORY}")
        note(f"scale, {size:,} haplotypes", command, done)


def _on_contigs(source: Path, path: Path, n_samples: int) -> None:
    lines = gzip.decompress(source.read_bytes()).decode().splitlines()
    rows = [line.split("\t")[: 9 + n_samples] for line in lines if not line.startswith("##")]
    records = ([str(x + 1), *row[1:]] for x in range(N_CONTIGS) for row in rows[1:])
    text = "".join("\t".join(row) + "\n" for row in itertools.chain(rows[:1], records))
    path.write_text(f"{lines[0]}\n{text}")


def genome_case(options: argparse.Namespace) -> Path:
    """A biobank's region on each of several contigs. Phasing is slower, so it has fewer targets."""
    region = cases.biobank(options, 2000 if options.quick else 20_000)
    case = region / "genome"
    if not (case / "panel.hjx").exists():
        case.mkdir(exist_ok=True)
        _on_contigs(region / "array.vcf.gz", case / "impute.vcf", 1000)
        _on_contigs(region / "array.unphased.vcf.gz", case / "phase.vcf", 128)
        (contig,) = Index([Archive(region / "panel.hjx", "the panel")]).contigs
        with contextlib.closing(IndexWriter(case / "panel.hjx")) as writer:
            for number in range(1, N_CONTIGS + 1):
                writer.copy(contig._replace(name=str(number)))
            writer.finish()
    return case


def together(count: int, *words: Word) -> Run:
    """One job of some one-thread processes, on this machine's loopback."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    line = shlex.join(map(str, (*HAPJAX, *words, "--threads", 1)))
    if count > 1:
        line += f" --coordinator {address} --processes {count} --process-id"
        line = " & ".join(f"{line} {number}" for number in reversed(range(count))) + " && wait"
    return run("sh", "-c", line)


def hosts(options: argparse.Namespace) -> None:
    case = genome_case(options)
    for command in wanted(options, ("impute", "phase")):
        words = command, "--ref", case / "panel.hjx", "--target", case / f"{command}.vcf", "-o"
        together(1, *words, case / "out.vcf.gz", "--region", "1")
        # A shared machine's speed drifts, so the runs alternate.
        for _ in range(int(options.pairs or 3)):
            one, two = (together(n, *words, case / f"{n}.vcf.gz") for n in (1, 2))
            is_same = (case / "1.vcf.gz").read_bytes() == (case / "2.vcf.gz").read_bytes()
            check(is_same, f"two processes change the output of {command}")
            note(f"scale, processes of {command}", "one", one)
            note(f"scale, processes of {command}", "two", two)


def editing(options: argparse.Namespace) -> None:
    """100 haplotypes added or removed: in a file, and in memory beside building from an array."""
    size = 5000 if options.quick else 50_000
    case, name = _short_panel(options, size, 100, 2000), f"scale, editing {size:,} haplotypes"
    index, edited = case / "panel.hjx", ("-o", case / "edited.hjx")
    note(name, "index", run(*HAPJAX, "index", *commands(case)["index"]))
    note(name, "index --add", run(*HAPJAX, "index", index, "--add", case / "added.vcf.gz", *edited))
    leaving = ",".join(f"P{i}" for i in range(50))
    note(name, "index --remove", run(*HAPJAX, "index", index, "--remove", leaving, *edited))
    sites = slice(5000)
    alleles = hj.read_panel(index).subset(sites=sites).to_array()
    added = hj.read_panel(case / "added.vcf.gz").subset(sites=sites).to_array()
    built = timed(lambda: hj.Panel.from_array(alleles).blocks)
    panel = hj.Panel.from_array(alleles)
    report(name, "from_array", seconds=built.seconds)
    report(name, "extend", seconds=timed(lambda: panel.extend(added.T).blocks).seconds)
    fewer = timed(lambda: panel.subset(haplotypes=slice(100, None)).blocks)
    report(name, "subset", seconds=fewer.seconds)
    check((panel.extend(added.T).to_array() == np.hstack([alleles, added])).all(), "extend")


PARTS: dict[str, Callable[[argparse.Namespace], None]] = {
    part.__name__: part for part in (growth, crowd, million, hosts, editing)
}


def main() -> None:
    only = "only these, with commas"
    parts, pairs = f"{only}: {', '.join(PARTS)}", "how often to time one process and two (3)"
    options = arguments(__doc__, 2, commands=only, parts=parts, pairs=pairs)
    for name in options.parts.split(",") if options.parts else PARTS:
        PARTS[name](options)


if __name__ == "__main__":
    main()
