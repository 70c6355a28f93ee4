"""`hapjax score`."""

from typing import Unpack

import click

from hapjax.cli import options


@click.command("score")
@options.stacked(options.inputs, options.table, options.rates, options.leave_out)
@options.running(distributed=True)
def command(
    out: str | None,
    params: str | None,
    ne: float | None,
    switch: float | None,
    mismatch: float | None,
    leave_out: bool,
    **inputs: Unpack[options.InputOptions],
) -> None:
    """Write the Li-Stephens log-likelihood of each haplotype."""
    from hapjax.study.inputs import Inputs
    from hapjax.study.queries import Rates
    from hapjax.workflows.score import score

    score(Inputs(**inputs), out, Rates.of(params, ne, switch, mismatch), leave_out=leave_out)
