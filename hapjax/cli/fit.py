"""`hapjax fit`."""

from typing import Unpack

import click

from hapjax.cli import options


@click.command("fit")
@options.ref
@options.path("--target", help="Haplotypes to fit, or the array's sites.  [default: leave one out]")
@options.stacked(options.genetic_map, options.matching)
@options.path("-o", "--output", "out", help="JSON file to write.  [default: standard output]")
@options.choice("--loss", "likelihood", "dosage", help="Dosage imputes left-out panel haplotypes.")
@options.flag("--per-interval", "Also learn a smoothed recombination rate for each interval.")
@click.option("--steps", type=click.IntRange(0), default=50, show_default=True, help="At most.")
@options.stacked(options.leave_out, options.plot("the objective and the map"))
@options.running(seeded=True)
def command(
    ref: options.OneOrMore,
    target: str | None,
    out: str | None,
    loss: str,
    per_interval: bool,
    steps: int,
    leave_out: bool,
    picture: str | None,
    seed: int,
    **matching: Unpack[options.MatchingOptions],
) -> None:
    """Learn the switch and mismatch rates by gradient."""
    from hapjax.study.inputs import Inputs
    from hapjax.workflows import fit

    fit.fit(
        Inputs(ref, target or "", **matching),
        out,
        has_target=target is not None,
        loss=loss,
        per_interval=per_interval,
        steps=steps,
        leave_out=leave_out,
        seed=seed,
        picture=picture,
    )
