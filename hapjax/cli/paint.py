"""`hapjax paint`."""

from typing import Unpack

import click

from hapjax.cli import options


@click.command("paint")
@options.ref
@options.path("--target", help="Target samples: VCF or BCF.  [default with --groups: the panel]")
@options.path("--groups", help="A table of panel samples and their groups: write coancestry.")
@options.stacked(options.genetic_map, options.matching)
@options.stacked(options.table, options.rates, options.leave_out)
@options.plot("the first contig's first 40 mosaics, or a heat map of coancestry")
@options.running(distributed=True)
def command(
    ref: options.OneOrMore,
    target: str | None,
    groups: str | None,
    out: str | None,
    params: str | None,
    ne: float | None,
    switch: float | None,
    mismatch: float | None,
    leave_out: bool,
    picture: str | None,
    **matching: Unpack[options.MatchingOptions],
) -> None:
    """Write the panel segments that each haplotype copies."""
    if target is None and groups is None:
        raise click.UsageError("Missing option '--target'. Only --groups can do without it.")
    from hapjax.study.inputs import Inputs
    from hapjax.study.queries import Rates
    from hapjax.workflows.coancestry import paint_groups
    from hapjax.workflows.paint import paint

    rates = Rates.of(params, ne, switch, mismatch)
    inputs = Inputs(ref, target or "", **matching)
    if groups is None:
        paint(inputs, out, rates, leave_out=leave_out, picture=picture)
    else:
        paint_groups(inputs, groups, out, rates, leave_out=leave_out, picture=picture)
