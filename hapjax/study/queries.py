"""A contig's targets as batches of model queries."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hapjax.core import devices, resources
from hapjax.core.alleles import ABSENT, MISSING
from hapjax.io.maps import GeneticMap
from hapjax.ls.params import Params
from hapjax.panel.core import Panel
from hapjax.study import parameters
from hapjax.study.opening import MatchedContig, Study
from hapjax.study.phasing import ensure_phased
from hapjax.study.report import log, progress

_SAMPLES_A_THREAD = 128


@dataclasses.dataclass(frozen=True)
class Rates:
    """How a command sets the model's rates. `switch`, if given, replaces the map and `ne`."""

    ne: float = 1e5
    switch: float | None = None
    mismatch: float | None = None
    learned: dict[str, GeneticMap] | None = None
    file: str | None = None

    @classmethod
    def of(
        cls, params: str | None, ne: float | None, switch: float | None, mismatch: float | None
    ) -> "Rates":
        """Rates that are given outright take the place of those in a file of parameters."""
        if params is None:
            return cls(ne or cls.ne, switch, mismatch)
        tuning, maps = parameters.load(params)
        mismatch = tuning.mismatch if mismatch is None else mismatch
        return cls(ne or tuning.ne, switch, mismatch, maps, params)

    def params(self, study: Study, matched: MatchedContig, panel: Panel) -> Params:
        """The parameters at the typed sites."""
        centimorgans = study.maps[matched.name].at(panel.positions)
        params = Params.from_map(
            centimorgans, panel.n_haplotypes, ne=self.ne, mismatch=self.mismatch
        )
        if self.mismatch is None:
            params = params._replace(mismatch=np.minimum(params.mismatch, 1 / panel.n_alleles))
        if self.switch is None:
            return params
        # The rate is for neighbouring panel sites, and untyped ones may lie between.
        gaps = np.diff(matched.typed, prepend=matched.typed[0] - 1)
        return params._replace(switch=1 - (1 - self.switch) ** gaps)


class Batch(NamedTuple):
    """Queries with their (sample, haplotype) labels. Haplotypes are 1 and 2; 0 is a genotype."""

    labels: list[tuple[str, int]]
    queries: np.ndarray
    exclude: np.ndarray | None


def own_templates(study: Study, matched: MatchedContig) -> list[range]:
    """For each target sample, the panel's haplotypes of the sample with the same name."""
    contig = matched.panel_contig
    ends = np.cumsum(contig.ploidy)
    own = dict(zip(contig.samples, map(range, ends - contig.ploidy, ends), strict=True))
    return [own.get(name, range(0)) for name in study.target.samples]


def _sample_runs(excluded: list[range], n_sites: int) -> Iterator[slice]:
    """Runs of samples that fit in memory, and that each exclude as many templates."""
    affordable = resources.memory() // (64 * n_sites)
    size = max(1, min(_SAMPLES_A_THREAD * resources.threads() * devices.count(), affordable))
    changes = np.flatnonzero(np.diff([len(templates) for templates in excluded])) + 1
    edges = np.union1d(changes, [*range(0, len(excluded), size), len(excluded)]).tolist()
    return itertools.starmap(slice, itertools.pairwise(edges))


def _batches_of(
    names: Sequence[str],
    calls: np.ndarray,
    ploidy: np.ndarray,
    excluded: list[range],
    diploid: bool,
) -> Iterator[Batch]:
    """The genotypes, if `diploid`, and then the haplotypes of (sites, samples, 2) calls."""
    calls = np.where(calls == ABSENT, np.int8(MISSING), calls)
    exclude = np.array(excluded) if excluded[0] else None
    as_genotype = (ploidy == 2) & diploid
    if (samples := np.flatnonzero(as_genotype)).size:
        labels = [(names[sample], 0) for sample in samples.tolist()]
        genotypes = calls[:, samples].swapaxes(0, 1)
        yield Batch(labels, genotypes, None if exclude is None else exclude[samples])
    samples, copies = np.nonzero((np.arange(2) < ploidy[:, None]) & ~as_genotype[:, None])
    if samples.size:
        labels = [(names[i], copy + 1) for i, copy in np.transpose([samples, copies]).tolist()]
        haplotypes = calls[:, samples, copies].T
        yield Batch(labels, haplotypes, None if exclude is None else exclude[samples])


def batches(
    study: Study,
    matched: MatchedContig,
    label: str,
    *,
    leave_out: bool = False,
    diploid: bool = False,
) -> Iterator[Batch]:
    """Phased haplotypes, with a progress bar. If `diploid`, diploid samples come as genotypes."""
    names, ploidy = study.target.samples, matched.call_store.ploidy
    if not diploid:
        ensure_phased(study, matched)
    own = own_templates(study, matched)
    if not leave_out and (count := sum(map(bool, own))):
        log.warning("%d target samples are also in the panel; see --leave-out", count)
    excluded = own if leave_out else [range(0)] * len(names)
    with progress(f"{label} {matched.name}", "samples", len(names)) as bar:
        for run in _sample_runs(excluded, len(matched.typed)):
            calls = matched.calls(samples=run).alleles
            yield from _batches_of(names[run], calls, ploidy[run], excluded[run], diploid)
            bar.update(run.stop - run.start)
