"""A target file's calls, held on disk by contig."""

import contextlib
import itertools
from typing import NamedTuple

import numpy as np

from hapjax.core.alleles import ABSENT, MISSING
from hapjax.io.spool import Spool
from hapjax.io.variants import VariantFile
from hapjax.panel.sites import Region, Sites
from hapjax.study.report import progress


class Calls(NamedTuple):
    """(sites, samples, 2) alleles, and (sites, samples) phase sets, 0 where unphased."""

    alleles: np.ndarray
    sets: np.ndarray

    @property
    def heterozygous(self) -> np.ndarray:
        """Where the order of a call's two alleles matters. That includes `./1`."""
        return (self.alleles[..., 0] != self.alleles[..., 1]) & (self.alleles[..., 1] != ABSENT)


def haploid_calls(alleles: np.ndarray, ploidy: np.ndarray) -> np.ndarray:
    """(sites, samples). A wholly missing call has the ploidy of the one before it."""
    called = (alleles >= 0).any(axis=2)
    source = np.maximum.accumulate(np.where(called, np.arange(len(alleles))[:, None], -1))
    source = np.where(source < 0, called.argmax(axis=0), source)
    haploid = np.take_along_axis(alleles[..., 1] == ABSENT, source, axis=0)
    return np.where(called.any(axis=0), haploid, ploidy == 1)


class CallStore:
    """The calls of one contig.

    Attributes:
        ploidy: Each sample's highest ploidy on the contig.
        unphased: Whether a sample has an unphased heterozygote, or more than one phase set.
    """

    def __init__(self, n_samples: int) -> None:
        self._alleles, self._sets = Spool((n_samples, 2), np.int8), Spool((n_samples,), np.int32)
        self._first_set = np.zeros(n_samples, np.int32)
        self._called = np.zeros(n_samples, bool)
        self._diploid = np.zeros(n_samples, bool)
        self._ever_diploid = np.zeros(n_samples, bool)
        self.unphased = np.zeros(n_samples, bool)

    def append(self, calls: Calls) -> None:
        self._alleles.append(calls.alleles)
        self._sets.append(calls.sets)
        first, second = calls.alleles[..., 0], calls.alleles[..., 1]
        called = (first != MISSING) | (second >= 0)
        self._called |= called.any(axis=0)
        self._diploid |= (called & (second != ABSENT)).any(axis=0)
        self._ever_diploid |= (second != ABSENT).any(axis=0)
        heterozygous = calls.heterozygous
        highest = np.where(heterozygous, calls.sets, 0).max(axis=0)
        self._first_set = np.where(self._first_set == 0, highest, self._first_set)
        apart = (calls.sets == 0) | (calls.sets != self._first_set)
        self.unphased |= (heterozygous & apart).any(axis=0)

    @property
    def ploidy(self) -> np.ndarray:
        # `.` and `./.` are written for either ploidy, so real calls decide where there are any.
        return 1 + np.where(self._called, self._diploid, self._ever_diploid)

    def read(self, records: np.ndarray, samples: slice = slice(None)) -> Calls:
        return Calls(self._alleles.read(records, samples), self._sets.read(records, samples))

    def close(self) -> None:
        self._alleles.close()
        self._sets.close()


def read_targets(
    file: VariantFile, region: Region | None, stack: contextlib.ExitStack
) -> list[tuple[Sites, CallStore]]:
    """Every contig of a file, in order. The storage lives as long as `stack`."""
    contigs = []
    with progress("Reading the targets", "sites") as bar:
        for _, chunks in itertools.groupby(file.chunks(region), lambda chunk: chunk.sites.contig):
            stored = stack.enter_context(contextlib.closing(CallStore(len(file.samples))))
            parts = []
            for chunk in chunks:
                stored.append(Calls(chunk.alleles, file.phase_sets(chunk)))
                parts.append(chunk.sites)
                bar.update(len(chunk.sites))
            contigs.append((Sites.concatenate(parts), stored))
    return contigs
