"""`hapjax thread`."""

from typing import Unpack

import click

from hapjax.cli import options


@click.command("thread")
@options.stacked(options.inputs, options.table)
@options.path("--summary", help="Also write each haplotype's size, length and number of covers.")
@options.choice(
    "--kind", "length_maximal", "set_maximal", "leftmost", "rightmost", help="Which minimal cover."
)
@options.stacked(options.min_support, options.smooth, options.leave_out)
@options.plot("the first haplotype's matches and cover")
@options.running(distributed=True)
def command(
    out: str | None,
    summary: str | None,
    kind: str,
    min_support: int,
    smooth: bool,
    leave_out: bool,
    picture: str | None,
    **inputs: Unpack[options.InputOptions],
) -> None:
    """Cover each haplotype with the fewest exact panel matches."""
    from hapjax.study.inputs import Inputs
    from hapjax.workflows import thread

    thread.thread(
        Inputs(**inputs),
        out,
        summary=summary,
        kind=kind,
        min_support=min_support,
        smooth=smooth,
        leave_out=leave_out,
        picture=picture,
    )
