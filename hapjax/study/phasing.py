"""Statistical phasing of target files, in overlapping windows that are joined."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from hapjax import vmm
from hapjax.core import resources
from hapjax.core.alleles import ABSENT
from hapjax.core.errors import InputError
from hapjax.io.maps import GeneticMap
from hapjax.panel.sites import Sites
from hapjax.phasing import sweeps
from hapjax.study.opening import MatchedContig, Study
from hapjax.study.report import log, progress
from hapjax.study.targets import Calls, CallStore

MAX_SITES = 8192
_VMM_SITES = 400
_LEAST_SITES = 64

Phaser = Callable[[slice, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From a run of records, their (samples, sites, 2) calls and their phase sets, to haplotypes and
confidences."""


def _windows(
    stored: CallStore, n_sites: int, size: int, phaser: Phaser, samples: np.ndarray, rephase: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """(sites, samples, 2) haplotypes and their confidences, a run of sites at a time."""
    flank, who = size // 16, np.arange(len(samples))
    edges = np.linspace(
        0, n_sites, 2 if n_sites <= size else -(-n_sites // (size - 2 * flank)) + 1
    ).astype(int)
    tail = np.zeros((len(who), 0, 2), np.int8)
    last_set, last_turn = np.zeros(len(who), np.int32), np.zeros(len(who), bool)
    for start, stop in itertools.pairwise(edges.tolist()):
        low, high = max(start - flank, 0), min(stop + flank, n_sites)
        alleles, sets = (x.swapaxes(0, 1)[samples] for x in stored.read(np.arange(low, high)))
        calls = np.where(alleles == ABSENT, alleles[..., :1], alleles)
        sets = sets * (not rephase)
        haplotypes, confidence = phaser(slice(low, high), calls, sets)
        core = slice(start - low, stop - low)
        heterozygous = (calls[..., 0] != calls[..., 1]) & (calls.min(axis=2) >= 0)
        in_set = (heterozygous & (sets != 0))[:, core]
        if shared := min(tail.shape[1], high - low):
            # The heterozygote nearest to the join is the one that both windows know best.
            nearness = heterozygous[:, :shared] * (
                2 * shared - np.abs(np.arange(shared) - core.start)
            )
            nearest = nearness.argmax(axis=1)
            turn = haplotypes[who, nearest, 0] != tail[who, nearest, 0]
            confidence[
                ~nearness.any(axis=1), heterozygous[~nearness.any(axis=1)].argmax(axis=1)
            ] = 0.5
            first = core.start + in_set.argmax(axis=1)
            goes_on = in_set.any(axis=1) & (sets[who, first] == last_set)
            turn = np.where(
                goes_on, last_turn != (haplotypes[who, first, 0] != calls[who, first, 0]), turn
            )
        else:
            first = in_set.argmax(axis=1)
            turn = in_set.any(axis=1) & (haplotypes[who, first, 0] != calls[who, first, 0])
        haplotypes = np.where(turn[:, None, None], haplotypes[..., ::-1], haplotypes)
        last, has = core.stop - 1 - in_set[:, ::-1].argmax(axis=1), in_set.any(axis=1)
        last_set = np.where(has, sets[who, last], last_set)
        last_turn = np.where(has, haplotypes[who, last, 0] != calls[who, last, 0], last_turn)
        tail = haplotypes[:, max(stop - flank, 0) - low :]
        yield haplotypes[:, core].swapaxes(0, 1), confidence[:, core].T


def _reference(shared: MatchedContig, records: slice) -> tuple[np.ndarray, np.ndarray]:
    """The panel at a run of target records, in their allele numbers, and which of them it has."""
    assert shared.contig is not None
    links = [link for verdict in shared.verdicts[records] for link in verdict.links]
    table = np.zeros((records.stop - records.start, shared.contig.ploidy.sum()), np.int8)
    known = np.zeros(len(table), bool)
    if links:
        places = np.searchsorted(shared.typed, [link.site for link in links])
        rows = shared.typed_panel(slice(places.min(), places.max() + 1)).to_array()
        for link, row in zip(links, places - places.min(), strict=True):
            inverse = np.array(
                [
                    link.recode.index(a) if a in link.recode else 0
                    for a in range(rows[row].max() + 1)
                ],
                np.int8,
            )
            at = link.record - records.start
            table[at], known[at] = np.maximum(table[at], inverse.take(rows[row])), True
    return table, known


@dataclasses.dataclass
class ContigPhaser:
    """One contig's records and calls, and the panel's side of it if there is one."""

    records: Sites
    stored: CallStore
    genetic_map: GeneticMap
    shared: MatchedContig | None

    def by_copying(
        self, samples: np.ndarray, seed: int, ne: float | None, rephase: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Phase some samples. The others must be phased already, and serve as templates."""
        shared, n_samples = self.shared, len(self.stored.unphased)
        others = np.setdiff1d(np.arange(n_samples), samples)
        n_panel = 0 if shared is None or shared.contig is None else int(shared.contig.ploidy.sum())
        if n_panel + 2 * n_samples < 3:
            raise InputError(
                f"one sample cannot be phased by itself on contig {self.records.contig}: give --ref"
            )
        site_bytes = 8 * n_panel + 160 * n_samples
        resources.require(2 * _LEAST_SITES * site_bytes, "phasing")

        def phaser(
            records: slice, calls: np.ndarray, sets: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            n_sites, where = calls.shape[1], self.genetic_map.at(self.records.positions[records])
            params = sweeps.default_params(where, n_panel + 2 * n_samples, ne)
            reference = np.zeros((n_sites, 0), np.int8)
            if shared is not None and n_panel:
                # Where the panel lacks a site it gets the commoner allele, and is trusted less.
                reference, known = _reference(shared, records)
                frequency = (calls > 0).mean(axis=(0, 2))
                reference[~known] = (frequency > 0.5)[~known, None]
                doubt = np.where(known, 0, np.minimum(frequency, 1 - frequency) / 2)
                params = params._replace(mismatch=np.maximum(params.mismatch, doubt))
            if len(others):
                rest = self.stored.read(np.arange(records.start, records.stop)).alleles[:, others]
                rest = np.where(rest == ABSENT, rest[..., :1], rest).clip(0)
                reference = np.hstack([reference, rest.reshape(n_sites, -1)])
            return sweeps.phase_cohort(reference, calls, sets, params, seed)

        size = min(MAX_SITES, resources.memory() // (2 * site_bytes))
        return self._run(size, phaser, samples, rephase)

    def by_fragments(self, min_frequency: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        def phaser(
            records: slice, calls: np.ndarray, sets: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            model = vmm.fit(calls, min_frequency).model
            return np.asarray(vmm.phase(model, calls)), np.ones(sets.shape, np.float32)

        return self._run(_VMM_SITES, phaser, np.arange(len(self.stored.unphased)), True)

    def _run(
        self, size: int, phaser: Phaser, samples: np.ndarray, rephase: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        with progress(f"Phasing {self.records.contig}", "sites", len(self.records)) as bar:
            for part in _windows(self.stored, len(self.records), size, phaser, samples, rephase):
                bar.update(len(part[0]))
                yield part


def ensure_phased(study: Study, shared: MatchedContig, seed: int = 0) -> None:
    """Replace a contig's calls by phased ones, if any sample needs it. Missing alleles stay so."""
    old = shared.stored
    if not (samples := np.flatnonzero(old.unphased)).size:
        return
    log.info(
        "Phasing %d of %d samples on contig %s first",
        len(samples),
        len(old.unphased),
        shared.records.contig,
    )
    new = study.stack.enter_context(contextlib.closing(CallStore(len(old.unphased))))
    contig, done = ContigPhaser(shared.records, old, study.maps[shared.records.contig], shared), 0
    for haplotypes, _ in contig.by_copying(samples, seed, None, False):
        alleles = old.read(np.arange(done, done + len(haplotypes))).alleles
        calls = alleles[:, samples]
        kept = calls.max(axis=2)
        turns = (calls[..., 1] != ABSENT) & (
            (calls[..., 0] == kept) != (haplotypes[..., 0] == kept)
        )
        alleles[:, samples] = np.where(turns[..., None], calls[..., ::-1], calls)
        new.append(Calls(alleles, np.ones(alleles.shape[:2], np.int32)))
        done += len(alleles)
    shared.stored = new
