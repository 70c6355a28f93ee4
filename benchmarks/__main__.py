"""Run every benchmark on the backend that JAX finds, and write a table and plots.

Each one checks its answers. Options that it does not know are passed on to them.
"""

import json
import platform
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from benchmarks.measure import arguments

SUITE = (
    "engine",
    "surfaces",
    "covers",
    "imputation",
    "low_coverage",
    "reads",
    "phasing",
    "ancestry",
    "scale",
    "gpu.sweep",
)
TIMES = "seconds", "ns_a_site", "s_a_query"


class Measured(NamedTuple):
    case: str
    tool: str
    figures: dict[str, float]


def hardware() -> str:
    # In another process, so that this one holds no accelerator while the benchmarks run.
    probe = "import jax; d = jax.devices(); print('JAX', jax.__version__, 'on', d[0].device_kind)"
    backend = subprocess.check_output([sys.executable, "-c", probe], text=True).strip()
    info = Path("/proc/cpuinfo")
    names = [x for x in info.read_text().splitlines() if "model name" in x] if info.exists() else []
    return f"{backend}; {names[0].split(': ')[1] if names else platform.machine()}"


def write_table(path: Path, title: str, rows: list[Measured]) -> None:
    lines = [f"# {title}", "", "| Case | Tool | Figures |", "|---|---|---|"]
    for case, tool, figures in rows:
        cells = ", ".join(f"{name} {value:.5g}" for name, value in figures.items())
        lines.append(f"| {case} | {tool} | {cells} |")
    path.write_text("\n".join(lines) + "\n")


def draw_times(path: Path, title: str, rows: list[Measured]) -> None:
    """A chart for each case, with a bar for each tool."""
    charts: dict[tuple[str, str], dict[str, float]] = {}
    for case, tool, figures in rows:
        for unit in TIMES & figures.keys():
            charts.setdefault((case, unit), {})[tool] = figures[unit]
    n_rows = -(-len(charts) // 3)
    figure = Figure(figsize=(15, 1 + 1.9 * n_rows), layout="constrained")
    for number, ((case, unit), bars) in enumerate(charts.items(), 1):
        axes = figure.add_subplot(n_rows, 3, number)
        axes.bar_label(axes.barh(list(bars), list(bars.values())), fmt="%.3g")
        axes.set(title=case, xlabel=unit.replace("_", " "), xmargin=0.25)
    figure.suptitle(title)
    figure.savefig(path)


def main() -> None:
    options = arguments(__doc__, None, suite="benchmarks to run, with commas")
    rows_file, title = options.data / "results.jsonl", hardware()
    rows_file.write_text("")
    failed = []
    for name in options.suite.split(",") if options.suite else SUITE:
        command = [sys.executable, "-m", f"benchmarks.{name}", *sys.argv[1:], "--json", rows_file]
        if subprocess.run(command, check=False).returncode:
            failed.append(name)
    records = map(json.loads, rows_file.read_text().splitlines())
    rows = [Measured(record.pop("case"), record.pop("tool"), record) for record in records]
    write_table(options.data / "results.md", title, rows)
    draw_times(options.data / "results.png", title, rows)
    print(f"Wrote results.md and results.png in {options.data}")
    if failed:
        raise SystemExit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
