"""Pictures of results. Each function returns a matplotlib figure, and needs the `plot` extra."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

MAX_ROWS = 40


def _figure(width: float, height: float, **grid: Any) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(**grid)


def _text(name: str) -> str:
    """A name from a file, so that matplotlib shows it and does not read it as mathematics."""
    return "".join(c if c.isprintable() else "?" for c in name[:60]).replace("$", r"\$")


class Mosaic(NamedTuple):
    """One haplotype's copied segments, and the positions of its mismatches."""

    name: str
    starts: np.ndarray
    ends: np.ndarray
    templates: np.ndarray
    mismatches: np.ndarray


def mosaics(rows: Sequence[Mosaic], contig: str) -> Any:
    from matplotlib import colormaps

    figure, axes = _figure(11, 1.3 + 0.24 * len(rows))
    for y, row in enumerate(rows):
        spans = np.stack([row.starts, row.ends - row.starts], axis=1) / 1e6
        colours = colormaps["tab20"](row.templates % 20)
        axes.broken_barh(spans, (y - 0.4, 0.8), facecolors=colours, edgecolor="white", lw=0.3)
        axes.plot(row.mismatches / 1e6, np.full(len(row.mismatches), y), "k|", ms=4, mew=0.6)
    axes.set_yticks(range(len(rows)), [_text(row.name) for row in rows], fontsize=8)
    axes.set(xlabel=f"Position on {_text(contig)} (Mb)", ylim=(len(rows) - 0.4, -0.6), xmargin=0)
    axes.set_title("Copied segments, coloured by template; ticks are mismatches")
    return figure
