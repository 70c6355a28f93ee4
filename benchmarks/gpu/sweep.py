"""Time every kernel on a GPU, for 1 to 65,536 queries, beside its predicted time.

Each answer is checked against the CPU's.
"""

import argparse
import dataclasses
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

import hapjax as hj
from benchmarks.gpu import catalogue, forecast, h100
from benchmarks.gpu.catalogue import Entry
from benchmarks.gpu.workloads import DISTINCT, Workload
from benchmarks.measure import arguments, check, report, timed
from hapjax.core import tiles

BATCHES = [4**power for power in range(9)]
_QUICK_BATCHES, _QUICK_HAPLOTYPES, _QUICK_SITES = [1, 256], 40, 64


class Point(NamedTuple):
    """One batch's seconds. The CPU's are for one core, in proportion from `DISTINCT` queries."""

    n_queries: int
    measured: float
    predicted: float
    on_cpu: float


def on_cpu(entry: Entry, work: Workload) -> tuple[PyTree, float]:
    """The answer in the CPU's schedule, and the seconds that it takes a query."""
    with jax.default_device(jax.devices("cpu")[0]), hj.limits(schedule="cpu", threads=1):
        call = entry.prepare(work)
        timing = timed(lambda: call.function(*call.arguments), 1)
        return jax.device_get(call.answer(timing.result)), timing.seconds / work.n_queries


def _is_close(found: np.ndarray, expected: np.ndarray, tolerance: float) -> bool:
    if expected.dtype.kind != "f":
        return np.array_equal(found, expected)
    return bool(np.abs(found - expected).mean() <= tolerance * np.abs(expected).mean())


def agree(found: PyTree, expected: PyTree, tolerance: float) -> bool:
    """Whether the answers to a batch repeat those to its first queries. Integers must be equal."""
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    return all(
        _is_close(repeat, first, tolerance)
        for values, first in pairs
        for repeat in np.asarray(values).reshape(-1, *first.shape)
    )


def on_device(entry: Entry, work: Workload) -> tuple[PyTree, float, float] | None:
    """The GPU schedule's answer, and its measured and predicted seconds; None if it cannot fit."""
    with hj.limits(schedule="gpu"):
        call = entry.prepare(work)
        traced = jax.jit(call.function).trace(*call.arguments)
        results = jax.tree.leaves(traced.out_info)
        if sum(x.size * x.dtype.itemsize for x in results) > tiles.memory() // 2:
            return None
        program = traced.lower().compile(h100.WITH_TIMES)
    resident = jax.device_put(call.arguments)
    timing = timed(lambda: program(*resident))
    return call.answer(timing.result), timing.seconds, forecast.from_program(program).seconds()


def points(entry: Entry, work: Workload, batches: Sequence[int]) -> Iterator[Point]:
    references: dict[int, tuple[PyTree, float]] = {}
    for batch in batches:
        found = on_device(entry, dataclasses.replace(work, n_queries=batch))
        if found is None:
            print(f"({entry.name}: {batch:,} results do not fit in memory)", file=sys.stderr)
            return
        answer, measured, predicted = found
        distinct = min(batch, DISTINCT)
        if distinct not in references:
            references[distinct] = on_cpu(entry, dataclasses.replace(work, n_queries=distinct))
        expected, cpu_seconds = references[distinct]
        check(agree(answer, expected, entry.tolerance), f"{entry.name}, {batch} queries")
        yield Point(batch, measured, predicted, batch * cpu_seconds)


def sweep(options: argparse.Namespace) -> None:
    for entry in catalogue.chosen(options.kernels):
        size = entry.size
        if options.quick:
            size = size._replace(haplotypes=_QUICK_HAPLOTYPES, sites=_QUICK_SITES)
        work = Workload.coalescent(options.data, size)
        for point in points(entry, work, _QUICK_BATCHES if options.quick else BATCHES):
            unit = 1e9 / (point.n_queries * work.panel.n_sites)
            report(
                f"GPU schedule, {entry.name}",
                f"{point.n_queries:,} queries",
                measured_ns=unit * point.measured,
                predicted_ns=unit * point.predicted,
                one_core_ns=unit * point.on_cpu,
            )


def main() -> None:
    options = arguments(__doc__, None, kernels=catalogue.HELP)
    if jax.default_backend() == "cpu" and options.kernels is None:
        print("(a GPU is not available: left out)", file=sys.stderr)
    else:
        sweep(options)


if __name__ == "__main__":
    main()
