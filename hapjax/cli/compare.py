"""`hapjax compare`."""

from typing import TYPE_CHECKING

import click

from hapjax.cli import options, runtime

if TYPE_CHECKING:
    from hapjax.io.selection import Samples


@click.command("compare")
@click.argument("result")
@options.path("--truth", required=True, help="True genotypes: VCF or BCF.")
@options.repeatable(
    "--ref", "FILE", help="Bin sites by this panel's frequencies.  [default: the truth's]"
)
@options.stacked(options.table, options.region, options.samples, options.report)
@options.plot("accuracy by frequency, and error rates")
@options.running(computes=False)
def command(
    result: str,
    truth: str,
    ref: options.OneOrMore | None,
    out: str | None,
    region: options.OneOrMore | None,
    samples: "Samples",
    report: str | None,
    picture: str | None,
) -> None:
    """Measure an imputed or phased file against the truth."""
    from hapjax.workflows.compare.run import compare

    runtime.reuse_memory()
    compare(
        truth, result, out, ref=ref, region=region, samples=samples, report=report, picture=picture
    )
