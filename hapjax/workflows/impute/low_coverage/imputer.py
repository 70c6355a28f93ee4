"""Cut a study of sequenced samples into windows, tune on one of them, and impute each in turn."""

import contextlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hapjax.core.errors import InputError
from hapjax.imputation.calibration import IDENTITY
from hapjax.imputation.low_coverage.odds import OddsCalibration
from hapjax.imputation.low_coverage.tuning import tune
from hapjax.imputation.tuning import Tuning
from hapjax.io import dosages, headers
from hapjax.io.records import encode
from hapjax.io.selection import listed
from hapjax.study import sequenced_windows
from hapjax.study.report import log
from hapjax.study.sequenced import SequencedStudy
from hapjax.study.sharing import Workshare
from hapjax.workflows.impute import kept
from hapjax.workflows.impute.low_coverage import joins
from hapjax.workflows.impute.low_coverage.window import SampleNotes, SequencedWindow
from hapjax.workflows.impute.records import OutputStyle, TargetLabels, WindowRecords

_DEPTHS_A_LINE, _MOST_NAMES = 6, 30


class SequencingSettings(NamedTuple):
    """`haploid` has the columns of the samples that are declared so."""

    fields: Sequence[str]
    seed: int
    memory: int
    haploid: Sequence[int]


def _header(study: SequencedStudy, fields: Sequence[str]) -> tuple[bytes, int]:
    """With a position that no record lies past."""
    ends = {encode(contig.name): contig.panel_contig.pieces[-1].end for contig in study.contigs}
    lines = [headers.FILE_FORMAT, headers.SOURCE]
    lines += headers.with_true_lengths((contig.line for contig in study.contigs), ends)
    if any(contig.panel_contig.has_extents for contig in study.contigs):
        lines += [headers.definition("INFO", key, *x) for key, x in headers.EXTENT_FIELDS.items()]
    lines += dosages.definitions(fields, of_reads=True)
    return headers.header_text(lines, study.samples), max(ends.values())


def _show_depths(samples: Sequence[str], depths: np.ndarray, has_data: np.ndarray) -> None:
    log.info("Mean depth at the panel's SNPs: %.3g", depths.mean())
    cells = [f"{name} {depth:.3g}" for name, depth in zip(samples, depths, strict=True)]
    for first in range(0, len(cells), _DEPTHS_A_LINE):
        log.info("  %s", ", ".join(cells[first : first + _DEPTHS_A_LINE]))
    if empty := list(itertools.compress(samples, ~has_data)):
        log.warning(
            "sample %s has no reads at the panel's sites, so its results are guesses",
            listed(empty, _MOST_NAMES),
        )


class SequencingImputer:
    def __init__(self, study: SequencedStudy, settings: SequencingSettings) -> None:
        self._study, self._settings = study, settings
        self.runs = sequenced_windows.cut(study, settings.memory)
        self._tuned_on: dict[int, SequencedWindow] = {}
        if study.unindexed and len(self.runs) > 1:
            log.warning(
                "%s has no index, or one older than itself, so it is read through for each of %d "
                "windows; make one with samtools index",
                listed(study.unindexed),
                len(self.runs),
            )

    def _load(self, number: int) -> SequencedWindow:
        is_haploid = np.isin(np.arange(len(self._study.samples)), self._settings.haploid)
        return SequencedWindow(self._study, self.runs[number], is_haploid)

    def _no_reads(self) -> InputError:
        return InputError(
            f"{self._study.name} has no usable reads at the panel's sites, for "
            f"{listed(self._study.samples)}. Check that both are on the same genome build"
        )

    def _tune(self, given: Tuning | None) -> Tuning:
        """Learn what is not given, once, on the largest window that has reads."""
        for number in np.argsort([run.start - run.stop for run in self.runs], kind="stable"):
            window = self._load(number)
            if (depths := window.depths()) is not None:
                tuning = tune(window.model, depths, seed=self._settings.seed, fixed=given)
                log.info("Tuned on the panel: Ne %.3g, mismatch %.2g", tuning.ne, tuning.mismatch)
                self._tuned_on = {} if number else {0: window}
                return tuning
        raise self._no_reads()

    def _shared_tuning(self, work: Workshare, given: Tuning | None) -> Tuning:
        """Process 0 tunes, if need be."""
        if given is not None and isinstance(given.calibration, OddsCalibration):
            return given
        if work.is_leader and work.takes("tuning"):
            work.keep("tuning", kept.as_arrays(self._tune(given)))
        ne, mismatch, table = kept.as_tuning(work.kept("tuning"))
        return Tuning(ne, mismatch, table if table is IDENTITY else OddsCalibration(*table))

    def _turned(self, work: Workshare, number: int, notes: SampleNotes) -> np.ndarray:
        """The samples whose haplotypes must change places, to go on from the window before."""
        before, run = self.runs[number - 1], self.runs[number]
        is_turned = np.zeros(len(notes.left), bool)
        if number and before.contig is run.contig and before.stop == run.start:
            is_turned = joins.disagree(work.kept(f"phase{number - 1}")["sides"], notes.left)
        work.keep(
            f"phase{number}", {"sides": np.where(is_turned[:, None], -notes.right, notes.right)}
        )
        return np.flatnonzero(is_turned)

    def _write_window(self, work: Workshare, number: int, tuning: Tuning) -> None:
        window, settings = self._tuned_on.pop(number, None) or self._load(number), self._settings
        found = joins.TurnedProbabilities(window.rows.stop - window.rows.start)
        with contextlib.closing(found), work.part(number) as stream:
            notes = window.impute(tuning, settings.seed, found)
            found.turned = self._turned(work, number, notes)
            labels = TargetLabels(self.runs[number].contig.name, len(self._study.samples), {})
            style = OutputStyle(settings.fields, by_genotype=True)
            WindowRecords(window.sites, labels, style).write(stream, found)
            tally = np.stack(np.broadcast_arrays(notes.reads, notes.has_data, len(window.snp_rows)))
            work.keep(f"depth{number}", {"tally": tally, "span": window.sites.positions[[0, -1]]})

    def _report_depths(self, work: Workshare) -> None:
        totals, empty = np.zeros((3, len(self._study.samples))), []
        for number, run in enumerate(self.runs):
            found = work.kept(f"depth{number}")
            totals += found["tally"]
            if not found["tally"][1].any():
                empty.append("{}:{}-{}".format(run.contig.name, *found["span"]))
        reads, has_data, n_snps = totals
        if not has_data.any():
            raise self._no_reads()
        if empty:
            log.warning("%s has no reads: expect a low R2", listed(empty, _MOST_NAMES))
        _show_depths(self._study.samples, reads / n_snps.clip(1), has_data > 0)

    def write(self, work: Workshare, given: Tuning | None) -> Tuning:
        """Write this process's share of the windows."""
        tuning = self._shared_tuning(work, given)
        for number in filter(work.takes, range(len(self.runs))):
            self._write_window(work, number, tuning)
        if work.is_leader:
            self._report_depths(work)
        work.finish(len(self.runs), *_header(self._study, self._settings.fields))
        return tuning
