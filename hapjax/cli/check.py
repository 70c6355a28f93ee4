"""`hapjax check`."""

from typing import Any

import click

from hapjax.cli import options


@click.command("check")
@options.inputs
@options.running(computes=False)
def command(**settings: Any) -> None:
    """Account for the inputs' sites, computing nothing."""
    from hapjax.tasks import study

    study.check(study.Inputs(**settings))
