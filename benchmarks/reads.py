"""Phasing from reads beside WhatsHap: whole commands.

Reads come from the options, since none is shipped: the NA12878 fosmids of Duitama et al. (2012),
and simulated sets, each PREFIX.bam with PREFIX.unphased.vcf and PREFIX.truth.vcf.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pysam

import hapjax as hj
from benchmarks.measure import (
    HAPJAX,
    Run,
    accuracy,
    arguments,
    best,
    check,
    installed,
    report,
    timed,
    warm,
)
from hapjax.io.fragment_files import read_fragments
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


def compare(reads: ReadSet, out: Path) -> None:
    def show(tool: str, done: Run) -> float:
        found = accuracy(reads.truth, out)
        counts = {name: found[name] for name in ("long_switches", "flips", "pairs")}
        report(reads.name, tool, seconds=done.seconds, **counts)
        return found["switch_error"]

    source = ("--fragments", reads.fragments) if reads.fragments else ("--bam", reads.bam)
    ours = "phase-reads", "--target", reads.variants, *source, "-o", out
    check(show("hapjax", warm(*ours, count=2)) < 0.05, reads.name)
    if reads.fragments:
        show("hapjax, stricter", best(1, *HAPJAX, *ours, "--min-transition", 0.9))
    if installed("whatshap", "WhatsHap"):
        words = "--no-reference", "--ignore-read-groups", "-o", out, reads.variants, reads.bam
        show("WhatsHap", best(2, "whatshap", "phase", *words))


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
    out = options.data / "reads.vcf.gz"
    if options.fosmid:
        kinds = "unphased.vcf", "truth.vcf", "fragments"
        variants, truth, fragments = (Path(options.fosmid, f"chr20.{x}.gz") for x in kinds)
        bam = as_bam(fragments, variants, options.data / "fosmid.bam")
        compare(ReadSet("fosmid chr20", variants, truth, bam, fragments), out)
        time_all_scores("fosmid chr22, all scores", Path(options.fosmid, "chr22.fragments.gz"))
    for prefix in filter(None, (options.bams or "").split(",")):
        files = (Path(f"{prefix}.{x}") for x in ("unphased.vcf", "truth.vcf", "bam"))
        compare(ReadSet(f"reads, {Path(prefix).name}", *files), out)


if __name__ == "__main__":
    main()
