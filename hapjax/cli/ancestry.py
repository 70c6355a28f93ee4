"""`hapjax ancestry`."""

from typing import Unpack

import click

from hapjax.cli import options


@click.command("ancestry")
@options.path("--groups", required=True, help="A table of panel samples and their groups.")
@options.stacked(options.inputs, options.variants)
@options.flag("--probabilities", "Also write ANP1 and ANP2: each ancestry's probability.")
@options.path("--tracts", help="Write each haplotype's runs of one ancestry, as in BED.")
@options.path("--summary", help="Write each sample's proportions.")
@options.plot("painted chromosomes and each sample's proportions")
@options.running(seeded=True)
def command(
    groups: str,
    out: str | None,
    probabilities: bool,
    tracts: str | None,
    summary: str | None,
    picture: str | None,
    seed: int,
    **inputs: Unpack[options.InputOptions],
) -> None:
    """Infer the ancestry along each haplotype."""
    from hapjax.study.inputs import Inputs
    from hapjax.workflows.ancestry.run import AncestryFiles, local_ancestry

    files = AncestryFiles(out, tracts, summary, picture)
    local_ancestry(Inputs(**inputs), groups, files, probabilities=probabilities, seed=seed)
