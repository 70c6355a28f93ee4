"""`hapjax index`."""

from typing import Any

import click

from hapjax.cli import options


@click.command("index")
@click.argument("panel")
@options.path("-o", "--output", "out", required=True, help="Index to write, such as PANEL.hjx.")
@options.stacked(options.region, options.samples, options.drop_incomplete, options.report)
@options.flag("--pbwt", "Also keep the PBWT, for threading targets that have every site.")
@options.running(computes=False)
def command(panel: str, out: str, **settings: Any) -> None:
    """Prepare a phased VCF or BCF panel once, for fast loading."""
    from hapjax.workflows.index import write_index

    write_index(panel, out, **settings)
