"""Run every benchmark on the backend that JAX finds, and write a table and plots.

Each one checks its answers. Options that it does not know are passed on to them.
"""

import json
import platform
import subprocess
import sys
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.measure import arguments

SUITE = "engine", "surfaces", "covers", "imputation", "reads", "phasing", "scale"
TIMES = "seconds", "ns_a_site", "s_a_query"


def hardware() -> str:
    # In another process, so that this one holds no accelerator while the benchmarks run.
    probe = "import jax; d = jax.devices(); print('JAX', jax.__version__, 'on', d[0].device_kind)"
    backend = subprocess.check_output([sys.executable, "-c", probe], text=True).strip()
    info = Path("/proc/cpuinfo")
    names = [x for x in info.read_text().splitlines() if "model name" in x] if info.exists() else []
    return f"{backend}; {names[0].split(': ')[1] if names else platform.machine()}"


def main() -> None:
    options = arguments(__doc__, None, suite="benchmarks to run, with commas")
    rows_file, title = options.data / "results.jsonl", hardware()
    rows_file.write_text("")
    failed = []
    for name in options.suite.split(",") if options.suite else SUITE:
        command = [sys.executable, "-m", f"benchmarks.{name}", *sys.argv[1:], "--json", rows_file]
        if subprocess.run(command, check=False).returncode:
            failed.append(name)
    rows = [json.loads(line) for line in rows_file.read_text().splitlines()]
    lines, bars = [f"# {title}", "", "| Case | Tool | Figures |", "|---|---|---|"], {}
    for row in rows:
        case, tool = row.pop("case"), row.pop("tool")
        lines.append(f"| {case} | {tool} | {', '.join(f'{k} {v:.5g}' for k, v in row.items())} |")
        for unit in TIMES & row.keys():
            bars.setdefault((case, unit), {})[tool] = row[unit]
    (options.data / "results.md").write_text("\n".join(lines) + "\n")
    n_rows = -(-len(bars) // 3)
    figure = Figure(figsize=(15, 1 + 1.9 * n_rows), layout="constrained")
    for number, ((case, unit), values) in enumerate(bars.items(), 1):
        axes = figure.add_subplot(n_rows, 3, number)
        axes.bar_label(axes.barh(list(values), list(values.values())), fmt="%.3g")
        axes.set(title=case, xlabel=unit.replace("_", " "), xmargin=0.25)
    figure.suptitle(title)
    figure.savefig(options.data / "results.png")
    print(f"Wrote results.md and results.png in {options.data}")
    if failed:
        raise SystemExit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
