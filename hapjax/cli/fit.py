"""`hapjax fit`."""

from typing import Any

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
def command(target: str | None, **settings: Any) -> None:
    """Learn the switch and mismatch rates by gradient."""
    from hapjax.study.inputs import Inputs
    from hapjax.workflows import fit

    inputs = options.gather(Inputs, settings, target=target or "")
    fit.fit(inputs, has_target=target is not None, **settings)
