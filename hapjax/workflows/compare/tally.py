"""Judge a result's calls and dosages against the truth's, a run of sites at a time."""

import operator
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hapjax import metrics
from hapjax.core.alleles import ABSENT, MISSING
from hapjax.io.variants import Chunk, VariantFile
from hapjax.panel.sites import Sites
from hapjax.study.matching import Link
from hapjax.workflows.compare.linking import Linkage
from hapjax.workflows.compare.phase import PhaseTally, Row
from hapjax.workflows.compare.stated import StatedDosages


class CallTable(NamedTuple):
    """(sites, samples) first and second alleles, and phase sets, 0 where unphased."""

    first: np.ndarray
    second: np.ndarray
    sets: np.ndarray

    @classmethod
    def of(cls, file: VariantFile, chunk: Chunk) -> "CallTable":
        # Each allele gets an array of its own, on which NumPy is many times as fast.
        pairs = np.ascontiguousarray(chunk.alleles).view("<i2")[..., 0]
        has_sets = any(map(operator.attrgetter("has_phase_sets"), chunk.records))
        sets = file.phase_sets(chunk) if has_sets else chunk.phased.view(np.int8)
        return cls(pairs.astype(np.int8), (pairs >> 8).astype(np.int8), sets)

    def take(self, index: np.ndarray, axis: int = 0) -> "CallTable":
        return CallTable(*(table.take(index, axis) for table in self))

    @property
    def is_called(self) -> np.ndarray:
        return (self.first != MISSING) & (self.second != MISSING)


class TrueRun(NamedTuple):
    """The calls at some of the truth's sites, and any panel's (sites, alleles) frequencies."""

    calls: CallTable
    frequencies: np.ndarray | None


class LinkedCalls(NamedTuple):
    """A row for each link of a record to a site of the truth, with both in the truth's alleles.

    `recodes` has the links that are not plain, by row.
    """

    records: np.ndarray
    sites: np.ndarray
    recodes: dict[int, tuple[int, ...]]
    found: CallTable
    true: CallTable


def linked_calls(
    linkage: Linkage, links: list[Link], found: CallTable, true: CallTable
) -> LinkedCalls:
    """The plain links and some others, in the order of the records."""
    records = np.append(linkage.records, np.array([link.record for link in links], int))
    sites = np.append(linkage.sites, np.array([link.site for link in links], int))
    order = np.argsort(records, kind="stable")
    rows = np.argsort(order)[len(linkage.records) :].tolist()
    recodes = {row: link.recode for row, link in zip(rows, links, strict=True)}
    records, sites = records[order], sites[order]
    found, true = found.take(records), true.take(sites)
    for row, recode in recodes.items():
        new_allele = np.array([*recode, ABSENT, MISSING], np.int8)
        for alleles in (found.first[row], found.second[row]):
            alleles[:] = new_allele[alleles]
        for alleles in (true.first[row], true.second[row]):
            # A split record says nothing of the truth's other ALT alleles.
            alleles[(alleles > 0) & ~np.isin(alleles, recode)] = 0
    return LinkedCalls(records, sites, recodes, found, true)


class Tally:
    """Sums over the samples and sites that both files have.

    Attributes:
        is_compared: Whether a sample has had a call in both files.
    """

    def __init__(self, n_samples: int) -> None:
        self.n_links = 0
        self.is_compared = np.zeros(n_samples, bool)
        self.phase = PhaseTally(n_samples)
        self._dosages = metrics.DosageSums()
        self._n_calls = self._n_right = self._n_heterozygous = 0

    def add_calls(self, linked: LinkedCalls, records: Sites) -> None:
        found, true = linked.found, linked.true
        is_known = true.is_called
        is_straight = (found.first == true.first) & (found.second == true.second)
        is_turned = (found.first == true.second) & (found.second == true.first)
        is_right, is_compared = is_known & (is_straight | is_turned), is_known & found.is_called
        is_heterozygous = is_right & (true.first != true.second) & (true.second != ABSENT)
        self.n_links += len(linked.records)
        self.is_compared |= is_compared.any(axis=0)
        self._n_calls += int(np.count_nonzero(is_compared))
        self._n_right += int(np.count_nonzero(is_right))
        self._n_heterozygous += int(np.count_nonzero(is_heterozygous))
        positions, is_phased = records.positions[linked.records], is_heterozygous & (found.sets > 0)
        self.phase.add(positions, is_phased, is_straight, found.sets, true.sets)

    def add_dosages(
        self, linked: LinkedCalls, stated: StatedDosages, frequencies: np.ndarray | None
    ) -> None:
        is_judged = stated.is_imputed[linked.records]
        recoded = [(row, recode) for row, recode in linked.recodes.items() if is_judged[row]]
        is_judged[list(linked.recodes)] = False
        if (rows := np.flatnonzero(is_judged)).size:
            dosages = stated.of_alt(linked.records[rows])
            self._add_alleles(linked, rows, np.ones(len(rows), np.int8), dosages, frequencies)
        alts = []
        for row, recode in recoded:
            table = stated.of_record(linked.records[row])
            alts += [(row, code, table[:, own]) for own, code in enumerate(recode) if code > 0]
        if alts:
            rows, alleles, dosages = map(np.array, zip(*alts, strict=True))
            self._add_alleles(linked, rows, alleles, dosages, frequencies)

    def _add_alleles(
        self,
        linked: LinkedCalls,
        rows: np.ndarray,
        alleles: np.ndarray,
        dosages: np.ndarray,
        frequencies: np.ndarray | None,
    ) -> None:
        """The (rows, samples) dosages of one of the truth's ALT alleles at each of some rows."""
        true, allele = linked.true.take(rows), alleles[:, None]
        is_known = true.is_called
        copies = ((true.first == allele).view(np.int8) + (true.second == allele)) * is_known
        ploidy = (np.int8(1) + (true.second != ABSENT)) * is_known
        if frequencies is None:
            n_copies, n_haplotypes = (x.sum(axis=1, dtype=np.int32) for x in (copies, ploidy))
            frequency = n_copies / n_haplotypes.clip(1)
        else:
            frequency = frequencies[linked.sites[rows], alleles]
        truth = copies if is_known.all() else np.where(is_known, copies, np.nan)
        self._dosages.add(frequency, truth, dosages, ploidy)

    def rows(self) -> Iterator[Row]:
        for name, (value, count) in self._dosages.r2().items():
            yield "r2", name, value, count
        yield "concordance", "all", self._n_right / max(self._n_calls, 1), self._n_calls
        n_heterozygous = self._n_heterozygous
        yield "fraction_phased", "all", self.phase.n_phased / max(n_heterozygous, 1), n_heterozygous
        yield from self.phase.rows()
