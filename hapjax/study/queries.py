"""A contig's targets as batches of model queries."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hapjax.core import devices, resources
from hapjax.core.alleles import ABSENT, MISSING
from hapjax.io.maps import GeneticMap
from hapjax.ls import streaming
from hapjax.ls.params import Params
from hapjax.panel.core import Panel
from hapjax.panel.shelved import LongQueries, ShelvedPanel
from hapjax.study import parameters
from hapjax.study.opening import MatchedContig, Study
from hapjax.study.phased_contigs import ensure_phased
from hapjax.study.report import log, progress

_SAMPLES_A_THREAD, _BYTES_A_CALL = 128, 64
_RESERVED_BYTES, _BYTES_A_NAME = 400 << 20, 200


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

    def params(self, study: Study, matched: MatchedContig, panel: Panel | ShelvedPanel) -> Params:
        """The parameters at the typed sites."""
        centimorgans = study.maps[matched.name].at(matched.typed_positions)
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


class LongBatch(NamedTuple):
    """A `Batch` whose queries are read a window at a time."""

    labels: list[tuple[str, int]]
    queries: LongQueries


def own_templates(study: Study, matched: MatchedContig) -> list[range]:
    """For each target sample, the panel's haplotypes of the sample with the same name."""
    contig = matched.panel_contig
    ends, targets = np.cumsum(contig.ploidy), set(study.target.samples)
    both = ((i, name) for i, name in enumerate(contig.samples) if name in targets)
    own = {name: range(ends[i] - contig.ploidy[i], ends[i]) for i, name in both}
    return [own.get(name, range(0)) for name in study.target.samples]


def _sample_runs(excluded: list[range], sample_bytes: int) -> Iterator[slice]:
    """Runs of samples that fit in memory, and that each exclude as many templates."""
    affordable = 1 << max(resources.memory() // sample_bytes, 1).bit_length() - 1
    size = min(_SAMPLES_A_THREAD * resources.threads() * devices.count(), affordable)
    changes = np.flatnonzero(np.diff([len(templates) for templates in excluded])) + 1
    edges = np.union1d(changes, [*range(0, len(excluded), size), len(excluded)]).tolist()
    return itertools.starmap(slice, itertools.pairwise(edges))


def _read(
    matched: MatchedContig, run: slice, columns: tuple[np.ndarray, ...], typed: slice
) -> np.ndarray:
    """The genotypes of some samples of a run; or, given their copies too, some haplotypes."""
    calls = matched.calls(typed, run).alleles.transpose(1, 2, 0)[columns]
    return np.where(calls == ABSENT, np.int8(MISSING), calls).swapaxes(1, -1)


def unread_batches(
    study: Study, matched: MatchedContig, sample_bytes: int, leave_out: bool, diploid: bool = False
) -> Iterator[LongBatch]:
    """Phased haplotypes. If `diploid`, the diploid samples of each run come first, as genotypes."""
    names, ploidy = study.target.samples, matched.call_store.ploidy
    if not diploid:
        ensure_phased(study, matched)
    own = own_templates(study, matched)
    if not leave_out and (count := sum(map(bool, own))):
        log.warning("%d target samples are also in the panel; see --leave-out", count)
    excluded = own if leave_out else [range(0)] * len(names)
    for run in _sample_runs(excluded, sample_bytes):
        exclude, as_genotype = np.array(excluded[run], np.int32), (ploidy[run] == 2) & diploid
        as_haplotype = (np.arange(2) < ploidy[run, None]) & ~as_genotype[:, None]
        for columns in (np.nonzero(as_genotype), np.nonzero(as_haplotype)):
            if (samples := columns[0]).size:
                copies = columns[1] + 1 if len(columns) == 2 else np.zeros_like(samples)
                labels = [(names[run.start + i], x) for i, x in np.c_[samples, copies].tolist()]
                read = functools.partial(_read, matched, run, columns)
                yield LongBatch(labels, LongQueries(read, exclude[samples]))


def with_progress(
    label: str, matched: MatchedContig, work: Iterable[LongBatch]
) -> Iterator[LongBatch]:
    with progress(f"{label} {matched.name}", "samples", matched.call_store.n_samples) as bar:
        for batch in work:
            yield batch
            bar.update(len({name for name, _ in batch.labels}))


def batches(
    study: Study,
    matched: MatchedContig,
    label: str,
    *,
    leave_out: bool = False,
    diploid: bool = False,
) -> Iterator[Batch]:
    """`unread_batches` at all typed sites, with a progress bar."""
    work = unread_batches(study, matched, _BYTES_A_CALL * len(matched.typed), leave_out, diploid)
    for labels, (read, exclude) in with_progress(label, matched, work):
        yield Batch(labels, read(slice(None)), exclude if exclude.size else None)


def long_batches(
    study: Study, matched: MatchedContig, panel: ShelvedPanel, label: str, leave_out: bool
) -> Iterator[LongBatch]:
    """For the recursions of `ls.streaming`, whose carried values get a quarter of the memory."""
    carried = 2 * streaming.BYTES_A_TEMPLATE * panel.n_haplotypes * (len(panel.windows) > 1)
    sample_bytes = 4 * (carried + _BYTES_A_CALL * panel.padded_sites)
    return with_progress(label, matched, unread_batches(study, matched, sample_bytes, leave_out))


def shelved_panels(study: Study) -> Iterator[tuple[MatchedContig, ShelvedPanel]]:
    """Each contig with the panel at its typed sites.

    Until the study is closed, the memory limit is what Python, JAX and the names leave for arrays.
    """
    n_names = len(study.index.contigs[0].samples)
    left = resources.memory() - _RESERVED_BYTES - _BYTES_A_NAME * n_names
    study.stack.enter_context(resources.bounded(None, max(left, resources.memory() // 4)))
    for matched in study.typed_contigs:
        pieces = ((blocks, sites.n_alleles) for sites, blocks in matched.typed_pieces())
        panel = study.stack.enter_context(contextlib.closing(ShelvedPanel(pieces)))
        yield matched, panel
        panel.close()
