"""`hapjax paint`."""

from typing import Unpack

import click

from hapjax.cli import options


@click.command("paint")
@options.stacked(options.inputs, options.table, options.rates, options.leave_out)
@options.plot("the first contig's first 40 mosaics")
@options.running(distributed=True)
def command(
    out: str | None,
    params: str | None,
    ne: float | None,
    switch: float | None,
    mismatch: float | None,
    leave_out: bool,
    picture: str | None,
    **inputs: Unpack[options.InputOptions],
) -> None:
    """Write the panel segments that each haplotype copies."""
    from hapjax.study.inputs import Inputs
    from hapjax.study.queries import Rates
    from hapjax.workflows.paint import paint

    rates = Rates.of(params, ne, switch, mismatch)
    paint(Inputs(**inputs), out, rates, leave_out=leave_out, picture=picture)
