"""Impute every sequenced sample in one window."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hapjax.core import devices, resources, schedules, tiles
from hapjax.imputation.low_coverage.model import LANES, LikelihoodModel
from hapjax.imputation.tuning import Tuning
from hapjax.imputation.window import SCALE, Window
from hapjax.io import read_evidence
from hapjax.io.pileups import Snps
from hapjax.io.read_evidence import DEPTH, PHREDS, PLOIDY, Evidence
from hapjax.study.report import progress
from hapjax.study.sequenced import SequencedStudy
from hapjax.study.sequenced_windows import FlankedRun
from hapjax.workflows.impute.low_coverage import joins
from hapjax.workflows.impute.probabilities import NO_HAPLOTYPE, Probabilities, has_spare_thread

_LIKELIHOOD_OF = (10 ** (-np.arange(256) / 10)).astype(np.float32)
_SAMPLES_A_READ = 2 * LANES
_LEAST_PROBABILITY = 2.5e-5
"""A smaller one shows in no call, and as 0 it takes no room."""


class SampleNotes(NamedTuple):
    """For each sample: its reads at the window's SNPs, whether it has data at any of its sites, and
    its `joins.sides` at the window's two edges."""

    reads: np.ndarray
    has_data: np.ndarray
    left: np.ndarray
    right: np.ndarray


def _is_haploid(ploidy: np.ndarray) -> np.ndarray:
    """(rows, samples). Where nothing tells a sample's ploidy, it is that of the row before."""
    is_told = ploidy > 0
    source = np.maximum.accumulate(np.where(is_told, np.arange(len(ploidy))[:, None], -1))
    return np.take_along_axis(ploidy, np.where(source < 0, is_told.argmax(axis=0), source), 0) == 1


def _haplotype_rows(found: np.ndarray, ploidy: np.ndarray, window: Window) -> np.ndarray:
    """(haplotypes, rows) in units of 1/`SCALE`, from (samples, 2, rows) probabilities."""
    if (ploidy == 1).any():
        is_haploid = _is_haploid(ploidy)[window.first_row[window.site]].T
        found = np.where(is_haploid[:, None], found.mean(axis=1, keepdims=True), found)
        found[:, 1][is_haploid] = NO_HAPLOTYPE / SCALE
    values = (found * np.float32(SCALE) + np.float32(0.5)).astype(np.uint16)
    return (values * (found >= _LEAST_PROBABILITY)).reshape(-1, window.n_rows)


def _batching(model: LikelihoodModel) -> tuple[int, int]:
    """The samples to impute at once, and the threads that each take such a batch."""
    lane_bytes = model.tree.lane_bytes
    if schedules.on_gpu() or devices.count() > 1:
        n_tiles = resources.memory() // (LANES * 64 * model.window.n_rows)
        return LANES * int(np.clip(n_tiles, 1, 32 * devices.count())), 1
    tile_bytes = tiles.tile_size(lane_bytes, lanes=LANES) * lane_bytes
    return LANES, min(resources.threads(), resources.memory() // tile_bytes) * has_spare_thread()


class SequencedWindow:
    """A window's model and its samples' evidence. `sites` and `rows` leave out its flanks."""

    def __init__(self, study: SequencedStudy, run: FlankedRun, is_haploid: np.ndarray) -> None:
        sites, blocks = study.index.read(run.contig.panel_contig, run.low, run.high)
        centimorgans = study.maps[run.contig.name].at(sites.positions)
        window = Window(blocks, sites.n_alleles, centimorgans, np.zeros(0, int))
        self.model, start, stop = LikelihoodModel(window), run.start - run.low, run.stop - run.low
        self.sites = sites.take(np.arange(start, stop))
        self.rows = slice(*window.first_row[[start, stop]].tolist())
        self.snp_rows = self.rows.start + Snps.of(self.sites).rows
        self._read, self._is_haploid = run.contig.reader(sites, run.low), is_haploid

    def _batches(self, size: int) -> Iterator[Evidence]:
        step = size * -(-_SAMPLES_A_READ // size)
        for first in range(0, len(self._is_haploid), step):
            evidence = self._read(samples := slice(first, first + step))
            if self._is_haploid[samples].any():
                read_evidence.make_haploid(evidence, self._is_haploid[samples])
            yield from (evidence[:, x : x + size] for x in range(0, evidence.shape[1], size))

    def depths(self) -> np.ndarray | None:
        """(targets, rows), of the first few samples that have any reads here."""
        for evidence in self._batches(_SAMPLES_A_READ):
            if (has_reads := evidence[..., PHREDS].any(axis=(0, 2))).any():
                return evidence[:, has_reads, DEPTH].T
        return None

    def _impute_batch(
        self, evidence: Evidence, tuning: Tuning, seed: int
    ) -> tuple[np.ndarray, SampleNotes]:
        n, phreds = evidence.shape[1], evidence[..., PHREDS].swapaxes(0, 1)
        # A short last tile would need a program of its own.
        lanes = np.arange(n + -n % LANES * (len(self._is_haploid) > LANES)) % n
        found = self.model.impute(_LIKELIHOOD_OF[phreds[lanes]], tuning, seed)[:n]
        notes = SampleNotes(
            evidence[self.snp_rows, :, DEPTH].sum(axis=0, dtype=np.int64),
            phreds[:, self.rows].max(axis=(1, 2)) > 0,
            joins.sides(found, self.rows.start),
            joins.sides(found, self.rows.stop),
        )
        return _haplotype_rows(found, evidence[..., PLOIDY], self.model.window)[:, self.rows], notes

    def impute(self, tuning: Tuning, seed: int, into: Probabilities) -> SampleNotes:
        size, workers = _batching(self.model)
        results = tiles.ahead(
            lambda evidence: self._impute_batch(evidence, tuning, seed),
            self._batches(size),
            workers,
            lead=2 * workers - 1,
        )
        label, parts = f"Imputing {self.sites.contig}:{self.sites.positions[0]:,}", []
        with progress(label, "samples", len(self._is_haploid)) as bar, contextlib.closing(results):
            for values, notes in results:
                into.append(values)
                parts.append(notes)
                bar.update(len(values) // 2)
        return SampleNotes(*map(np.concatenate, zip(*parts, strict=True)))
