"""The panel and queries that the kernels are planned and timed on."""

import dataclasses
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int8

import hapjax as hj
from benchmarks.panels import grown

DISTINCT = 64
"""A batch repeats this many different queries, so the CPU has only these to answer."""

_POPULATION, _MEGABASES = 5008, 0.4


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
