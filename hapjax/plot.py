"""Pictures of results. Each function returns a matplotlib figure, and needs the `plot` extra."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

MAX_ROWS = 40


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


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


def mosaics(rows: Sequence[Mosaic], contig: str) -> "Figure":
    from matplotlib import colormaps

    figure = _figure(11, 1.3 + 0.24 * len(rows))
    axes = figure.subplots()
    for y, row in enumerate(rows):
        spans = np.stack([row.starts, row.ends - row.starts], axis=1) / 1e6
        colours = colormaps["tab20"](row.templates % 20)
        axes.broken_barh(
            spans.tolist(), (y - 0.4, 0.8), facecolors=colours, edgecolor="white", lw=0.3
        )
        axes.plot(row.mismatches / 1e6, np.full(len(row.mismatches), y), "k|", ms=4, mew=0.6)
    axes.set_yticks(range(len(rows)), [_text(row.name) for row in rows], fontsize=8)
    axes.set(xlabel=f"Position on {_text(contig)} (Mb)", ylim=(len(rows) - 0.4, -0.6), xmargin=0)
    axes.set_title("Copied segments, coloured by template; ticks are mismatches")
    return figure


class PaintedHaplotype(NamedTuple):
    """The tracts of one of a sample's haplotypes on a contig."""

    sample: int
    copy: int
    contig: str
    starts: np.ndarray
    ends: np.ndarray
    ancestries: np.ndarray


