"""Options that commands share."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import click

from hapjax.cli import runtime
from hapjax.core.limits import limits

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class Number(click.FloatRange):
    """A finite number in a range."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


def stacked(*decorators: Decorator) -> Decorator:
    return lambda command: functools.reduce(lambda f, add: add(f), reversed(decorators), command)


def path(*names: str, help: str, **settings: Any) -> Decorator:
    return click.option(*names, metavar="FILE", help=help, **settings)


def flag(name: str, help: str) -> Decorator:
    return click.option(name, is_flag=True, help=help)


def choice(name: str, *values: str, help: str) -> Decorator:
    """An option whose default is its first value."""
    kind = click.Choice(values, case_sensitive=False)
    return click.option(name, type=kind, default=values[0], show_default=True, help=help)


def gather(kind: Any, options: dict[str, Any], **more: Any) -> Any:
    """Take a dataclass's fields out of a command's options."""
    names = [field.name for field in dataclasses.fields(kind) if field.name in options]
    return kind(**{name: options.pop(name) for name in names}, **more)


ref = path("--ref", required=True, help="Phased reference panel: VCF, BCF or index.")
target = path("--target", required=True, help="Target samples: VCF or BCF; - is standard input.")
genetic_map = path("--map", help="Genetic map, in any usual format.  [default: 1 cM/Mb]")
table = path("-o", "--output", "out", help="Table to write.  [default: standard output]")
region = click.option("--region", metavar="REGION", help="Such as chr20:1,000,000-2,000,000.")
samples = click.option("--samples", metavar="LIST", help="Names with commas between, or a file.")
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
    click.option("--ref-samples", metavar="LIST", help="As --samples, for the panel."),
    drop_incomplete,
    flag("--fix-strand", "Recode target SNPs on the opposite strand, except A/T and C/G."),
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


def running(*, seeded: bool = False, computes: bool = True, distributed: bool = False) -> Decorator:
    """The options of the process itself. They are applied here; only `seed` is passed on."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def run(
            threads: int | None, device: str | None, memory: str | None, quiet: bool, **options: Any
        ) -> None:
            from hapjax.io.selection import parse_memory

            if not seeded:
                del options["seed"]
            cluster = gather(runtime.Cluster, options)
            runtime.show_messages(quiet)
            size = None if memory is None else parse_memory(memory)
            if computes or device is not None:
                runtime.start_jax(device, cluster)
            with (
                limits(threads=threads, memory=size),
                runtime.shared_job(cluster, options),
            ):
                command(**options)

        return stacked(
            click.option("--threads", type=click.IntRange(1, 4096), help="[default: all cores]"),
            click.option(
                "--device", type=click.Choice(["cpu", "gpu", "cuda", "tpu"], case_sensitive=False),
                help="[default: the best that JAX finds]",
            ),
            click.option("--memory", metavar="SIZE", help="Such as 4G.  [default: half of RAM]"),
            click.option(
                "--seed", type=click.IntRange(0, 2**31 - 1), default=0, hidden=not seeded,
                show_default=True, help="Seed of every random choice.",
            ),
            *(_CLUSTER if distributed else ()),
            click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors."),
        )(run)  # fmt: skip

    return decorate
