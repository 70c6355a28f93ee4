"""`hapjax compare`."""

from typing import Any

import click

from hapjax.cli import options


@click.command("compare")
@click.argument("result")
@options.path("--truth", required=True, help="True genotypes: VCF or BCF.")
@options.path("--ref", help="Bin sites by this panel's frequencies.  [default: the truth's]")
@options.stacked(options.table, options.region, options.samples, options.report)
@options.plot("accuracy by frequency, and error rates")
@options.running(computes=False)
def command(**settings: Any) -> None:
    """Measure an imputed or phased file against the truth."""
    from hapjax.workflows.compare import compare

    compare(**settings)
