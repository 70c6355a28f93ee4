"""A contig's targets as batches of model queries."""

import dataclasses
import itertools
from collections.abc import Iterator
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
        stored = None if params is None else parameters.load(params)
        if stored is None:
            return cls(ne or cls.ne, switch, mismatch)
        mismatch = stored.tuning.mismatch if mismatch is None else mismatch
        return cls(ne or stored.tuning.ne, switch, mismatch, stored.maps, params)

    def params(self, study: Study, shared: MatchedContig, panel: Panel) -> Params:
        """The parameters at the typed sites."""
        centimorgans = study.maps[shared.records.contig].at(panel.positions)
        params = Params.from_map(
            centimorgans, panel.n_haplotypes, ne=self.ne, mismatch=self.mismatch
        )
        if self.mismatch is None:
            params = params._replace(mismatch=np.minimum(params.mismatch, 1 / panel.n_alleles))
        if self.switch is None:
            return params
        # The rate is for neighbouring panel sites, and untyped ones may lie between.
        gaps = np.diff(shared.typed, prepend=shared.typed[0] - 1)
        return params._replace(switch=1 - (1 - self.switch) ** gaps)


class Batch(NamedTuple):
    """Queries with their (sample, haplotype) labels. Haplotypes are 1 and 2; 0 is a genotype."""

    labels: list[tuple[str, int]]
    queries: np.ndarray
    exclude: np.ndarray | None


def own_templates(study: Study, shared: MatchedContig) -> list[range]:
    """For each target sample, the panel's haplotypes of the sample with the same name."""
    assert shared.contig is not None
    ends = np.cumsum(shared.contig.ploidy)
    own = dict(zip(study.index.samples, map(range, ends - shared.contig.ploidy, ends), strict=True))
    return [own.get(name, range(0)) for name in study.target.samples]


def batches(
    study: Study,
    shared: MatchedContig,
    label: str,
    *,
    leave_out: bool = False,
    diploid: bool = False,
) -> Iterator[Batch]:
    """Phased haplotypes, with a progress bar. If `diploid`, diploid samples come as genotypes."""
    samples, ploidy = study.target.samples, shared.stored.ploidy
    if not diploid:
        ensure_phased(study, shared)
    own = own_templates(study, shared)
    if not leave_out and (count := sum(map(bool, own))):
        log.warning("%d target samples are also in the panel; see --leave-out", count)
    own = own if leave_out else [range(0)] * len(samples)
    fit = resources.memory() // (64 * len(shared.typed))
    size = max(1, min(_SAMPLES_A_THREAD * resources.threads() * devices.count(), fit))
    changes = np.flatnonzero(np.diff([len(templates) for templates in own])) + 1
    edges = np.union1d(changes, [*range(0, len(samples), size), len(samples)]).tolist()
    with progress(f"{label} {shared.records.contig}", "samples", len(samples)) as bar:
        for start, stop in itertools.pairwise(edges):
            alleles = shared.calls(samples=slice(start, stop)).alleles
            alleles = np.where(alleles == ABSENT, np.int8(MISSING), alleles)
            copies = ploidy[start:stop, None]
            whole = (copies == 2) & diploid
            groups = np.nonzero(whole), np.nonzero((np.arange(2) < copies) & ~whole)
            for as_genotypes, (who, copy) in zip((True, False), groups, strict=True):
                if len(who):
                    names = [samples[start + i] for i in who]
                    numbers = [0] * len(who) if as_genotypes else (copy + 1).tolist()
                    yield Batch(
                        list(zip(names, numbers, strict=True)),
                        alleles[:, who].swapaxes(0, 1) if as_genotypes else alleles[:, who, copy].T,
                        np.array(own[start:stop])[who] if own[start] else None,
                    )
            bar.update(stop - start)
