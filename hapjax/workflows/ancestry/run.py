"""Learn the model from a panel and targets, and write each haplotype's local ancestry."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hapjax import plot
from hapjax.ancestry import copying, fitting
from hapjax.ancestry.contigs import GroupedContig, gaps_of, room_for
from hapjax.ancestry.fitting import TargetBatch
from hapjax.ancestry.model import Admixture
from hapjax.core.alleles import ABSENT, MISSING
from hapjax.core.errors import InputError
from hapjax.io import ancestries, figures, headers, output, writer
from hapjax.io.ancestries import NO_ANCESTRY
from hapjax.io.groups import NO_GROUP, Groups, read_groups
from hapjax.io.records import encode
from hapjax.io.selection import listed
from hapjax.io.streams import PathLike
from hapjax.study import evidence
from hapjax.study.call_stores import haploid_calls
from hapjax.study.contigs import MatchedContig
from hapjax.study.inputs import Inputs
from hapjax.study.opening import Study, open_study
from hapjax.study.phased_contigs import ensure_phased
from hapjax.study.report import log, progress
from hapjax.workflows.ancestry.calls import AncestryCalls, Tracts

_TRACT_COLUMNS = "#contig", "start", "end", "sample", "haplotype", "ancestry", "probability"


class AncestryFiles(NamedTuple):
    """The files to write. All but the first may be None for none."""

    variants: PathLike | None
    tracts: PathLike | None = None
    summary: PathLike | None = None
    picture: PathLike | None = None


class _AdmixedContig(NamedTuple):
    matched: MatchedContig
    grouped: GroupedContig

    @classmethod
    def of(cls, study: Study, matched: MatchedContig, groups: Groups) -> "_AdmixedContig":
        contig, panel = matched.panel_contig, matched.typed_panel()
        labels = groups.of_haplotypes(contig.samples, contig.ploidy)
        if absent := [name for i, name in enumerate(groups.names) if i not in labels]:
            raise InputError(f"the panel has no sample of {listed(absent)} on contig {contig.name}")
        if not (kept := labels != NO_GROUP).all():
            panel = panel.subset(haplotypes=kept)
        longest = max(len(other.typed) for other in study.typed_contigs)
        gaps = gaps_of(study.maps[matched.name].at(panel.positions))
        return cls(matched, GroupedContig(panel, labels[kept], gaps, room_for(len(gaps), longest)))

    def batches(self, samples: range) -> Iterator[tuple[TargetBatch, np.ndarray, np.ndarray]]:
        """Some samples' haplotypes, which of two each is, and the sites at which each is absent."""
        size = fitting.batch_size(len(self.matched.typed), self.grouped.n_groups) // 2
        for run in (samples[i : i + size] for i in range(0, len(samples), size)):
            columns = slice(run.start, run.stop, run.step)
            calls = self.matched.calls(samples=columns).alleles
            ploidy = self.matched.call_store.ploidy[columns]
            who, copies = np.nonzero(np.arange(2) < ploidy[:, None])
            is_absent = haploid_calls(calls, ploidy).T[who] & (copies == 1)[:, None]
            calls = np.where(calls == ABSENT, np.int8(MISSING), calls)[:, who, copies].T
            yield TargetBatch(self.grouped, calls, np.array(run)[who]), copies, is_absent


def _learn(contigs: Sequence[_AdmixedContig], n_samples: int, seed: int) -> Admixture:
    def batches(samples: range) -> Iterator[TargetBatch]:
        return (batch for contig in contigs for batch, *_ in contig.batches(samples))

    longest = max((contig.grouped for contig in contigs), key=lambda x: len(x.gaps))
    log.info("Learning from the panel and the targets")
    params = fitting.learn(longest, batches, n_samples, seed)
    log.info("Generations since admixture: %.1f", params.generations)
    return params


