"""Compile every kernel for an H100, with no device, and check it against its budget."""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import hapjax as hj
from benchmarks.gpu import catalogue, forecast, h100
from benchmarks.gpu.catalogue import Budget, Entry
from benchmarks.gpu.workloads import Size, Workload
from benchmarks.measure import arguments
from hapjax.core import resources

COLUMNS = (
    "Kernel",
    "Queries × haplotypes × sites",
    "Open loops",
    "Branches",
    "Launches a site",
    "Predicted ns a site and query",
    "Working GB",
    "Predicted to pay from",
    "Seconds to compile",
)


class Row(NamedTuple):
    """A kernel's figures, in the units of a `Budget`."""

    size: Size
    figures: Budget
    break_even: int | None
    compile_seconds: float


def planned(data: Path, entry: Entry) -> Row:
    work = Workload.coalescent(data, entry.size)
    size, start = entry.size._replace(sites=work.panel.n_sites), time.process_time()
    with hj.limits(schedule="gpu", memory=h100.TILE_MEMORY):
        call = entry.prepare(work)
        found = forecast.from_program(h100.compiled(call.function, *call.arguments))
    figures = Budget(
        launches=found.launches / size.sites,
        open_loops=found.open_loops,
        branches=found.branches,
        nanoseconds=1e9 * found.seconds() / (size.sites * size.queries),
        gigabytes=found.temporary_bytes / 1e9,
    )
    cpu_seconds = (entry.cpu_nanoseconds or 0) * size.sites / 1e9
    pays = forecast.break_even(found, size.queries, cpu_seconds)
    return Row(size, figures, pays, time.process_time() - start)


def overruns(entry: Entry, figures: Budget) -> list[str]:
    return [
        f"{entry.name}: {name.replace('_', ' ')} {value:.4g}, but the budget is {most:g}"
        for name, value, most in zip(Budget._fields, figures, entry.budget, strict=True)
        if value > most
    ]


def _cells(entry: Entry, row: Row) -> list[str]:
    figures = row.figures
    a_round = " a round" if figures.open_loops else ""
    pays = "never" if row.break_even is None else f"{row.break_even:,}"
    return [
        entry.name,
        " × ".join(f"{count:,}" for count in row.size),
        str(figures.open_loops),
        str(figures.branches),
        f"{figures.launches:.2f}{a_round}",
        f"{figures.nanoseconds:,.1f}{a_round}",
        f"{figures.gigabytes:.2f}",
        "" if figures.open_loops or entry.cpu_nanoseconds is None else pays,
        f"{row.compile_seconds:.0f}",
    ]


def _print(cells: list[str] | tuple[str, ...]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def _rows(data: Path, entries: list[Entry], workers: int) -> Iterator[Row]:
    if workers == 1:
        yield from map(partial(planned, data), entries)
        return
    Workload.coalescent(data, Size())  # Simulated once, for the workers to read.
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(partial(planned, data), entries)


def main() -> None:
    options = arguments(
        __doc__,
        None,
        kernels=catalogue.HELP,
        workers="processes that compile; the default is one a core",
    )
    entries, failures = catalogue.chosen(options.kernels), []
    rows = _rows(options.data, entries, int(options.workers or resources.cores()))
    _print(COLUMNS)
    _print(["---"] * len(COLUMNS))
    for entry, row in zip(entries, rows, strict=True):
        _print(_cells(entry, row))
        failures += overruns(entry, row.figures)
    if failures:
        raise SystemExit("\n".join(["Over budget:", *failures]))


if __name__ == "__main__":
    main()
