"""`hapjax check`."""

from typing import Unpack

import click

from hapjax.cli import options


@click.command("check")
@options.inputs
@options.running(computes=False)
def command(**inputs: Unpack[options.InputOptions]) -> None:
    """Account for the inputs' sites, computing nothing."""
    from hapjax.study.inputs import Inputs
    from hapjax.workflows.check import check

    check(Inputs(**inputs))
