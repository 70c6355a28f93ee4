"""`hapjax score`."""

from typing import Any

import click

from hapjax.cli import options


@click.command("score")
@options.stacked(options.inputs, options.table, options.rates, options.leave_out)
@options.running(distributed=True)
def command(**settings: Any) -> None:
    """Write the Li-Stephens log-likelihood of each haplotype."""
    from hapjax.study import queries
    from hapjax.study.inputs import Inputs
    from hapjax.workflows.score import score

    rates = queries.Rates.of(*map(settings.pop, ("params", "ne", "switch", "mismatch")))
    inputs = options.gather(Inputs, settings)
    score(inputs, rates=rates, **settings)
