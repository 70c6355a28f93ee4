"""`hapjax demo`."""

import click

from hapjax.cli import options


@click.command("demo")
@options.path("-o", "--output", "folder", help="Folder in which to keep the demo's files.")
@options.running(seeded=True)
def command(folder: str | None, seed: int) -> None:
    """Run hapjax on data that it simulates."""
    from hapjax.tasks.demo import demo

    demo(folder, seed)
