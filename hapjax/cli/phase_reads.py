"""`hapjax phase-reads`."""

from typing import TYPE_CHECKING, TypedDict, Unpack

import click

from hapjax.cli import options

if TYPE_CHECKING:
    from hapjax.io.selection import Samples


class _MethodOptions(TypedDict):
    objective: str
    recalibrate: bool
    polish: bool
    majority: bool
    max_coverage: int
    min_confidence: float
    min_posterior: float
    min_emission: float
    min_transition: float


def _score(name: str, default: float, help: str) -> options.Decorator:
    return click.option(
        name, type=options.Number(0, 1), default=default, show_default=True, help=help
    )


@click.command("phase-reads")
@options.target
@options.repeatable("--bam", "FILE", help="Aligned reads: BAM, CRAM or SAM.")
@options.path("--fasta", help="The reference genome: needed for CRAM, and to phase indels.")
@options.path("--fragments", help="A HapCUT fragment file, instead of --bam.")
@options.stacked(options.variants, options.region, options.samples, options.report)
@options.path("--blocks", help="Also write HapCUT2-style blocks, with the three scores.")
@options.path("--tagged", help="Also write the reads as BAM, with HP and PS tags.")
@click.option(
    "--min-mapq",
    type=click.IntRange(0, 255),
    default=20,
    show_default=True,
    help="Skip reads mapped less surely.",
)
@options.flag("--ignore-read-groups", "Take all reads to be of the one sample.")
@options.choice(
    "--objective", "origins", "likelihood", "mec",
    help="Best read origins, best origins and alleles together, or fewest corrected calls.",
)  # fmt: skip
@click.option(
    "--recalibrate/--no-recalibrate",
    default=True,
    show_default=True,
    help="Learn the true error rates, for the scores.",
)
@click.option(
    "--polish/--no-polish",
    default=True,
    show_default=True,
    help="Allow for chimeric reads. It is off with another objective, --no-recalibrate or "
    "--majority.",
)
@options.flag("--majority", "Finish with a majority vote at each site.")
@click.option(
    "--max-coverage",
    type=click.IntRange(2, 16),
    default=12,
    show_default=True,
    help="Depth solved exactly; reads beyond it only vote.",
)
@_score("--min-confidence", 0.8, "Unphase a site whose allele is less sure, given the origins.")
@_score("--min-posterior", 0, "Unphase a site less sure relative to its block's first.")
@_score("--min-emission", 0, "Unphase a site whose calls are less likely.")
@_score("--min-transition", 0, "Split a block where neighbours' phase is less sure.")
@options.running()
def command(
    target: str,
    bam: options.OneOrMore | None,
    fasta: str | None,
    fragments: str | None,
    out: str | None,
    region: options.OneOrMore | None,
    samples: "Samples",
    report: str | None,
    blocks: str | None,
    tagged: str | None,
    min_mapq: int,
    ignore_read_groups: bool,
    **method: Unpack[_MethodOptions],
) -> None:
    """Phase each sample from its own reads."""
    from hapjax.study.inputs import Inputs
    from hapjax.workflows.phase_reads import run

    run.phase_reads(
        Inputs(None, target, region=region, samples=samples, report=report),
        out,
        run.Method(**method),
        bam=bam,
        fasta=fasta,
        fragments=fragments,
        blocks=blocks,
        tagged=tagged,
        min_mapq=min_mapq,
        ignore_read_groups=ignore_read_groups,
    )
