"""Run the windows of a contig's phasing, in one process or in several, and read the results."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from hapjax.core.alleles import ABSENT
from hapjax.io.spool import Spool
from hapjax.phasing.doubts import other_phasings
from hapjax.study.call_stores import IN_MEMORY, Calls, CallStore
from hapjax.study.contigs import MatchedContig
from hapjax.study.opening import Study
from hapjax.study.phase_windows import PhasedCalls, WindowedPhasing
from hapjax.study.phasing import ContigPhaser
from hapjax.study.report import log, progress
from hapjax.study.seams import Join, PhaseSeam, WindowEnds
from hapjax.study.sharing import Workshare

Fetch = Callable[[int], tuple[PhasedCalls, Join]]
"""Gives the core of a window, by its number."""

_NOT_LOADED = -1


def _with_progress(name: str, contig: WindowedPhasing) -> Iterator[int]:
    """The number of each window."""
    with progress(f"Phasing {name}", "sites", contig.n_records) as bar:
        for number, (start, stop) in enumerate(contig.cores):
            yield number
            bar.update(stop - start)


class SharedPhasing:
    """Contigs whose windows are phased by whichever process comes to them first."""

    def __init__(self, work: Workshare, contigs: Mapping[str, WindowedPhasing]) -> None:
        self._work, self.contigs = work, dict(contigs)
        self._names = {
            name: [f"phase-{i}-{number}" for number in range(len(contig.cores))]
            for i, (name, contig) in enumerate(contigs.items())
        }

    def do_own_share(self) -> None:
        for name, contig in self.contigs.items():
            for number in _with_progress(name, contig):
                if self._work.takes(result := self._names[name][number]):
                    phased, ends = contig.phase(number)
                    self._work.keep(result, phased._asdict() | ends._asdict())

    def results(self, name: str) -> Fetch:
        """It waits for other processes. Of the windows before one, it reads only their ends."""
        names, kept = self._names[name], self._work.kept
        seam, joins = PhaseSeam(len(self.contigs[name].samples)), list[Join]()

        def fetch(number: int) -> tuple[PhasedCalls, Join]:
            for result in names[len(joins) : number + 1]:
                joins.append(seam.join(WindowEnds(**kept(result, WindowEnds._fields))))
            return PhasedCalls(**kept(names[number], PhasedCalls._fields)), joins[number]

        return fetch


def _in_phased_order(calls: np.ndarray, haplotypes: np.ndarray) -> np.ndarray:
    """(sites, samples, 2) calls in the order of their haplotypes. Missing alleles stay so."""
    observed = calls.max(axis=2)
    is_first, goes_first = calls[..., 0] == observed, haplotypes[..., 0] == observed
    turns = (calls[..., 1] != ABSENT) & (is_first != goes_first)
    return np.where(turns[..., None], calls[..., ::-1], calls)


class PhasedStore(CallStore):
    """A store's calls in one phase. A window of the phasing is fetched when it is first read."""

    def __init__(self, old: CallStore, phasing: WindowedPhasing, fetch: Fetch) -> None:
        n = old.n_samples
        alleles, turns = Spool((n, 2), np.int8, IN_MEMORY), Spool((n,), np.uint8, IN_MEMORY)
        super().__init__(n, {"alleles": alleles, "turns": turns})
        self._old, self._phasing, self._fetch = old, phasing, fetch
        self.assessments, self.facts = old.assessments, old.facts.in_one_phase()
        self._stops = np.array([stop for _, stop in phasing.cores])
        self._rows = np.full(phasing.n_records, _NOT_LOADED)
        self._lock = threading.Lock()

    def load(self, number: int) -> None:
        """Windows lie in the spools in the order in which they were loaded."""
        (phased, join), samples = self._fetch(number), self._phasing.samples
        records = np.arange(*self._phasing.cores[number])
        alleles = self._old.read(records).alleles
        alleles[:, samples] = _in_phased_order(alleles[:, samples], phased.joined(join).haplotypes)
        turns = np.zeros(alleles.shape[:2], np.uint8)
        turns[:, samples] = other_phasings(phased.confidence) ^ join.others
        self._rows[records] = self.spools["alleles"].n_rows + np.arange(len(records))
        self.spools["alleles"].append(alleles)
        self.spools["turns"].append(turns)

    def _read(self, name: str, records: np.ndarray, samples: slice) -> np.ndarray:
        with self._lock:
            lacking = records[self._rows[records] == _NOT_LOADED]
            for number in np.unique(self._stops.searchsorted(lacking, "right")).tolist():
                self.load(number)
            return self.spools[name].read(self._rows[records], samples)

    def read(self, records: np.ndarray, samples: slice = slice(None)) -> Calls:
        alleles = self._read("alleles", records, samples)
        return Calls(alleles, np.ones(alleles.shape[:2], np.int32))

    def turns(self, records: np.ndarray, samples: slice) -> np.ndarray:
        return self._read("turns", records, samples)


def _needed_phasing(study: Study, matched: MatchedContig, seed: int) -> WindowedPhasing | None:
    """That of the samples that are not in one phase along a contig, if there are any."""
    store = matched.call_store
    if not (samples := np.flatnonzero(store.facts.unphased)).size:
        return None
    log.info(
        "Phasing %d of %d samples on contig %s first", len(samples), store.n_samples, matched.name
    )
    return ContigPhaser.of(study, matched).by_copying(samples, seed, None, False)


def _replace_store(
    study: Study, matched: MatchedContig, phasing: WindowedPhasing, fetch: Fetch
) -> PhasedStore:
    matched.call_store = store = PhasedStore(matched.call_store, phasing, fetch)
    return study.stack.enter_context(contextlib.closing(store))


def ensure_phased(study: Study, matched: MatchedContig, seed: int = 0) -> None:
    """Replace a contig's calls by phased ones, if any sample needs it."""
    if (phasing := _needed_phasing(study, matched, seed)) is None:
        return
    seam = PhaseSeam(len(phasing.samples))

    def phase_next(number: int) -> tuple[PhasedCalls, Join]:
        phased, ends = phasing.phase(number)
        return phased, seam.join(ends)

    store = _replace_store(study, matched, phasing, phase_next)
    for number in _with_progress(matched.name, phasing):
        store.load(number)


def phase_together(
    work: Workshare, study: Study, contigs: Iterable[MatchedContig], seed: int
) -> None:
    """As `ensure_phased`, with the job's other processes."""
    by_name = {matched.name: matched for matched in contigs}
    needs = ((name, _needed_phasing(study, matched, seed)) for name, matched in by_name.items())
    shared = SharedPhasing(work, {name: need for name, need in needs if need is not None})
    shared.do_own_share()
    for name, phasing in shared.contigs.items():
        _replace_store(study, by_name[name], phasing, shared.results(name))
