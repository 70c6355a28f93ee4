"""`hapjax impute`."""

from typing import TYPE_CHECKING, Unpack

import click

from hapjax.cli import options

if TYPE_CHECKING:
    from hapjax.io.selection import Samples


class _ImputeOptions(options.MatchingOptions):
    ref: options.OneOrMore
    target: str | None
    likelihoods: bool
    bam: options.OneOrMore | None
    bam_list: str | None
    fasta: str | None
    haploid: "Samples"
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
@options.ref
@options.path("--target", help="Target samples: VCF or BCF; - is standard input.")
@options.flag("--likelihoods", "Read the target's PL or GL, in place of GT.")
@options.repeatable(
    "--bam", "FILE", help="Reads to impute from, in place of a target: BAM or CRAM."
)
@options.path("--bam-list", help="A file with the path of a BAM or CRAM file on each line.")
@options.path("--fasta", help="The reference genome: needed for CRAM.")
@options.sample_list("--haploid", "As --samples: sequenced samples that have one haplotype here.")
@options.stacked(options.genetic_map, options.matching, options.variants, options.params)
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
    """Impute dosages at every panel site, from genotypes, likelihoods or reads.

    Unphased genotypes are phased first.
    """
    if not (settings["target"] or settings["bam"] or settings["bam_list"]):
        raise click.UsageError("Missing option '--target', or '--bam' or '--bam-list' for reads.")
    from hapjax.workflows.impute.run import impute_files

    impute_files(**settings)
