"""Every kernel, with the size that it is planned at and the budget that it must keep."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks.gpu import calls
from benchmarks.gpu.calls import Call
from benchmarks.gpu.workloads import Size, Workload
from hapjax.imputation.exact import ExactModel
from hapjax.imputation.sampled import SampledModel

HELP = "only the kernels whose names have one of these words, with commas"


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
        cpu_nanoseconds: One core's time a site and query, where docs/benchmarks.md has it. It
            decides only from how many queries a GPU should pay.
        tolerance: The mean difference from the CPU's answer, as a share of that answer.
    """

    name: str
    prepare: Callable[[Workload], Call]
    budget: Budget
    size: Size = Size()
    cpu_nanoseconds: float | None = None
    tolerance: float = 1e-3


def _copying(name: str, **options: object) -> Callable[[Workload], Call]:
    return partial(calls.copying, name=name, **options)


def _known(prepare: Callable[[Workload], Call]) -> Callable[[Workload], Call]:
    return partial(calls.with_known_model, prepare)


def _cover(kind: str) -> Callable[[Workload], Call]:
    return partial(calls.matching, name="cover", kind=kind, capacity=256)


def _surface(method: str, ploidy: int = 1) -> Callable[[Workload], Call]:
    return partial(calls.surface, method=method, ploidy=ploidy)


# At the full size, no GPU would hold a posterior of every template, or a value for every pair.
_SHORT = Size(sites=128)
_PAIRS = Size(haplotypes=100, sites=256)
_FRAGMENTS = Size(haplotypes=200, sites=128)
_READS = Size(haplotypes=2, sites=64)
_FEW = Size(queries=256)

# The budgets that bound a time are the project's targets. The rest are a count and a margin.
_LI_STEPHENS = [
    Entry("textbook dense scan", calls.textbook, Budget(7.5)),
    Entry(
        "ls.log_likelihood",
        _copying("log_likelihood"),
        Budget(2.5, branches=1, nanoseconds=3),
        cpu_nanoseconds=22.2,
    ),
    Entry(
        "ls.log_likelihood, dense",
        _copying("log_likelihood", method="dense"),
        Budget(4, branches=1, nanoseconds=21),
        cpu_nanoseconds=757,
    ),
    Entry(
        "ls.log_likelihood, gradient",
        calls.gradient,
        Budget(10, branches=2, nanoseconds=15, gigabytes=8),
        cpu_nanoseconds=183,
    ),
    Entry("ls.viterbi", calls.viterbi, Budget(5, nanoseconds=10), cpu_nanoseconds=114),
    Entry("ls.viterbi, dense", partial(calls.viterbi, method="dense"), Budget(21)),
    Entry("ls.posterior", _known(_copying("posterior")), Budget(33), _SHORT),
    Entry("ls.allele_posterior", _known(_copying("allele_posterior")), Budget(8)),
    Entry("ls.group_posterior", _known(calls.group_posterior), Budget(13)),
    Entry("ls.sample", _known(calls.sample), Budget(34), tolerance=0.02),
    Entry("score, one window", partial(calls.window, name="summed"), Budget(2.5)),
    Entry("paint, one window", partial(calls.window, name="searched"), Budget(5)),
    Entry("surface, one window", partial(calls.window, name="cheapest"), Budget(3)),
]
_DIPLOID = [
    Entry(
        "ls.diploid.log_likelihood",
        _known(_copying("log_likelihood", ploidy=2)),
        Budget(9),
        _PAIRS,
    ),
    Entry(
        "ls.diploid.log_likelihood, dense",
        _known(_copying("log_likelihood", ploidy=2, method="dense")),
        Budget(14),
        _PAIRS,
    ),
    Entry(
        "ls.diploid.log_likelihood, gradient",
        partial(calls.gradient, ploidy=2),
        Budget(54, branches=2),
        _PAIRS,
    ),
    Entry("ls.diploid.viterbi", partial(calls.viterbi, ploidy=2), Budget(39), _PAIRS),
    Entry(
        "ls.diploid.posterior, marginal",
        _known(_copying("posterior", ploidy=2, marginal=True)),
        Budget(41),
        _PAIRS,
    ),
    Entry(
        "ls.diploid.sample",
        _known(partial(calls.sample, ploidy=2)),
        Budget(49),
        _PAIRS,
        tolerance=0.02,
    ),
]
_COVERS = [
    Entry(
        "mpsc.cover, rightmost", _cover("rightmost"), Budget(4, nanoseconds=3), cpu_nanoseconds=13.5
    ),
    Entry("mpsc.cover, leftmost", _cover("leftmost"), Budget(3), cpu_nanoseconds=12.6),
    Entry("mpsc.cover, set-maximal", _cover("set_maximal"), Budget(8.5)),
    Entry("mpsc.cover, length-maximal", _cover("length_maximal"), Budget(8.5)),
    Entry(
        "mpsc.set_maximal_matches",
        partial(calls.matching, name="set_maximal_matches", capacity=256),
        Budget(7),
        cpu_nanoseconds=44,
    ),
]
_SURFACES = [
    Entry("surface.haploid, probe", _surface("probe"), Budget(6, open_loops=1), _FEW),
    Entry("surface.haploid, hull", _surface("hull"), Budget(11, open_loops=1), _FEW),
    Entry(
        "surface.diploid, probe",
        _surface("probe", 2),
        Budget(17, open_loops=1),
        _PAIRS._replace(queries=256),
    ),
    Entry("surface.paths, diploid", partial(calls.surface_paths, ploidy=2), Budget(15), _PAIRS),
]
_PHASING_AND_IMPUTATION = [
    Entry("probhap.log_likelihood", calls.reads_likelihood, Budget(16), _READS),
    Entry("probhap.phase, messages", calls.reads_messages, Budget(35), _READS),
    Entry("vmm.log_likelihood", calls.fragments_likelihood, Budget(30), _FRAGMENTS),
    Entry("vmm.log_likelihood, gradient", calls.fragments_counts, Budget(33), _FRAGMENTS),
    Entry("vmm.phase", calls.fragments_phase, Budget(90), _FRAGMENTS),
    Entry("impute, exact", partial(calls.imputation, kind=ExactModel), Budget(3)),
    Entry(
        "impute, sampled", partial(calls.imputation, kind=SampledModel), Budget(4), tolerance=0.02
    ),
    Entry("impute, likelihoods", calls.low_coverage, Budget(56), _FEW, tolerance=0.05),
    Entry(
        "ls.diploid.phase, one sweep", calls.phasing, Budget(68), Size(sites=1024), tolerance=0.02
    ),
]
_ANCESTRY = [
    Entry("ancestry.log_likelihood", partial(calls.ancestry, name="log_likelihood"), Budget(4.2)),
    Entry("ancestry.posterior", partial(calls.ancestry, name="posterior"), Budget(11)),
]
ENTRIES = [*_LI_STEPHENS, *_DIPLOID, *_COVERS, *_SURFACES, *_PHASING_AND_IMPUTATION, *_ANCESTRY]


def chosen(words: str | None) -> list[Entry]:
    """The entries whose names have one of some words, which are given with commas."""
    found = [x for x in ENTRIES if any(word in x.name for word in (words or "").split(","))]
    if not found:
        raise SystemExit(f"no kernel's name has {words!r}")
    return found
