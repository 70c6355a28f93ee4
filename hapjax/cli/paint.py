"""`hapjax paint`."""

from typing import Any

import click

from hapjax.cli import options


@click.command("paint")
@options.stacked(options.inputs, options.table, options.rates, options.leave_out)
@options.plot("the first contig's first 40 mosaics")
@options.running()
def command(**settings: Any) -> None:
    """Write the panel segments that each haplotype copies."""
    from hapjax.tasks import copying, queries, study

    inputs, rates = (options.gather(kind, settings) for kind in (study.Inputs, queries.Rates))
    copying.paint(inputs, rates=rates, **settings)
