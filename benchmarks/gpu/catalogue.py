"""Every kernel, with the size that it is planned at and the budget that it must keep."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks.gpu import calls
from benchmarks.gpu.calls import Call, Size, Workload


class Budget(NamedTuple):
    """The most launches a site, waits a call, predicted nanoseconds and temporary gigabytes."""

    launches: float
    open_loops: int = 0
    branches: int = 0
    nanoseconds: float = math.inf
    gigabytes: float = math.inf


class Entry(NamedTuple):
    """A row of the table.

    Attributes:
        cpu_nanoseconds: One core's time a site and query, as `benchmarks.gpu.sweep` measured it
            on the machine of docs/benchmarks.md. It decides only from when a GPU should pay.
        tolerance: The mean difference from the CPU's answer, as a share of that answer.
    """

    name: str
    prepare: Callable[[Workload], Call]
    budget: Budget
    cpu_nanoseconds: float
    size: Size = Size()
    tolerance: float = 1e-3


# A diploid message has a value for each pair of haplotypes, and a posterior one for each state at
# each site. At the full size neither would fit in any GPU.
_PAIRS = Size(haplotypes=100, sites=256)

ENTRIES = [
    Entry("textbook dense scan", calls.textbook, Budget(7), 1000),
    Entry(
        "ls.log_likelihood",
        partial(calls.copying, name="log_likelihood"),
        Budget(2.5, nanoseconds=3),
        27,
    ),
    Entry(
        "ls.log_likelihood, dense",
        partial(calls.copying, name="log_likelihood", method="dense"),
        Budget(4, nanoseconds=21),
        2900,
    ),
    Entry(
        "ls.log_likelihood, gradient", calls.gradient, Budget(10, nanoseconds=15, gigabytes=8), 475
    ),
    Entry("ls.viterbi", calls.viterbi, Budget(5, nanoseconds=10), 166),
    Entry(
        "mpsc.cover, rightmost",
        partial(calls.matching, name="cover", kind="rightmost", capacity=256),
        Budget(4, nanoseconds=3),
        14,
    ),
    Entry(
        "surface.haploid, probe",
        partial(calls.surface, method="probe"),
        Budget(20, open_loops=1),
        1000,
        Size(queries=256),
    ),
]


def chosen(words: str | None) -> list[Entry]:
    """The entries whose names have one of some words, which are given with commas."""
    found = [x for x in ENTRIES if any(word in x.name for word in (words or "").split(","))]
    if not found:
        raise SystemExit(f"no kernel's name has {words!r}")
    return found
