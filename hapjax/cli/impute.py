"""`hapjax impute`."""

from typing import Unpack

import click

from hapjax.cli import options


class _ImputeOptions(options.InputOptions):
    out: str | None
    params: str | None
    fields: str
    save_params: str | None
    keep: str | None
    exact: bool
    method: str
    solutions: str
    min_support: int
    smooth: bool
    seed: int


@click.command("impute")
@options.stacked(options.inputs, options.variants, options.params)
@click.option("--fields", default="GT,DS", show_default=True, help="Any of GT, DS, HDS and GP.")
@options.path("--save-params", help="Keep the tuned parameters, for --params.")
@click.option(
    "--keep", metavar="FOLDER", help="Keep the work on this panel and array for later runs."
)
@options.flag("--exact", "Sum over all paths in a large panel too, instead of sampling them.")
@options.choice("--method", "ls", "mpsc", help="Li-Stephens, or voting by minimal covers.")
@options.choice(
    "--solutions", "length_maximal", "all", "rightmost", help="For mpsc: which covers vote."
)
@options.stacked(options.min_support, options.smooth)
@options.running(seeded=True, distributed=True, windows=True)
def command(**settings: Unpack[_ImputeOptions]) -> None:
    """Impute dosages at every panel site. Unphased targets are phased first."""
    from hapjax.workflows.impute.run import impute_files

    impute_files(**settings)