def _name_ticks(axis: "Axis", names: Sequence[str], rotation: int = 0) -> None:
    """As many of the names as there is room for."""
    shown = range(0, len(names), -(-len(names) // (2 * MAX_ROWS)))
    axis.set_ticks(shown, [_text(names[i]) for i in shown], fontsize=7, rotation=rotation)


def _paint_chromosomes(axes: "Axes", rows: Sequence[PaintedHaplotype], colours: np.ndarray) -> None:
    """Contigs lie end to end. One alone keeps its own positions."""
    spans: dict[str, tuple[int, int]] = {}
    for row in rows:
        low, high = spans.get(row.contig, (row.starts[0], row.ends[-1]))
        spans[row.contig] = min(low, row.starts[0]), max(high, row.ends[-1])
    lows, highs = np.array(list(spans.values())).T
    gap = (highs - lows).sum() / 100
    shifts = np.cumsum(np.append(0, highs[:-1] - lows[1:] + gap))
    shift_of = dict(zip(spans, shifts, strict=True))
    for row in rows:
        bars = np.stack([row.starts + shift_of[row.contig], row.ends - row.starts], axis=1) / 1e6
        height = row.sample - 0.4 + 0.42 * row.copy, 0.38
        axes.broken_barh(bars.tolist(), height, facecolors=colours[row.ancestries])
    axes.set(xlabel=f"Position on {_text(rows[0].contig)} (Mb)", xmargin=0)
    if len(spans) > 1:
        axes.set_xticks((shifts + (lows + highs) / 2) / 1e6, list(map(_text, spans)))
        axes.set_xlabel("Contig")


def ancestry(
    rows: Sequence[PaintedHaplotype],
    proportions: np.ndarray,
    samples: Sequence[str],
    groups: Sequence[str],
) -> "Figure":
    """The first samples' painted chromosomes, and a bar of proportions for every sample."""
    from matplotlib import colormaps

    n_rows, numbers = min(len(samples), MAX_ROWS), np.arange(len(groups))
    figure = _figure(11, 4 + 0.22 * n_rows)
    painted, bars = figure.subplots(2, height_ratios=[0.6 + 0.22 * n_rows, 2])
    colours = colormaps["tab10" if len(groups) <= 10 else "tab20"](numbers % 20)
    _paint_chromosomes(painted, rows, colours)
    _name_ticks(painted.yaxis, samples[:n_rows])
    painted.set(ylim=(n_rows - 0.4, -0.6), title="Local ancestry of each sample's haplotypes")
    edges, tops = np.arange(len(samples) + 1) - 0.5, proportions.cumsum(axis=1).T
    layers = [
        bars.stairs(top, edges, baseline=top - share, fill=True, color=colour)
        for top, share, colour in zip(tops, proportions.T, colours, strict=True)
    ]
    if len(samples) <= 4 * MAX_ROWS:
        bars.vlines(edges, 0, 1, color="white", lw=1)
    _name_ticks(bars.xaxis, samples, rotation=90)
    bars.set(ylabel="Proportion", ylim=(0, 1), xlim=edges[[0, -1]])
    figure.legend(layers, list(map(_text, groups)), loc="outside right upper")
    return figure


def coancestry(lengths: np.ndarray, recipients: Sequence[str], groups: Sequence[str]) -> "Figure":
    """A heat map of the share of each recipient's length that is copied from each group."""
    figure = _figure(5 + 0.25 * min(len(groups), 40), 3.5 + 0.12 * min(len(recipients), 80))
    axes = figure.subplots()
    shares = lengths / np.maximum(lengths.sum(axis=1, keepdims=True), 1e-30)
    image = axes.imshow(shares, aspect="auto", cmap="YlOrRd", vmin=0, interpolation="nearest")
    figure.colorbar(image, label="Share of the length copied")
    _name_ticks(axes.xaxis, groups, rotation=90)
    _name_ticks(axes.yaxis, recipients)
    axes.set(xlabel="Donor group", ylabel="Recipient", title="Coancestry")
    return figure


def surface(
    name: str, switches: np.ndarray, mismatches: np.ndarray, theta: np.ndarray, rho: np.ndarray
) -> "Figure":
    """A hull, and the (θ, ρ) plane: `rho[i]` is the upper edge of vertex i's region."""
    from matplotlib import colormaps

    figure = _figure(11, 4.6)
    hull, plane = figure.subplots(ncols=2)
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


def threading(name: str, *tracks: Sequence[tuple[int, int]]) -> "Figure":
    """One query's set-maximal matches, required regions and cover, as (start, end) sites."""
    matches, required, cover = tracks
    figure = _figure(11, 4)
    axes = figure.subplots()
    ends: list[int] = []
    for start, end in matches:
        row = next((i for i, last in enumerate(ends) if last < start), len(ends))
        ends[row : row + 1] = [end]
        axes.hlines(row + 3, start, end, color="tab:blue", lw=3)
    for i, (start, end) in enumerate(cover):
        axes.hlines(i % 2, start, end, color="tab:red", lw=4)
    for start, end in required:
        axes.axvspan(start, end, facecolor="0.88", edgecolor="white", zorder=0)
    axes.set_yticks([0.5, 3], ["Cover", "Matches"])
    axes.set(
        xlabel="Typed site",
        xmargin=0,
        title=f"Threading of {_text(name)}; required regions in grey",
    )
    return figure


def accuracy(rows: Sequence[tuple[str, str, float, int]]) -> "Figure":
    """The rows of `hapjax compare`."""
    figure = _figure(10, 4)
    dosage, errors = figure.subplots(ncols=2)
    r2 = {name: value for metric, name, value, _ in rows if metric == "r2"}
    dosage.bar_label(dosage.bar(list(r2), list(r2.values())), fmt="%.3f")
    dosage.set(xlabel="Minor allele frequency", ylabel="Dosage r²", ylim=(0, 1.08))
    rates = {}
    for metric, _, value, count in rows:
        if metric == "concordance":
            rates["Discordance"] = 1 - value
        elif metric == "switch_error":
            rates["Switch error"] = value
        elif metric in ("long_switches", "flips"):
            rates[metric.replace("_", " ").capitalize()] = value / count
    errors.bar_label(
        errors.bar(list(rates), [100 * x for x in rates.values()], color="tab:red"), fmt="%.3g"
    )
    errors.set(ylabel="% of calls, or of pairs of heterozygotes")
    return figure


def fitted(history: Sequence[float], positions: np.ndarray, centimorgans: np.ndarray) -> "Figure":
    figure = _figure(11, 4)
    steps, rates = figure.subplots(ncols=2, width_ratios=[1, 3])
    steps.plot(history, ".-")
    steps.set(xlabel="Step", ylabel="Objective")
    edges = np.linspace(positions[0], positions[-1] + 1, 300)
    rates.stairs(
        np.diff(np.interp(edges, positions, centimorgans)) / np.diff(edges) * 1e6, edges / 1e6
    )
    rates.set(xlabel="Position (Mb)", ylabel="cM/Mb")
    return figure
