"""Timing, and the table that every benchmark writes."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

HAPJAX = [sys.executable, "-m", "hapjax"]

Item = TypeVar("Item")
Word = str | Path | float
"""A part of a command."""


def arguments(description: str | None, cores: int | None, **peers: str) -> argparse.Namespace:
    """The options of a benchmark. It confines the process to `cores`, before JAX starts."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, default=Path("benchmarks/data"), help="cache folder")
    parser.add_argument("--real", type=Path, default=os.environ.get("HAPJAX_REAL_DATA"),
                        help="the test folder of Debian's shapeit4-example")  # fmt: skip
    parser.add_argument("--quick", action="store_true", help="small sizes")
    parser.add_argument("--json", type=Path, help="also append the rows to this file")
    for name, text in peers.items():
        parser.add_argument(f"--{name}", help=text)
    options = parser.parse_known_args()[0]
    options.data.mkdir(parents=True, exist_ok=True)
    options.cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if cores and options.cores:
        os.sched_setaffinity(0, options.cores[:cores])
    _rows.file = options.json
    return options


class Timing(NamedTuple):
    """The best warm time, what the first call took beyond it, and the result."""

    seconds: float
    compiling: float
    result: Any


def timed(function: Callable[[], object], repeats: int = 3) -> Timing:
    import jax

    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    best = min(times[1:] or times)
    return Timing(best, max(times[0] - best, 0), result)


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    output: str
    cpu_seconds: float


def run(*command: Word, cwd: str | None = None, env: dict[str, str] | None = None) -> Run:
    """Wall time and peak memory of a command, which must succeed."""
    # A fresh interpreter starts it: a child's peak would otherwise begin at this process's size.
    meter = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "code = subprocess.call(sys.argv[2:]); seconds = time.perf_counter() - start;"
        "used = resource.getrusage(resource.RUSAGE_CHILDREN); cpu = used.ru_utime + used.ru_stime;"
        "print(seconds, used.ru_maxrss, cpu, file=open(sys.argv[1], 'w'), flush=True);"
        "sys.exit(code)"
    )
    with tempfile.NamedTemporaryFile("r") as figures:
        words = [sys.executable, "-c", meter, figures.name, *map(str, command)]
        done = subprocess.run(words, capture_output=True, text=True, check=False, cwd=cwd, env=env)
        if done.returncode:
            raise RuntimeError(f"{command} failed:\n{done.stdout[-1000:]}{done.stderr[-2000:]}")
        seconds, peak, cpu = map(float, figures.read().split())
    return Run(seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), done.stdout, cpu)


def best(count: int, *command: Word, cwd: str | None = None) -> Run:
    """The fastest of some runs."""
    return min(run(*command, cwd=cwd) for _ in range(count))


def warm(*arguments: Word, count: int = 1) -> Run:
    """A hapjax command's later runs, when its kernels come from the compilation cache."""
    run(*HAPJAX, *arguments)
    return best(count, *HAPJAX, *arguments)


def installed(program: str | None, name: str) -> bool:
    if program is None or shutil.which(program) is None:
        print(f"({name} is not available: left out)", file=sys.stderr)
        return False
    return True


class _Rows:
    file: Path | None = None


_rows = _Rows()


def report(case: str, tool: str, **figures: float) -> None:
    cells = ", ".join(f"{name.replace('_', ' ')} {value:.5g}" for name, value in figures.items())
    print(f"{case:<38} {tool:<26} {cells}", flush=True)
    if _rows.file is not None:
        with _rows.file.open("a") as file:
            numbers = {name: float(value) for name, value in figures.items()}
            print(json.dumps({"case": case, "tool": tool, **numbers}), file=file)


def check(condition: object, what: str) -> None:
    if not condition:
        raise SystemExit(f"wrong answer: {what}")


def chosen(
    options: argparse.Namespace, quick: Sequence[Item], full: Sequence[Item]
) -> Sequence[Item]:
    return quick if options.quick else full


def accuracy(truth: Path, result: Path, *options: Word) -> dict[str, float]:
    """`hapjax compare`'s values, by metric and then by bin for r²; and the number of pairs."""
    lines = run(*HAPJAX, "compare", "--truth", truth, result, *options).output.splitlines()
    rows = [line.split("\t") for line in lines[1:]]
    values = {f"r2 {name}" if metric == "r2" else metric: float(x) for metric, name, x, _ in rows}
    return values | {"pairs": sum(float(row[3]) for row in rows if row[0] == "flips")}
