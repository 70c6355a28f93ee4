"""Every public function that takes arrays, with tiny inputs to transform it by.

`python -m tests.transformations` prints the table in docs/jax.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import hapjax as hj
from tests.ancestry.cases import admixed
from tests.cases import as_genotypes, related

ALLELES, QUERIES = related(0, 8, 6, 4, missing=0.05)
PANEL, GENOTYPES, KEY = hj.Panel.from_array(ALLELES), as_genotypes(QUERIES), jax.random.key(0)
QUERIES, COMPLETE = QUERIES[:2], np.maximum(GENOTYPES, 0)
PARAMS, GROUPS = hj.ls.Params(0.1, 0.05), np.arange(6) % 2
PBWT = hj.PBWT.from_panel(PANEL)
READS = hj.Fragments.from_matrix([[0, 1, 1, -1], [1, 0, 1, 0], [-1, 1, 1, 0]], 0.1)
RATES = np.array([0.1, 0.3], np.float32)
ls, diploid, surface, mpsc = hj.ls, hj.ls.diploid, hj.surface, hj.mpsc


class Call(NamedTuple):
    """A function of a batch of two, and optionally one of a rate, with what that rate stands for.

    Attributes:
        traces: False for a function that plans on the host, and must refuse to be traced.
        draws: Whether it is random, so that `vmap` with one key gives other draws than a batch.
    """

    function: Callable
    batch: np.ndarray
    by: str = ""
    of_rate: Callable | None = None
    traces: bool = True
    draws: bool = False


def _copying(function, batch, *more, by="rates, weights, likelihoods"):
    def of_rate(rate):
        return function(PANEL, batch, PARAMS._replace(switch=rate), *more)

    return Call(lambda x: function(PANEL, x, PARAMS, *more), batch, by, of_rate)


def _of_rate(function, by):
    """For a function that takes one rate, not a batch of them."""
    return Call(lambda x: jax.vmap(function)(x) if np.ndim(x) else function(x), RATES, by, function)


def _on_the_host(function, batch):
    return Call(function, batch, traces=False)


def _chain():
    return hj.vmm.fit(COMPLETE, iterations=0, max_order=1).model


def _of_chain(function):
    model = _chain()

    def of_rate(rate):
        scaled = model.probability.astype(np.float32) * (
            rate * np.float32([[1, 0]]) + np.float32([[0, 1]])
        )
        return function(model._replace(probability=scaled), COMPLETE)

    return Call(lambda x: function(model, x), COMPLETE, "probabilities", of_rate)


def _of_admixture(function):
    def at(queries, rate):
        copying = hj.ancestry.Copying(0.3, 0.1, np.eye(2) + 0.1, rate / 4)
        return function(
            PANEL, GROUPS, queries, hj.ancestry.Admixture(np.ones(8), 9, RATES, copying)
        )

    return Call(lambda x: at(x, 0.2), QUERIES, "every parameter", lambda rate: at(QUERIES, rate))


def _fit_of_admixture():
    case = admixed()
    panel, where = hj.Panel.from_array(case.panel), case.positions / 1e6
    return _on_the_host(lambda x: hj.ancestry.fit(panel, case.groups, x, where), case.targets.T[:2])


def _vertex_paths(queries):
    return surface.paths(PANEL, queries, surface.haploid(PANEL, queries, capacity=4))


def _copy_of(alleles, tail):
    """For each item, one path that its first allele names."""
    first = alleles[(..., *[0] * len(tail), None)].clip(0)
    first = first.astype(np.int32).reshape(*first.shape, *[1] * len(tail))
    return jax.numpy.broadcast_to(first, (*first.shape[: -len(tail)], *tail))


CALLS = {
    "ls.log_likelihood": lambda: _copying(ls.log_likelihood, QUERIES, "sparse"),
    "ls.viterbi": lambda: _copying(ls.viterbi, QUERIES, "sparse"),
    "ls.posterior": lambda: _copying(ls.posterior, QUERIES),
    "ls.allele_posterior": lambda: _copying(ls.allele_posterior, QUERIES),
    "ls.group_posterior": lambda: _copying(ls.group_posterior, QUERIES, GROUPS),
    "ls.sample": lambda: Call(lambda x: ls.sample(KEY, PANEL, x, PARAMS), QUERIES, draws=True),
    "ls.fit": lambda: _on_the_host(lambda x: ls.fit(PANEL, x, steps=1), QUERIES),
    "ls.diploid.log_likelihood": lambda: _copying(diploid.log_likelihood, GENOTYPES, "sparse"),
    "ls.diploid.viterbi": lambda: _copying(diploid.viterbi, GENOTYPES),
    "ls.diploid.posterior": lambda: _copying(diploid.posterior, GENOTYPES),
    "ls.diploid.sample": lambda: Call(
        lambda x: diploid.sample(KEY, PANEL, x, PARAMS), GENOTYPES, draws=True
    ),
    "ls.diploid.phase": lambda: _on_the_host(lambda x: diploid.phase(PANEL, x, PARAMS), COMPLETE),
    "impute": lambda: _on_the_host(lambda x: hj.impute(PANEL, x, np.arange(8) / 100), QUERIES),
    "ancestry.log_likelihood": lambda: _of_admixture(hj.ancestry.log_likelihood),
    "ancestry.posterior": lambda: _of_admixture(hj.ancestry.posterior),
    "ancestry.fit": _fit_of_admixture,
    "surface.haploid": lambda: Call(lambda x: surface.haploid(PANEL, x, capacity=4), QUERIES),
    "surface.diploid": lambda: Call(lambda x: surface.diploid(PANEL, x, capacity=4), GENOTYPES),
    "surface.paths": lambda: Call(_vertex_paths, QUERIES),
    "surface.beta": lambda: _of_rate(lambda x: surface.beta(x, 0.2, 6), "θ, ρ"),
    "surface.imputation_error": lambda: Call(
        lambda x: surface.imputation_error(PANEL, np.array([0, 4]), _copy_of(x, (8,))[..., :2], x),
        QUERIES,
    ),
    "surface.switch_error": lambda: Call(
        lambda x: surface.switch_error(PANEL, _copy_of(x, (8, 2)), x), COMPLETE
    ),
    "mpsc.cover": lambda: Call(lambda x: mpsc.cover(PBWT, x, capacity=8), QUERIES),
    "mpsc.set_maximal_matches": lambda: Call(
        lambda x: mpsc.set_maximal_matches(PBWT, x, capacity=8), QUERIES
    ),
    "mpsc.required_regions": lambda: Call(
        lambda x: mpsc.required_regions(PBWT, x, capacity=8), QUERIES
    ),
    "mpsc.carriers": lambda: Call(
        lambda x: mpsc.carriers(PBWT, mpsc.cover(PBWT, x, "rightmost", capacity=8), capacity=2),
        QUERIES,
    ),
    "mpsc.best_templates": lambda: Call(lambda x: mpsc.best_templates(PBWT, x, 3, 2), QUERIES),
    "mpsc.smooth": lambda: _on_the_host(lambda x: mpsc.smooth(PANEL, max_fraction=x[0]), RATES),
    "mpsc.smooth_queries": lambda: _on_the_host(lambda x: mpsc.smooth_queries(PANEL, x), QUERIES),
    "probhap.log_likelihood": lambda: _of_rate(
        lambda x: hj.probhap.log_likelihood(READS, x), "error probabilities"
    ),
    "probhap.phase": lambda: _on_the_host(
        lambda x: hj.probhap.phase(READS.with_error(x[0])), RATES
    ),
    "probhap.recalibrate": lambda: _on_the_host(
        lambda x: hj.probhap.recalibrate(READS.with_error(x[0])), RATES
    ),
    "probhap.polish": lambda: _on_the_host(
        lambda x, found=hj.probhap.phase(READS): hj.probhap.polish(READS.with_error(x[0]), found),  # noqa: B008
        RATES,
    ),
    "probhap.prune": lambda: _on_the_host(
        lambda x, found=hj.probhap.phase(READS): hj.probhap.prune(found, min_link=x[0]),  # noqa: B008
        RATES,
    ),
    "vmm.log_likelihood": lambda: _of_chain(hj.vmm.log_likelihood),
    "vmm.posterior": lambda: _of_chain(lambda model, x: hj.vmm.posterior(model, x, x)),
    "vmm.phase": lambda: _of_chain(hj.vmm.phase)._replace(by="", of_rate=None),
    "vmm.fit": lambda: _on_the_host(lambda x: hj.vmm.fit(x, iterations=0, max_order=1), COMPLETE),
}
"""Each is made only when it is asked for, since some must compute to be made."""


def row(name, call):
    traced = "Yes" if call.traces else "`InputError`"
    derivative = f"By {call.by}" if call.by else "" if call.traces else "`InputError`"
    return f"| `{name}` | {traced} | {traced} | {derivative} |"


if __name__ == "__main__":
    print("| Function | `jit` | `vmap` | `grad` and `jvp` |\n|---|---|---|---|")
    print(*(row(name, make()) for name, make in CALLS.items()), sep="\n")
