"""`hapjax thread`."""

from typing import Any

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
def command(**settings: Any) -> None:
    """Cover each haplotype with the fewest exact panel matches."""
    from hapjax.study.inputs import Inputs
    from hapjax.workflows import thread

    thread.thread(options.gather(Inputs, settings), **settings)
