"""Phasing from reads beside WhatsHap: whole commands.

Reads come from the options, since none is shipped: the NA12878 fosmids of Duitama et al. (2012),
and simulated sets, each PREFIX.bam with PREFIX.unphased.vcf and PREFIX.truth.vcf.
"""

import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pysam
from matplotlib.figure import Figure

import hapjax as hj
from benchmarks.measure import (
    HAPJAX,
    arguments,
    best,
    check,
    installed,
    report,
    run,
    timed,
    warm,
)
from hapjax.io.fragment_files import read_fragments
from hapjax.metrics import phase_errors
from hapjax.probhap.fragments import log_odds


def _skipping_read(
    header: pysam.AlignmentHeader, name: str, places: list[int], bases: str, errors: np.ndarray
) -> pysam.AlignedSegment:
    """A read with one base at each of some places, which skips all between them."""
    read = pysam.AlignedSegment(header)
    read.query_name, read.reference_id, read.mapping_quality = name, 0, 60
    read.reference_start, read.query_sequence = places[0], bases
    read.query_qualities = np.round(-10 * np.log10(errors)).astype(np.uint8).tobytes()
    cigar = [(pysam.CMATCH, 1)]
    for gap in np.diff(places).tolist():
        cigar += [(pysam.CREF_SKIP, gap - 1), (pysam.CMATCH, 1)]
    read.cigartuples = [(operation, length) for operation, length in cigar if length > 0]
    return read


def as_bam(fragments: Path, variants: Path, out: Path) -> Path:
    """The same calls as alignments, since WhatsHap takes nothing else."""
    with pysam.VariantFile(str(variants)) as file:
        records = list(file)
    calls = read_fragments(fragments)
    header = {"SQ": [{"SN": records[0].chrom, "LN": records[-1].start + 1000}]}
    with pysam.AlignmentFile(f"{out}.unsorted", "wb", header=header) as bam:
        for rows in np.split(np.arange(len(calls.read)), np.flatnonzero(np.diff(calls.read)) + 1):
            places = [records[i].start for i in calls.record[rows]]
            bases = "".join(records[calls.record[i]].alleles[calls.allele[i]][0] for i in rows)
            name = f"read{rows[0]}"
            bam.write(_skipping_read(bam.header, name, places, bases, calls.error[rows]))
    pysam.sort("-o", str(out), f"{out}.unsorted")
    pysam.index(str(out))
    return out


class ReadSet(NamedTuple):
    """One sample's files. hapjax takes the `fragments` if there are any."""

    name: str
    variants: Path
    truth: Path
    bam: Path
    fragments: Path | None = None


class Phase(NamedTuple):
    """For each record of a file: its phase set, or -1, and whether the higher allele is first."""

    block: np.ndarray
    side: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Phase":
        rows = []
        with pysam.VariantFile(str(path)) as file:
            for record in file:
                call = record.samples[0]
                first, second = call["GT"]
                is_phased = call.phased and first != second
                rows.append((call.get("PS") or 0, first > second) if is_phased else (-1, False))
        return cls(*map(np.array, zip(*rows, strict=True)))


def errors(found: Phase, truth: Phase, *others: Phase) -> dict[str, float]:
    """Over the pairs of neighbouring sites that are in one phase set in every file."""
    blocks = np.stack([phase.block for phase in (found, truth, *others)], axis=1)
    is_shared = (blocks >= 0).all(axis=1)
    block = np.unique(blocks[is_shared], axis=0, return_inverse=True)[1]
    counts = phase_errors(block, (found.side == truth.side)[is_shared])
    return {"errors": counts.long_switches + counts.flips, "pairs": counts.pairs}


PRUNINGS = {
    "nothing dropped": ("--min-confidence", 0),
    "default": (),
    **{
        f"cut at {least}": ("--min-confidence", least, "--min-transition", least)
        for least in (0.8, 0.9, 0.95, 0.99)
    },
}


