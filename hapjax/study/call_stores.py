"""A contig's calls, held on disk, and what they say of each sample."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, UInt32

from hapjax.core.alleles import ABSENT, MISSING
from hapjax.io.genotypes import FIRST_NAMED_SET
from hapjax.io.records import Record
from hapjax.io.spool import Patchwork, Spool

IN_MEMORY = 1 << 21
"""Every contig has a store at once, so each must soon move to disk."""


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


class SampleFacts(NamedTuple):
    """What some calls say of each sample. Each is a maximum, so calls may be seen in any order.

    Attributes:
        called: Whether any allele is not missing.
        has_named_set: Whether any call has a PS or PSL.
        above_sets: One more than the highest phase set of a heterozygote, or 0 if there is none.
        inverted_set: The lowest such set, with its bits inverted.
    """

    called: Bool[np.ndarray, " samples"]
    called_diploid: Bool[np.ndarray, " samples"]
    written_diploid: Bool[np.ndarray, " samples"]
    has_named_set: Bool[np.ndarray, " samples"]
    above_sets: UInt32[np.ndarray, " samples"]
    inverted_set: UInt32[np.ndarray, " samples"]

    @classmethod
    def blank(cls, n_samples: int) -> "SampleFacts":
        return cls(*np.zeros((4, n_samples), bool), *np.zeros((2, n_samples), np.uint32))

    @classmethod
    def of(cls, calls: Calls) -> "SampleFacts":
        first, second = calls.alleles[..., 0], calls.alleles[..., 1]
        called, is_diploid = (first != MISSING) | (second >= 0), second != ABSENT
        marks = called, called & is_diploid, is_diploid, calls.sets >= FIRST_NAMED_SET
        # Where the others count as 0, a product takes the place of `where`, which is slower.
        heterozygous, sets = calls.heterozygous, calls.sets.view(np.uint32)
        extremes = (((sets + 1) * heterozygous).max(axis=0), (~sets * heterozygous).max(axis=0))
        return cls._make([*(np.asarray(mark.any(axis=0)) for mark in marks), *extremes])

    def merged(self, other: "SampleFacts") -> "SampleFacts":
        return SampleFacts._make(map(np.maximum, self, other))

    def in_one_phase(self) -> "SampleFacts":
        """Those of the same calls, once they have been phased."""
        blank = SampleFacts.blank(len(self.called))
        return SampleFacts(*self[:3], *blank[3:])

    @property
    def unphased(self) -> Bool[np.ndarray, " samples"]:
        """Whether a sample has an unphased heterozygote, or more than one phase set."""
        lowest, highest = ~self.inverted_set, self.above_sets - 1
        return (self.above_sets > 0) & ((lowest == 0) | (lowest != highest))


class CallStore:
    """The calls of one contig.

    Attributes:
        assessments: Each record's QUAL and FILTER.
        spools: What this process has parsed.
        tables: Where every row is read from: the `spools`, unless other processes parsed some.
    """

    def __init__(self, n_samples: int, spools: Mapping[str, Spool] | None = None) -> None:
        self.n_samples, self.facts = n_samples, SampleFacts.blank(n_samples)
        self.assessments: list[tuple[str, str]] = []
        if spools is None:
            alleles = Spool((n_samples, 2), np.int8, IN_MEMORY)
            spools = {"alleles": alleles, "sets": Spool((n_samples,), np.int32, IN_MEMORY)}
        self.spools = spools
        self.tables: Mapping[str, Spool | Patchwork] = spools

    def note(self, batch: list[Record]) -> int:
        """Take in the next records, whoever parses their calls. Gives their number of rows."""
        distinct: dict[tuple[str, str], tuple[str, str]] = {}  # Equal ones share their memory.
        self.assessments += [distinct.setdefault(x, x) for x in (y.assessment for y in batch)]
        return len(batch)

    def append(self, calls: Calls) -> None:
        self.spools["alleles"].append(calls.alleles)
        self.spools["sets"].append(calls.sets)
        self.facts = self.facts.merged(SampleFacts.of(calls))

    @property
    def ploidy(self) -> np.ndarray:
        """Each sample's highest ploidy on the contig."""
        # `.` and `./.` are written for either ploidy, so real calls decide where there are any.
        facts = self.facts
        return 1 + np.where(facts.called, facts.called_diploid, facts.written_diploid)

    @property
    def has_diploid_calls(self) -> bool:
        return bool(self.facts.called_diploid.any())

    def read(self, records: np.ndarray, samples: slice = slice(None)) -> Calls:
        return Calls(*(self.tables[name].read(records, samples) for name in Calls._fields))

    def turns(self, records: np.ndarray, samples: slice) -> np.ndarray | None:
        """The `other_phasings` of calls that were phased in this run."""
        return None

    def close(self) -> None:
        for spool in self.spools.values():
            spool.close()
