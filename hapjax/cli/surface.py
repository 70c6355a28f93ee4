"""`hapjax surface`."""

from typing import Any

import click

from hapjax.cli import options


@click.command("surface")
@options.stacked(options.inputs, options.table, options.leave_out)
@options.flag("--diploid", "Pairs of paths for genotypes, which need not be phased.")
@options.choice("--method", "auto", "hull", "probe", help="Both are exact; auto is probe.")
@options.plot("the first hull and its (θ, ρ) plane")
@options.running(distributed=True)
def command(**settings: Any) -> None:
    """Write every optimal count of switches and mismatches."""
    from hapjax.study.inputs import Inputs
    from hapjax.workflows import surface

    surface.surfaces(options.gather(Inputs, settings), **settings)
