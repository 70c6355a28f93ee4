"""`hapjax index`."""

from typing import TYPE_CHECKING

import click

from hapjax.cli import options

if TYPE_CHECKING:
    from hapjax.io.selection import Samples


@click.command("index")
@click.argument("panel")
@options.path("-o", "--output", "out", required=True, help="Index to write, such as PANEL.hjx.")
@options.stacked(options.region, options.samples, options.drop_incomplete, options.report)
@options.flag("--pbwt", "Also keep the PBWT, for threading targets that have every site.")
@options.path("--add", help="More phased samples, at every site of the panel: VCF, BCF or index.")
@options.sample_list("--remove", "Samples to take out, given as for --samples.")
@options.running(computes=False)
def command(
    panel: str,
    out: str,
    region: options.OneOrMore | None,
    samples: "Samples",
    drop_incomplete: bool,
    report: str | None,
    pbwt: bool,
    add: str | None,
    remove: "Samples",
) -> None:
    """Prepare a phased VCF or BCF panel once, for fast loading; or edit an index's samples."""
    from hapjax.workflows.index import write_index

    write_index(
        panel,
        out,
        region=region,
        samples=samples,
        drop_incomplete=drop_incomplete,
        pbwt=pbwt,
        report=report,
        add=add,
        remove=remove,
    )
