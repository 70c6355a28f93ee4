"""Statistical phasing of a contig of the targets."""

import collections
import dataclasses
import itertools

import numpy as np

from hapjax import vmm
from hapjax.core import resources
from hapjax.core.alleles import ABSENT
from hapjax.core.errors import InputError
from hapjax.io.maps import GeneticMap
from hapjax.panel.sites import Sites
from hapjax.phasing import rounds, sweeps
from hapjax.study import exclusions
from hapjax.study.call_stores import CallStore
from hapjax.study.contigs import MatchedContig
from hapjax.study.matching import Link
from hapjax.study.opening import Study
from hapjax.study.phase_windows import PhasedCalls, Phaser, WindowCalls, WindowedPhasing

MAX_SITES = 8192
_VMM_SITES = 400
_LEAST_SITES = 64


def _in_record_alleles(link: Link, panel_alleles: np.ndarray) -> np.ndarray:
    """A row of the panel, in the allele numbers of a record that is linked to it.

    To a record with an ALT, the panel's other alleles are "not this ALT". To one with none, they
    are all the ALT that it does not name.
    """
    if link.recode == (0, 1) and panel_alleles.max() <= 1:
        return panel_alleles
    names_one_allele = sum(code >= 0 for code in link.recode) == 1
    codes = range(panel_alleles.max() + 1)
    inverse = [link.recode.index(x) if x in link.recode else names_one_allele for x in codes]
    return np.array(inverse, np.int8).take(panel_alleles)


def _panel_at_records(matched: MatchedContig, records: slice) -> tuple[np.ndarray, np.ndarray]:
    """The panel at a run of target records, in their allele numbers, and which of them it has."""
    links = [x for i in range(records.start, records.stop) for x in matched.verdicts[i].links]
    table = np.zeros((records.stop - records.start, matched.panel_contig.ploidy.sum()), np.int8)
    known = np.zeros(len(table), bool)
    if links:
        places = np.searchsorted(matched.typed, [link.site for link in links])
        pieces = matched.typed_pieces(slice(places.min(), places.max() + 1))
        chunks = (x for _, blocks in pieces for x in blocks.rows(np.arange(blocks.n_sites)))
        links_at = collections.defaultdict(list)
        for place, link in zip(places.tolist(), links, strict=True):
            links_at[place].append(link)
        for place, row in enumerate(itertools.chain.from_iterable(chunks), places.min()):
            for link in links_at[place]:
                record = link.record - records.start
                table[record] = np.maximum(table[record], _in_record_alleles(link, row))
                known[record] = True
    return table, known


@dataclasses.dataclass
class ContigPhaser:
    """One contig's records and calls, and the panel's side of it if that has typed sites."""

    records: Sites
    call_store: CallStore
    genetic_map: GeneticMap
    matched: MatchedContig | None = None

    @classmethod
    def of(cls, study: Study, matched: MatchedContig) -> "ContigPhaser":
        with_panel = matched if len(matched.typed) else None
        return cls(matched.records, matched.call_store, study.maps[matched.name], with_panel)

    @property
    def n_panel_haplotypes(self) -> int:
        return 0 if self.matched is None else int(self.matched.panel_contig.ploidy.sum())

    @property
    def has_templates(self) -> bool:
        """Whether a sample has anything to copy from."""
        return self.n_panel_haplotypes > 0 or self.call_store.n_samples > 1

    def by_copying(
        self, samples: np.ndarray, seed: int, ne: float | None, rephase: bool
    ) -> WindowedPhasing:
        """Phase some samples. The others must be phased already, and serve as templates."""
        if not self.has_templates:
            raise InputError(
                f"one sample cannot be phased by itself on contig {self.records.contig}: give --ref"
            )
        n_samples = self.call_store.n_samples
        others = np.setdiff1d(np.arange(n_samples), samples)
        site_bytes = 4 * self.n_panel_haplotypes + rounds.BYTES_A_CALL * n_samples
        resources.require(_LEAST_SITES * site_bytes, "phasing")

        def phaser(window: WindowCalls) -> PhasedCalls:
            centimorgans = self.genetic_map.at(self.records.positions[window.records])
            n_haplotypes = self.n_panel_haplotypes + 2 * n_samples
            params = sweeps.default_params(centimorgans, n_haplotypes, ne)
            templates = np.zeros((len(centimorgans), 0), np.int8)
            if self.matched is not None:
                templates, doubt = _panel_templates(self.matched, window)
                params = params._replace(mismatch=np.maximum(params.mismatch, doubt))
            if len(others):
                templates = np.hstack([templates, self._haplotypes(others, window.records)])
            calls, n_panel = (window.calls, window.sets), self.n_panel_haplotypes
            found = rounds.phase_cohort(templates, *calls, params, seed, n_panel)
            return PhasedCalls(*found)

        size = min(MAX_SITES, resources.memory() // site_bytes)
        return self._in_windows(size, phaser, samples, rephase)

    def by_fragments(self, min_frequency: float) -> WindowedPhasing:
        """Phase every sample, with the variable-order Markov model."""

        def phaser(window: WindowCalls) -> PhasedCalls:
            model = vmm.fit(window.calls, min_frequency).model
            haplotypes = np.array(vmm.phase(model, window.calls))
            return PhasedCalls(haplotypes, np.ones(window.sets.shape, np.float32))

        return self._in_windows(
            _VMM_SITES, phaser, np.arange(self.call_store.n_samples), rephase=True
        )

    def _haplotypes(self, samples: np.ndarray, records: slice) -> np.ndarray:
        """The (sites, haplotypes) alleles of phased samples, with REF for a missing one."""
        calls = self.call_store.read(np.arange(records.start, records.stop)).alleles[:, samples]
        return np.where(calls == ABSENT, calls[..., :1], calls).clip(0).reshape(len(calls), -1)

    def _in_windows(
        self, size: int, phaser: Phaser, samples: np.ndarray, rephase: bool
    ) -> WindowedPhasing:
        verdicts = None if self.matched is None else self.matched.verdicts

        def with_exclusions(window: WindowCalls) -> PhasedCalls:
            phased = phaser(window)
            for exclusion in exclusions.find_exclusions(self.records, window.records, verdicts):
                exclusions.separate(exclusion, window.calls, window.sets, *phased)
            return phased

        return WindowedPhasing(
            self.call_store, self.records.positions, size, with_exclusions, samples, rephase=rephase
        )


def _panel_templates(matched: MatchedContig, window: WindowCalls) -> tuple[np.ndarray, np.ndarray]:
    """The panel's (sites, haplotypes) alleles in a window, and each site's least mismatch rate.

    Where the panel lacks a site it gets the targets' commoner allele, and is trusted less.
    """
    templates, known = _panel_at_records(matched, window.records)
    frequency = (window.calls > 0).mean(axis=(0, 2))
    templates[~known] = (frequency > 0.5)[~known, None]
    return templates, np.where(known, 0, np.minimum(frequency, 1 - frequency) / 2)
