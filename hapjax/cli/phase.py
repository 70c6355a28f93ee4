"""`hapjax phase`."""

from typing import Unpack

import click

from hapjax.cli import options


@click.command("phase")
@options.repeatable("--ref", "FILE", help="Phased reference panel.  [default: the cohort alone]")
@options.stacked(options.target, options.genetic_map, options.matching, options.variants)
@options.choice(
    "--method", "auto", "ls", "vmm", help="Li-Stephens or variable-order Markov; auto is ls."
)
@options.flag("--rephase", "Ignore any phase that the target already has.")
@click.option(
    "--ne",
    type=options.Number(0, min_open=True),
    help="For ls: scales the map.  [default: by sample size]",
)
@click.option(
    "--min-frequency",
    type=options.Number(0, 1),
    default=0.02,
    show_default=True,
    help="For vmm: of a fragment.",
)
@options.running(seeded=True, distributed=True, windows=True)
def command(
    ref: options.OneOrMore | None,
    target: str,
    out: str | None,
    method: str,
    rephase: bool,
    ne: float | None,
    min_frequency: float,
    seed: int,
    **matching: Unpack[options.MatchingOptions],
) -> None:
    """Phase genotypes statistically, and fill missing calls."""
    from hapjax.study.inputs import Inputs
    from hapjax.workflows.phase.run import phase_files

    phase_files(
        Inputs(ref, target, **matching),
        out,
        method=method,
        ne=ne,
        min_frequency=min_frequency,
        rephase=rephase,
        seed=seed,
    )