class _Report:
    """Gathers each sample's proportions and the tracts to draw, and writes all tracts."""

    def __init__(
        self, samples: Sequence[str], groups: Sequence[str], write: Callable[..., None] | None
    ) -> None:
        self._samples, self._groups, self._write = samples, groups, write
        self._totals = np.zeros((len(samples), len(groups)))
        self._drawn: list[plot.PaintedHaplotype] = []

    def add(
        self,
        matched: MatchedContig,
        sample: int,
        copy: int,
        best: np.ndarray,
        posterior: np.ndarray,
    ) -> None:
        self._totals[sample] += (best != NO_ANCESTRY) @ posterior
        tracts, name = Tracts.of(matched.typed_positions, best, posterior), self._samples[sample]
        if sample < plot.MAX_ROWS and len(tracts.starts):
            self._drawn.append(plot.PaintedHaplotype(sample, copy, matched.name, *tracts[:3]))
        if self._write is not None:
            for start, end, group, stated in zip(*tracts, strict=True):
                row = matched.name, start, end, name, copy + 1, self._groups[group]
                self._write(*row, f"{stated:.3f}")

    def save(self, summary: PathLike | None, picture: PathLike | None) -> None:
        shares = self._totals / self._totals.sum(1, keepdims=True)
        means = zip(self._groups, shares.mean(0), strict=True)
        log.info("Ancestry: %s", ", ".join(f"{name} {share:.1%}" for name, share in means))
        if summary is not None:
            with output.table(summary, ("sample", *self._groups)) as write:
                for name, row in zip(self._samples, shares, strict=True):
                    write(name, *(f"{share:.4f}" for share in row))
        figures.save(
            picture, lambda: plot.ancestry(self._drawn, shares, self._samples, self._groups)
        )


def _call(contig: _AdmixedContig, params: Admixture, calls: AncestryCalls, report: _Report) -> None:
    store = contig.matched.call_store
    with progress(f"Ancestry on {contig.matched.name}", "haplotypes", store.ploidy.sum()) as bar:
        for batch, copies, is_absent in contig.batches(range(store.n_samples)):
            posterior = batch.expectations(params).posterior
            best = np.where(is_absent, NO_ANCESTRY, posterior.argmax(2))
            calls.add(batch.samples, copies, best, posterior)
            for haplotype in zip(batch.samples, copies, best, posterior, strict=True):
                report.add(contig.matched, *haplotype)
            bar.update(len(copies))


def _header(study: Study, definitions: list[bytes]) -> tuple[bytes, int]:
    """The header, and the last position of any record."""
    declared = {headers.defined(line): line for line in study.target.header}
    ends = {encode(x.name): int(x.records.positions[-1]) for x in study.typed_contigs}
    contigs = (declared.get((b"contig", name), headers.contig_line(name)) for name in ends)
    lines = [headers.FILE_FORMAT, headers.SOURCE, *headers.with_true_lengths(contigs, ends)]
    if any(matched.records.extents for matched in study.typed_contigs):
        lines += [headers.definition("INFO", key, *x) for key, x in headers.EXTENT_FIELDS.items()]
    return headers.header_text(lines + definitions, study.target.samples), max(ends.values())


def local_ancestry(
    inputs: Inputs,
    groups_file: PathLike,
    files: AncestryFiles,
    *,
    probabilities: bool = False,
    seed: int = 0,
) -> None:
    """Write the ancestry of each target haplotype at each site that the panel has too."""
    inputs.check_outputs(*files, also=[groups_file])
    figures.check(files.picture)
    with open_study(inputs) as study, contextlib.ExitStack() as stack:
        typed, samples = study.typed_contigs, study.target.samples
        in_panel = dict.fromkeys(name for x in typed for name in x.panel_contig.samples)
        groups = read_groups(groups_file, list(in_panel))
        if len(groups.names) > copying.MOST_GROUPS:
            raise InputError(
                f"{groups_file} has {len(groups.names)} groups, such as {listed(groups.names)}; "
                f"the limit is {copying.MOST_GROUPS}"
            )
        header = _header(study, ancestries.definitions(groups.names, probabilities))
        evidence.warn_of_targets_in_panel([x for x in samples if x in groups.of_sample], typed)
        result = stack.enter_context(writer.VariantWriter(files.variants))
        contigs = [_AdmixedContig.of(study, matched, groups) for matched in typed]
        for matched in typed:
            ensure_phased(study, matched, seed)
        params = _learn(contigs, len(samples), seed)

        write = None
        if files.tracts is not None:
            write = stack.enter_context(output.table(files.tracts, _TRACT_COLUMNS))
        report = _Report(samples, groups.names, write)
        for contig in contigs:
            calls = AncestryCalls(contig.matched, len(groups.names), probabilities)
            _call(contig, params, calls, report)
            with result.part() as stream:
                stream.writelines(calls.blocks())
        result.finish(*header)
        report.save(files.summary, files.picture)