def draw(picture: Path, points: dict[str, list[dict[str, float]]]) -> None:
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for (label, rows), style in zip(points.items(), ("o-", "x--"), strict=True):
        axes.plot(
            [row["pairs"] for row in rows], [row["errors"] for row in rows], style, label=label
        )
    axes.set(xlabel="Pairs of sites phased", ylabel="Long switches and flips", ylim=(0, None))
    axes.legend()
    figure.savefig(picture, dpi=90)


def compare(reads: ReadSet, folder: Path) -> None:
    """Dropping doubtful sites lowers any tool's errors, so both are scored on the same pairs."""
    truth, out = Phase.read(reads.truth), folder / "reads.vcf.gz"
    source = ("--fragments", reads.fragments) if reads.fragments else ("--bam", reads.bam)
    ours = "phase-reads", "--target", reads.variants, *source, "-o", out
    with tempfile.TemporaryDirectory() as empty:
        first = run(*HAPJAX, *ours, env=os.environ | {"XDG_CACHE_HOME": empty}).seconds
    seconds, alone = warm(*ours, count=2).seconds, errors(Phase.read(out), truth)
    report(reads.name, "hapjax", seconds=seconds, first_run_s=first, **alone)
    check(alone["errors"] < 0.05 * alone["pairs"], reads.name)
    if not installed("whatshap", "WhatsHap"):
        return
    words = "--no-reference", "--ignore-read-groups", "-o", out, reads.variants, reads.bam
    seconds, theirs = best(2, "whatshap", "phase", *words).seconds, Phase.read(out)
    report(reads.name, "WhatsHap", seconds=seconds, **errors(theirs, truth))
    points: dict[str, list[dict[str, float]]] = {"hapjax": [], "WhatsHap, on the same pairs": []}
    for name, flags in PRUNINGS.items() if reads.fragments else [("default", ())]:
        run(*HAPJAX, *ours, *flags)
        found = Phase.read(out)
        scores = errors(found, truth, theirs), errors(theirs, truth, found)
        for (tool, rows), score in zip(points.items(), scores, strict=True):
            rows.append(score)
            report(f"{reads.name}, {name}", tool, **score)
        report(f"{reads.name}, {name}", "one against the other", **errors(found, theirs))
    if reads.fragments:
        run(*HAPJAX, *ours, *PRUNINGS["nothing dropped"], "--no-polish")
        report(f"{reads.name}, not polished", "hapjax", **errors(Phase.read(out), truth, theirs))
        draw(folder / "completeness.png", points)


def time_all_scores(case: str, fragments: Path) -> None:
    calls = read_fragments(fragments)
    weights = log_odds(calls.allele, calls.error.clip(0, 0.5))
    sizes = calls.read.max() + 1, calls.record.max() + 1
    reads = hj.Fragments.from_weights(calls.read, calls.record, weights, *sizes)
    timing = timed(lambda: hj.probhap.phase(reads))
    report(case, "hapjax", seconds=timing.seconds, compile_s=timing.compiling)


def main() -> None:
    options = arguments(
        __doc__, 2, fosmid="the folder of fosmid files", bams="prefixes, with commas"
    )
    pysam.set_verbosity(0)
    if options.fosmid:
        kinds = "unphased.vcf", "truth.vcf", "fragments"
        variants, truth, fragments = (Path(options.fosmid, f"chr20.{x}.gz") for x in kinds)
        bam = as_bam(fragments, variants, options.data / "fosmid.bam")
        compare(ReadSet("fosmid chr20", variants, truth, bam, fragments), options.data)
        time_all_scores("fosmid chr22, all scores", Path(options.fosmid, "chr22.fragments.gz"))
    for prefix in filter(None, (options.bams or "").split(",")):
        files = (Path(f"{prefix}.{x}") for x in ("unphased.vcf", "truth.vcf", "bam"))
        compare(ReadSet(f"reads, {Path(prefix).name}", *files), options.data)


if __name__ == "__main__":
    main()
