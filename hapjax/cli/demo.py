"""`hapjax demo`."""

import click

from hapjax.cli import options


@click.command("demo")
@click.option(
    "-o", "--output", "folder", metavar="FOLDER", help="Folder in which to keep the demo's files."
)
@options.running(seeded=True)
def command(folder: str | None, seed: int) -> None:
    """Show what the models do, on data that it simulates."""
    from hapjax.workflows.demo import demo

    demo(folder, seed)
