"""`hapjax paint`."""

from typing import Any

import click

from hapjax.cli import options


@click.command("paint")
@options.stacked(options.inputs, options.table, options.rates, options.leave_out)
@options.plot("the first contig's first 40 mosaics")
@options.running(distributed=True)
def command(**settings: Any) -> None:
    """Write the panel segments that each haplotype copies."""
    from hapjax.study import queries
    from hapjax.study.inputs import Inputs
    from hapjax.workflows.paint import paint

    rates = queries.Rates.of(*map(settings.pop, ("params", "ne", "switch", "mismatch")))
    inputs = options.gather(Inputs, settings)
    paint(inputs, rates=rates, **settings)
