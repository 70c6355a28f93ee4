"""Compare a result with the truth. Neither is ever held in memory."""

import contextlib
import itertools

import numpy as np

from hapjax import plot
from hapjax.core.errors import InputError
from hapjax.io import figures, headers, output
from hapjax.io.bulk_variants import BulkVariantFile
from hapjax.io.selection import Regions, Samples, choose_samples, find_samples, listed
from hapjax.io.streams import PathLike, Source
from hapjax.io.variants import Chunk, VariantFile
from hapjax.panel.sites import Sites
from hapjax.study.evidence import CHANCE_SHARE
from hapjax.study.inputs import Inputs
from hapjax.study.matching import MATCHED, Verdict
from hapjax.study.panel_files import PanelPaths, panel_name
from hapjax.study.report import Account, log, progress
from hapjax.workflows.compare import frequencies, linking
from hapjax.workflows.compare.runs import SiteRuns
from hapjax.workflows.compare.stated import StatedDosages
from hapjax.workflows.compare.tally import CallTable, Tally, TrueRun, linked_calls

_BUILD_HINT = "Check that both are on the same genome build."


def _common_samples(truth: Source, result: Source, samples: Samples) -> list[str]:
    known, given = VariantFile(truth).all_samples, VariantFile(result).all_samples
    if samples is not None:
        return [given[i] for i in choose_samples(samples, given, result.name)]
    if not (names := sorted(set(given) & set(known))):
        raise InputError(
            f"the files share no sample: {truth.name} has {listed(known)}; "
            f"{result.name} has {listed(given)}"
        )
    return names


def _keep_truth(
    file: VariantFile,
    samples: list[str],
    region: Regions,
    ref: PanelPaths | None,
    runs: SiteRuns[TrueRun],
) -> None:
    """Fill `runs`, with the calls in the order of `samples`."""
    order = np.array(find_samples(samples, file.samples))
    is_in_order, is_in_panel = (order == np.arange(len(order))).all(), False
    with contextlib.ExitStack() as stack:
        panel = None if ref is None else stack.enter_context(frequencies.allele_counts(ref))
        partners = linking.ContigPartners(file, () if panel is None else panel.contigs)
        bar = stack.enter_context(progress("Reading the truth", "sites"))
        for chunk in file.chunks(region):
            calls = CallTable.of(file, chunk)
            shares = None
            if panel is not None:
                shares = frequencies.in_panel(panel, partners.of(chunk.sites.contig), chunk.sites)
                is_in_panel |= bool(shares.any())
            runs.append(
                chunk.sites, TrueRun(calls if is_in_order else calls.take(order, 1), shares)
            )
            bar.update(len(chunk.sites))
    if ref is not None and not is_in_panel:
        log.warning("%s has none of the truth's ALT alleles, so there is no r2", panel_name(ref))


def _account_for(records: Sites, verdicts: dict[int, Verdict], account: Account) -> None:
    """Records with no verdict are plain matches."""
    done = 0
    for record, verdict in verdicts.items():
        account.add("result", MATCHED, "", records, range(done, record))
        reason = verdict.reason.replace("panel", "truth")
        account.add("result", verdict.outcome, reason, records, [record])
        done = record + 1
    account.add("result", MATCHED, "", records, range(done, len(records)))


class _Comparison:
    """Takes the result's chunks, and judges each against the runs of the truth that face it."""

    def __init__(self, file: VariantFile, truth: SiteRuns[TrueRun], account: Account) -> None:
        self._file, self._truth, self._account = file, truth, account
        self._marks_imputed = (b"INFO", b"IMP") in map(headers.defined, file.header)
        self.tally = Tally(len(file.samples))
        self.unpaired_contigs: list[str] = []
        self._n_records = 0

    @property
    def n_comparable(self) -> int:
        """The sites of the file that has fewer."""
        return min(self._n_records, self._truth.n_sites)

    def read(self, region: Regions) -> None:
        partners = linking.ContigPartners(self._file, self._truth.contigs)
        with progress("Comparing", "sites") as bar:
            by_contig = itertools.groupby(self._file.chunks(region), lambda x: x.sites.contig)
            for contig, chunks in by_contig:
                if (true_contig := partners.of(contig)) is None:
                    self.unpaired_contigs.append(contig)
                for chunk in chunks:
                    self._add(chunk, true_contig)
                    self._n_records += len(chunk.sites)
                    bar.update(len(chunk.sites))
                self.tally.phase.end_contig()

    def _add(self, chunk: Chunk, true_contig: str | None) -> None:
        records, verdicts = chunk.sites, dict[int, Verdict]()
        found = CallTable.of(self._file, chunk)
        stated = StatedDosages(self._file, chunk, self._marks_imputed)
        is_absent = np.ones(len(records), bool)
        for sites, (true, shares) in self._truth.facing(true_contig, records):
            linkage = linking.link(sites, records)
            is_absent[linkage.records] = is_absent[list(linkage.others)] = False
            settled = linking.settle(records, linkage.others)
            verdicts |= settled
            links = [x._replace(record=i) for i, verdict in settled.items() for x in verdict.links]
            if links or len(linkage.records):
                linked = linked_calls(linkage, links, found, true)
                self.tally.add_calls(linked, records)
                self.tally.add_dosages(linked, stated, shares)
        verdicts |= linking.settle(records, dict.fromkeys(np.flatnonzero(is_absent).tolist()))
        _account_for(records, dict(sorted(verdicts.items())), self._account)


def _require_overlap(comparison: _Comparison, file: VariantFile, true_file: VariantFile) -> None:
    tally = comparison.tally
    held = f"{true_file.name} has {true_file.contents()}; {file.name} has {file.contents()}"
    if not tally.n_links:
        raise InputError(f"the files share no site: {held}. {_BUILD_HINT}")
    if tally.n_links <= CHANCE_SHARE * comparison.n_comparable:
        log.warning("the files share only %d sites: %s. %s", tally.n_links, held, _BUILD_HINT)
    if comparison.unpaired_contigs:
        log.warning("the truth has no contig %s", listed(comparison.unpaired_contigs))
    if uncompared := [file.samples[i] for i in np.flatnonzero(~tally.is_compared)]:
        log.warning("sample %s has no genotype that is called in both files", listed(uncompared))


def compare(
    truth: PathLike,
    result: PathLike,
    out: PathLike | None,
    *,
    ref: PanelPaths | None = None,
    region: Regions = None,
    samples: Samples = None,
    report: PathLike | None = None,
    picture: PathLike | None = None,
) -> None:
    """Write a table of accuracy over the samples and sites that both files have."""
    Inputs(ref, result, samples=samples, report=report).check_outputs(out, picture, also=[truth])
    figures.check(picture)
    with (
        Account(report) as account,
        Source(truth) as true_source,
        Source(result) as source,
        SiteRuns[TrueRun]() as true_runs,
    ):
        names = _common_samples(true_source, source, samples)
        true_file, file = BulkVariantFile(true_source, names), BulkVariantFile(source, names)
        _keep_truth(true_file, file.samples, region, ref, true_runs)
        comparison = _Comparison(file, true_runs, account)
        comparison.read(region)
        _require_overlap(comparison, file, true_file)
        rows = list(comparison.tally.rows())
        with output.table(out, ("metric", "bin", "value", "count")) as write:
            for metric, name, value, count in rows:
                write(metric, name, value if isinstance(value, int) else f"{value:.5g}", count)
        figures.save(picture, lambda: plot.accuracy(rows))
    account.show()
