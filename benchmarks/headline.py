"""Draw the README's table of headline figures."""

import re
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

ROOT = Path(__file__).parent.parent


class Race(NamedTuple):
    """A job, its peer, and the errors and seconds of hapjax as shares of the peer's."""

    job: str
    peer: str
    errors: float
    seconds: float


def races(page: str) -> list[Race]:
    found = []
    for line in re.findall(r"^\| .* s \|$", page, re.MULTILINE):
        job, peer, measure, *cells = (cell.strip() for cell in line.strip("|").split("|"))
        ours, theirs, our_time, their_time = (float(cell.rstrip("% s")) for cell in cells)
        errors = (1 - ours) / (1 - theirs) if "r²" in measure else ours / theirs
        found.append(Race(job, peer, errors, our_time / their_time))
    return found


def draw(rows: list[Race]) -> Figure:
    figure = Figure(figsize=(10, 1 + 0.42 * len(rows)), layout="constrained")
    labels = [f"{row.job}, beside {row.peer}" for row in rows]
    titles = "Errors, as a share of the peer's", "Time, as a share of the peer's"
    shares = [row.errors for row in rows], [row.seconds for row in rows]
    for axes, title, values in zip(figure.subplots(1, 2, sharey=True), titles, shares, strict=True):
        bars = axes.barh(labels, values, color="teal")
        axes.bar_label(bars, fmt="%.2f", label_type="center", color="white")
        axes.axvline(1, color="0.5", ls="--", zorder=0)
        axes.set(title=title, xlim=(0, 1.15 * max(1, *values)), ylim=(len(rows) - 0.5, -0.5))
    return figure


if __name__ == "__main__":
    draw(races((ROOT / "README.md").read_text())).savefig(
        ROOT / "docs/pictures/results.png", dpi=90
    )
