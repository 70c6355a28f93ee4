"""`hapjax score`."""

from typing import Any

import click

from hapjax.cli import options


@click.command("score")
@options.stacked(options.inputs, options.table, options.rates, options.leave_out)
@options.running()
def command(**settings: Any) -> None:
    """Write the Li-Stephens log-likelihood of each haplotype."""
    from hapjax.tasks import copying, queries, study

    inputs, rates = (options.gather(kind, settings) for kind in (study.Inputs, queries.Rates))
    copying.score(inputs, rates=rates, **settings)
