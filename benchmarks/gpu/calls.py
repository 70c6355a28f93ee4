"""Each kernel as a function that can be compiled, with its arguments."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int8, PyTree

import hapjax as hj
from benchmarks.panels import grown

PARAMS = hj.ls.Params(np.float32(1e-3), np.float32(1e-4))
DISTINCT = 64
"""A batch repeats this many different queries, so the CPU has only these to answer."""

_POPULATION, _MEGABASES = 5008, 0.6


class Size(NamedTuple):
    queries: int = 4096
    haplotypes: int = _POPULATION
    sites: int = 4096


@dataclasses.dataclass
class Workload:
    """A panel, (distinct, sites) haplotypes from its population, and the length of a batch."""

    panel: hj.Panel
    haplotypes: Int8[np.ndarray, "distinct sites"]
    n_queries: int

    @classmethod
    def coalescent(cls, data: Path, size: Size) -> "Workload":
        return cls(*_coalescent(data, size.haplotypes, size.sites), size.queries)

    def batch(self, rows: np.ndarray) -> np.ndarray:
        return np.resize(rows, (self.n_queries, *rows.shape[1:]))

    @property
    def queries(self) -> Int8[np.ndarray, "queries sites"]:
        return self.batch(self.haplotypes)

    @property
    def genotypes(self) -> Int8[np.ndarray, "queries sites 2"]:
        return self.batch(np.stack([self.haplotypes, np.roll(self.haplotypes, 1, 0)], axis=2))

    def observed(self, ploidy: int) -> np.ndarray:
        return self.queries if ploidy == 1 else self.genotypes


@functools.cache
def _population(data: Path) -> tuple[hj.Panel, np.ndarray]:
    return grown(data, _POPULATION, DISTINCT, _MEGABASES)


@functools.cache
def _coalescent(data: Path, n_haplotypes: int, n_sites: int) -> tuple[hj.Panel, np.ndarray]:
    """The first haplotypes, at the first sites that vary among them."""
    panel, haplotypes = _population(data)
    if n_haplotypes < panel.n_haplotypes:
        panel = panel.subset(haplotypes=slice(n_haplotypes))
    sites = np.flatnonzero(panel.allele_counts.min(axis=1) > 0)[:n_sites]
    return panel.subset(sites=sites), haplotypes[:, sites]


class Call(NamedTuple):
    """`function(*arguments)`. `answer` takes from its result what two devices must agree on."""

    function: Callable[..., PyTree]
    arguments: tuple[PyTree, ...]
    answer: Callable[[PyTree], PyTree] = lambda result: result


def _textbook(
    alleles: Int8[Array, "sites haplotypes"], queries: Int8[Array, "queries sites"]
) -> Float[Array, " queries"]:
    """The forward algorithm as it is usually written, for comparison."""
    n_haplotypes = alleles.shape[1]

    def step(message: Array, site: tuple[Array, Array]) -> tuple[Array, Array]:
        templates, observed = site
        matches = templates[None] == observed[:, None]
        prior = (1 - PARAMS.switch) * message + PARAMS.switch / n_haplotypes
        message = prior * jnp.where(matches, 1 - PARAMS.mismatch, PARAMS.mismatch)
        total = message.sum(axis=1, keepdims=True)
        return message / total, jnp.log(total[:, 0])

    uniform = jnp.full((len(queries), n_haplotypes), 1 / n_haplotypes)
    return lax.scan(step, uniform, (alleles, queries.T))[1].sum(axis=0)


def textbook(work: Workload) -> Call:
    return Call(_textbook, (work.panel.to_array(), work.queries))


def _model(ploidy: int) -> object:
    return hj.ls if ploidy == 1 else hj.ls.diploid


def copying(work: Workload, name: str, ploidy: int = 1, **options: object) -> Call:
    """The Li-Stephens function of this name."""
    function = functools.partial(getattr(_model(ploidy), name), **options)
    return Call(function, (work.panel, work.observed(ploidy), PARAMS))


def viterbi(work: Workload, ploidy: int = 1, **options: object) -> Call:
    """Paths can tie, so their scores are compared."""
    return copying(work, "viterbi", ploidy, **options)._replace(answer=lambda paths: paths.log_prob)


def gradient(work: Workload, ploidy: int = 1) -> Call:
    def mean(panel: hj.Panel, observed: Array, params: hj.ls.Params) -> Array:
        return _model(ploidy).log_likelihood(panel, observed, params).mean()

    return Call(jax.grad(mean, 2), (work.panel, work.observed(ploidy), PARAMS))


def sample(work: Workload, ploidy: int = 1) -> Call:
    """Draws differ, so what is compared is the share of sites at which they copy the query."""
    alleles, observed = work.panel.to_array(), work.observed(ploidy)
    sites = np.arange(len(alleles))[:, None]

    def share_copied(paths: Array) -> np.ndarray:
        copied = alleles[sites, np.reshape(paths, (len(observed), -1, ploidy))]
        return (copied.sum(axis=2) == observed.reshape(copied.shape).sum(axis=2)).mean(axis=1)

    arguments = jax.random.key(0), work.panel, observed, PARAMS
    return Call(_model(ploidy).sample, arguments, share_copied)


def matching(work: Workload, name: str, **options: object) -> Call:
    """The function of this name in `hj.mpsc`."""
    function = functools.partial(getattr(hj.mpsc, name), **options)
    return Call(function, (hj.PBWT.from_panel(work.panel), work.queries))


def surface(work: Workload, method: str, ploidy: int = 1) -> Call:
    solve = hj.surface.haploid if ploidy == 1 else hj.surface.diploid
    function = functools.partial(solve, method=method, capacity=32)
    return Call(function, (work.panel, work.observed(ploidy)))
