"""`hapjax surface`."""

from typing import Unpack

import click

from hapjax.cli import options


@click.command("surface")
@options.stacked(options.inputs, options.table, options.leave_out)
@options.flag("--diploid", "Pairs of paths for genotypes, which need not be phased.")
@options.choice("--method", "auto", "hull", "probe", help="Both are exact; auto is probe.")
@options.plot("the first hull and its (θ, ρ) plane")
@options.running(distributed=True)
def command(
    out: str | None,
    leave_out: bool,
    diploid: bool,
    method: str,
    picture: str | None,
    **inputs: Unpack[options.InputOptions],
) -> None:
    """Write every optimal count of switches and mismatches."""
    from hapjax.study.inputs import Inputs
    from hapjax.workflows import surface

    surface.surfaces(
        Inputs(**inputs), out, diploid=diploid, method=method, leave_out=leave_out, picture=picture
    )
