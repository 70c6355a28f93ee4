"""Options that commands share."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, TypedDict

import click

from hapjax.cli import runtime
from hapjax.cli.cluster import Cluster
from hapjax.cli.watch import shared_job
from hapjax.core.limits import limits

if TYPE_CHECKING:
    from hapjax.io.selection import Samples

Callback = Callable[..., None]
Decorator = Callable[[Callback], Callback]
OneOrMore = str | tuple[str, ...]


class MatchingOptions(TypedDict):
    """The values of `genetic_map` and `matching`."""

    map: str | None
    region: OneOrMore | None
    samples: "Samples"
    ref_samples: "Samples"
    drop_incomplete: bool
    fix_strand: bool
    allow_few_matches: bool
    report: str | None


class InputOptions(MatchingOptions):
    """The values of `inputs`."""

    ref: OneOrMore
    target: str


class Number(click.FloatRange):
    """A finite number in a range."""

    def convert(
        self, value: float, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


def stacked(*decorators: Decorator) -> Decorator:
    return lambda command: functools.reduce(lambda f, add: add(f), reversed(decorators), command)


def path(*names: str, help: str, required: bool = False) -> Decorator:
    return click.option(*names, metavar="FILE", help=help, required=required)


def _sample_lists(lists: tuple[str, ...]) -> "Samples":
    from hapjax.io.selection import SampleLists

    return SampleLists(lists)


def repeatable(
    name: str,
    metavar: str,
    *,
    help: str,
    required: bool = False,
    several: Callable[[tuple[str, ...]], object] = tuple,
) -> Decorator:
    """An option whose value is None, the one that was given, or `several` of all that were."""

    def gather(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> object:
        values = tuple(dict.fromkeys(given))
        return several(values) if len(values) > 1 else next(iter(values), None)

    text, gap, default = help.partition("  ")
    return click.option(
        name,
        metavar=metavar,
        help=f"{text} Repeatable.{gap}{default}",
        required=required,
        multiple=True,
        callback=gather,
    )


def sample_list(name: str, help: str) -> Decorator:
    return repeatable(name, "LIST", help=help, several=_sample_lists)


def flag(name: str, help: str) -> Decorator:
    return click.option(name, is_flag=True, help=help)


def choice(name: str, *values: str, help: str) -> Decorator:
    """An option whose default is its first value."""
    kind = click.Choice(values, case_sensitive=False)
    return click.option(name, type=kind, default=values[0], show_default=True, help=help)


ref = repeatable("--ref", "FILE", required=True, help="Phased reference panel: VCF, BCF or index.")
target = path("--target", required=True, help="Target samples: VCF or BCF; - is standard input.")
genetic_map = path("--map", help="Genetic map, in any usual format.  [default: 1 cM/Mb]")
table = path("-o", "--output", "out", help="Table to write.  [default: standard output]")
region = repeatable("--region", "REGION", help="Such as chr20:1,000,000-2,000,000.")
samples = sample_list("--samples", "Names with commas between, or a file.")
report = path("--report", help="List what became of each site.")
drop_incomplete = flag("--drop-incomplete", "Drop panel sites with missing or unphased calls.")
leave_out = flag("--leave-out", "Keep each sample from copying the panel sample of its name.")
variants = path(
    "-o", "--output", "out", help="A .vcf.gz, .bcf or .vcf to write.  [default: standard output]"
)
params = path("--params", help="Parameters from 'hapjax fit' or --save-params.")
min_support = click.option(
    "--min-support", type=click.IntRange(1), default=1, show_default=True,
    help="Panel haplotypes that must carry each segment of a cover.",
)  # fmt: skip
smooth = flag("--smooth", "Remove sporadic alleles before finding covers.")
matching = stacked(
    region,
    samples,
    sample_list("--ref-samples", "As --samples, for the panel."),
    drop_incomplete,
    flag("--fix-strand", "Recode target SNPs on the opposite strand, except A/T and C/G."),
    flag("--allow-few-matches", "Go on even if the sites that match could be chance."),
    report,
)
inputs = stacked(ref, target, genetic_map, matching)
rates = stacked(
    params,
    click.option(
        "--ne", type=Number(0, min_open=True),
        help="Effective population size, which scales the map.  [default: 100000]",
    ),
    click.option(
        "--switch", type=Number(0, 1),
        help="Switch probability between neighbouring panel sites, instead of a map.",
    ),
    click.option(
        "--mismatch", type=Number(0, 1),
        help="Probability of each wrong allele.  [default: Li and Stephens's]",
    ),
)  # fmt: skip


_CLUSTER = (
    click.option(
        "--cluster",
        type=click.Choice(["slurm", "ompi"]),
        help="Share the work with the job's other processes.",
    ),
    click.option("--coordinator", metavar="HOST:PORT", help="Or: where process 0 listens."),
    click.option("--processes", type=click.IntRange(1), help="With --coordinator: how many."),
    click.option(
        "--process-id", type=click.IntRange(0), help="With --coordinator: this one, from 0."
    ),
)


def plot(what: str) -> Decorator:
    return path("--plot", "picture", help=f"Draw {what} (.png, .pdf or .svg).")


def running(
    *, seeded: bool = False, computes: bool = True, distributed: bool = False, windows: bool = False
) -> Decorator:
    """The options of the process itself. They are applied here; only `seed` is passed on.

    A `distributed` command shares its `windows` between processes, or else its kernels.
    """

    def decorate(command: Callback) -> Callback:
        @functools.wraps(command)
        def run(
            *,
            threads: int | None,
            device: str | None,
            memory: str | None,
            quiet: bool,
            cluster: str | None = None,
            coordinator: str | None = None,
            processes: int | None = None,
            process_id: int | None = None,
            **options: object,
        ) -> None:
            from hapjax.io.selection import parse_memory

            if not seeded:
                del options["seed"]
            job = Cluster(cluster, coordinator, processes, process_id, windows)
            is_alone = job == Cluster()
            runtime.show_messages(quiet)
            size = None if memory is None else parse_memory(memory)
            if computes or device is not None:
                runtime.start_jax(device, None if is_alone else job)
            with (
                limits(threads=threads, memory=size),
                contextlib.nullcontext() if is_alone else shared_job(options, job),
            ):
                command(**options)

        return stacked(
            click.option("--threads", type=click.IntRange(1, 4096), help="[default: all allowed]"),
            click.option(
                "--device", type=click.Choice(["cpu", "gpu", "cuda", "tpu"], case_sensitive=False),
                help="[default: the best that JAX finds]",
            ),
            click.option("--memory", metavar="SIZE", help="Such as 4G.  [default: half of all]"),
            click.option(
                "--seed", type=click.IntRange(0, 2**31 - 1), default=0, hidden=not seeded,
                show_default=True, help="Seed of every random choice.",
            ),
            *(_CLUSTER if distributed else ()),
            click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors."),
        )(run)  # fmt: skip

    return decorate
