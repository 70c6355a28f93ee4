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


def surface(
    name: str, switches: np.ndarray, mismatches: np.ndarray, theta: np.ndarray, rho: np.ndarray
) -> Any:
    """A hull, and the (θ, ρ) plane: `rho[i]` is the upper edge of vertex i's region."""
    from matplotlib import colormaps

    figure, (hull, plane) = _figure(11, 4.6, ncols=2)
    colours = colormaps["turbo"](np.linspace(0.05, 0.95, len(switches)))
    hull.plot(switches, mismatches, "-", color="0.6", zorder=1)
    hull.scatter(switches, mismatches, c=colours, zorder=2)
    hull.set(xlabel="Switches", ylabel="Mismatches", title=f"Optimal paths of {_text(name)}")
    floor = 1e-12
    edges = np.maximum(np.vstack([np.zeros_like(theta), rho]), floor)
    for low, high, colour in zip(edges, edges[1:], colours, strict=False):
        plane.fill_between(theta, low, high, facecolor=colour, edgecolor="white", lw=0.4)
    plane.set(xscale="log", yscale="log", xlim=theta[[0, -1]], ylim=(floor, edges.max()))
    plane.set(xlabel="θ a site", ylabel="ρ a site", title="Where each is optimal (genealogical θ)")
    return figure
