"""Phasing from reads beside WhatsHap: whole commands.

Reads come from the options, since none is shipped: the NA12878 fosmids of Duitama et al. (2012),
and simulated sets, each PREFIX.bam with PREFIX.unphased.vcf and PREFIX.truth.vcf.
"""

from pathlib import Path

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


def as_bam(fragments: Path, variants: Path, out: Path) -> Path:
    """The same calls as reads that skip from site to site, since WhatsHap takes only alignments."""
    with pysam.VariantFile(str(variants)) as file:
        records = [(record.chrom, record.start, record.alleles) for record in file]
    calls = read_fragments(fragments)
    header = {"SQ": [{"SN": records[0][0], "LN": records[-1][1] + 1000}]}
    with pysam.AlignmentFile(f"{out}.unsorted", "wb", header=header) as bam:
        for rows in np.split(np.arange(len(calls.read)), np.flatnonzero(np.diff(calls.read)) + 1):
            read, places = (
                pysam.AlignedSegment(bam.header),
                [records[i][1] for i in calls.record[rows]],
            )
            read.query_name, read.reference_id, read.mapping_quality = f"read{rows[0]}", 0, 60
            read.query_sequence = "".join(
                records[i][2][a][0]
                for i, a in zip(calls.record[rows], calls.allele[rows], strict=True)
            )
            read.query_qualities = (
                np.round(-10 * np.log10(calls.error[rows])).astype(np.uint8).tobytes()
            )
            steps = [step for gap in np.diff(places).tolist() for step in ((3, gap - 1), (0, 1))]
            read.reference_start, read.cigartuples = (
                places[0],
                [x for x in [(0, 1), *steps] if x[1] > 0],
            )
            bam.write(read)
    pysam.sort("-o", str(out), f"{out}.unsorted")
    pysam.index(str(out))
    return out


def main() -> None:
    options = arguments(
        __doc__, 2, fosmid="the folder of fosmid files", bams="prefixes, with commas"
    )
    pysam.set_verbosity(0)
    out = options.data / "reads.vcf.gz"

    def compare(case: str, variants: Path, truth: Path, bam: Path, *source: object) -> None:
        def show(tool: str, done: Run) -> float:
            found = accuracy(truth, out)
            report(
                case,
                tool,
                seconds=done.seconds,
                **{k: found[k] for k in ("long_switches", "flips", "pairs")},
            )
            return found["switch_error"]

        ours = "phase-reads", "--target", variants, *source, "-o", out
        check(show("hapjax", warm(*ours, count=2)) < 0.05, case)
        if source[0] == "--fragments":
            show("hapjax, stricter", best(1, *HAPJAX, *ours, "--min-transition", 0.9))
        if installed("whatshap", "WhatsHap"):
            words = "phase", "--no-reference", "--ignore-read-groups", "-o", out, variants, bam
            show("WhatsHap", best(2, "whatshap", *words))

    if options.fosmid:
        variants, truth, fragments = (
            Path(options.fosmid, f"chr20.{x}.gz")
            for x in ("unphased.vcf", "truth.vcf", "fragments")
        )
        bam = as_bam(fragments, variants, options.data / "fosmid.bam")
        compare("fosmid chr20", variants, truth, bam, "--fragments", fragments)
        names, read, record, allele, error = read_fragments(
            Path(options.fosmid, "chr22.fragments.gz")
        )
        calls = hj.Fragments.from_weights(
            read, record, log_odds(allele, error.clip(0, 0.5)), len(names), record.max() + 1
        )
        timing = timed(lambda: hj.probhap.phase(calls))
        report(
            "fosmid chr22, all scores", "hapjax", seconds=timing.seconds, compile_s=timing.compiling
        )
    for prefix in filter(None, (options.bams or "").split(",")):
        variants, truth, bam = (Path(f"{prefix}.{x}") for x in ("unphased.vcf", "truth.vcf", "bam"))
        compare(f"reads, {Path(prefix).name}", variants, truth, bam, "--bam", bam)


if __name__ == "__main__":
    main()
