"""Calls being phased: what the beam may choose at each, and the haplotypes that choices make."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float32, Int, Int8, Integer

from hapjax.core.alleles import MISSING
from hapjax.phasing import beam

_ALONE, _OPENS, _LINKED, _CLOSES, _INSIDE = range(5)
"""A site is in no phase set; is a set's first, a middle or its last; or lies within its span."""

_RARE = 0.01

Posterior = Float32[np.ndarray, "samples sites options"]


def _last(mask: Bool[np.ndarray, "samples sites"]) -> Int[np.ndarray, "samples sites"]:
    """For each place along the rows, the latest one before it where `mask` holds, or 0."""
    places = np.maximum.accumulate(mask * np.arange(mask.shape[1], dtype=np.int32), axis=1)
    return np.pad(places, [(0, 0), (1, 0)])[:, :-1]


def _roles(
    sets: Integer[np.ndarray, "samples sites"],
) -> tuple[Int8[np.ndarray, "samples sites"], list[tuple[int, np.ndarray]]]:
    """Each site's role, and the (sample, sites) of sets that begin inside another set's span."""
    roles, nested = np.full(sets.shape, _ALONE, np.int8), []
    for sample in np.flatnonzero(sets.any(axis=1)):
        sites = np.flatnonzero(sets[sample])
        sites = sites[np.argsort(sets[sample, sites], kind="stable")]
        groups, reached = np.split(sites, np.flatnonzero(np.diff(sets[sample, sites])) + 1), -1
        for group in sorted((group for group in groups if len(group) > 1), key=lambda x: x[0]):
            if group[0] < reached:
                nested.append((int(sample), group))
                continue
            roles[sample, group[0] : group[-1]], reached = _INSIDE, group[-1]
            roles[sample, group] = _LINKED
            roles[sample, group[[0, -1]]] = _OPENS, _CLOSES
    return roles, nested


def _counts(
    alleles: Integer[np.ndarray, "sites haplotypes"], n_alleles: int
) -> Int[np.ndarray, "sites alleles"]:
    return np.stack([(alleles == allele).sum(axis=1) for allele in range(n_alleles)], axis=1)


class Census(NamedTuple):
    """What all of a window's samples and its reference have between them.

    Attributes:
        n_options: 4 if any allele is missing, and otherwise 2.
    """

    n_alleles: Integer[np.ndarray, " sites"]
    counts: Int[np.ndarray, "sites alleles"]
    n_samples: int
    n_options: int

    @classmethod
    def of(
        cls,
        reference: Integer[np.ndarray, "sites haplotypes"],
        calls: Int8[np.ndarray, "samples sites 2"],
    ) -> "Census":
        cohort = calls.swapaxes(0, 1).reshape(len(reference), -1)
        n_alleles = 1 + np.maximum(cohort.max(axis=1), reference.max(axis=1, initial=1))
        counts = _counts(reference, n_alleles.max()) + _counts(cohort, n_alleles.max())
        return cls(n_alleles, counts, len(calls), 4 if (cohort == MISSING).any() else 2)


class Cohort:
    """(samples, sites, 2) calls: all the samples of a census, or a run of them from the `first`.

    Each call's phase is relative to an anchor: the last heterozygote that opens a phase set, or is
    in none and has no private allele. Posteriors are (samples, sites, options), as in `beam`.

    Attributes:
        alleles: Each call's two candidates: those observed, and then the site's commonest.
        telling: The sites worth a step. At the rest, a rare allele is absent from the samples or
            is private to one, and says little about any phase.
    """

    def __init__(
        self,
        census: Census,
        calls: Int8[np.ndarray, "samples sites 2"],
        sets: Integer[np.ndarray, "samples sites"],
        first: int = 0,
    ) -> None:
        self.census, self.samples, counts = census, slice(first, first + len(calls)), census.counts
        self.missing = (calls == MISSING).sum(axis=2, dtype=np.int8)
        self.heterozygous = (calls[..., 0] != calls[..., 1]) & (self.missing == 0)
        sets = np.where(self.heterozygous, sets, 0)
        self.roles, self.nested = _roles(sets)
        self.alleles = np.where(sets[..., None] != 0, calls, self._candidates(calls, counts))

        alone = self.heterozygous & (self.roles == _ALONE)
        self.private = alone & (counts == 1)[np.arange(len(counts))[:, None], self.alleles].any(2)
        self.anchors = (alone & ~self.private) | (self.roles == _OPENS)
        self.last_anchors = (alone & ~self.private) | (self.roles == _CLOSES)
        self.telling = self._telling(calls, counts)

    @classmethod
    def in_runs(
        cls,
        census: Census,
        calls: Int8[np.ndarray, "samples sites 2"],
        sets: Integer[np.ndarray, "samples sites"],
        size: int,
    ) -> list["Cohort"]:
        """Runs of `size` samples. A site that is telling for one is so for all."""
        runs = (slice(first, first + size) for first in range(0, len(calls), size))
        cohorts = [cls(census, calls[run], sets[run], run.start) for run in runs]
        telling = np.logical_or.reduce([cohort.telling for cohort in cohorts])
        for cohort in cohorts:
            cohort.telling = telling
        return cohorts

    def _candidates(
        self, calls: Int8[np.ndarray, "samples sites 2"], counts: Int[np.ndarray, "sites alleles"]
    ) -> Int8[np.ndarray, "samples sites 2"]:
        commonest, next_commonest = np.argsort(-counts, kind="stable")[:, :2].T.astype(np.int8)
        first = np.where(self.missing == 2, commonest, calls.max(axis=2))
        unobserved = np.where(first == commonest, next_commonest, commonest)
        return np.stack([first, np.where(self.heterozygous, calls.min(axis=2), unobserved)], axis=2)

    def _telling(
        self, calls: Int8[np.ndarray, "samples sites 2"], counts: Int[np.ndarray, "sites alleles"]
    ) -> Bool[np.ndarray, " sites"]:
        has_minor = (calls != counts.argmax(axis=1)[:, None]).any(axis=2)
        at_stake = (self.missing > 0) | (has_minor & ~self.private)
        n_minor = counts.sum(axis=1) - counts.max(axis=1)
        telling = at_stake.any(axis=0) | (n_minor > max(1, _RARE * counts[0].sum()))
        telling[0] = True
        return telling

    def kinds(self, backwards: bool) -> Int8[np.ndarray, "samples sites"]:
        """Each call's kind, in the order of a sweep."""
        way = slice(None, None, -1 if backwards else 1)
        anchors = (self.last_anchors if backwards else self.anchors)[:, way]
        rules = {
            beam.UNKNOWN: self.missing[:, way] == 2,
            beam.HALF_MISSING: self.missing[:, way] == 1,
            beam.HOMOZYGOUS: ~self.heterozygous[:, way],
            beam.FREE: (self.private | (self.roles == _INSIDE))[:, way],
            beam.ANCHOR: anchors & (anchors.cumsum(axis=1, dtype=np.int32) > 1),
        }
        return np.select(list(rules.values()), np.array(list(rules), np.int8), np.int8(beam.FIXED))

    def turned_forwards(self, posterior: Posterior) -> Posterior:
        """Convert, in place, posteriors that are relative to the anchor that follows."""
        between = np.where(self.last_anchors, posterior[..., 1], 0)
        between = np.take_along_axis(between, _last(self.last_anchors), axis=1)
        between *= self.roles <= _OPENS
        between[:, 0] = 0
        posterior[self.last_anchors, :2] = 1, 0
        moves = between * (posterior[..., 0] - posterior[..., 1])
        posterior[..., 0] -= moves
        posterior[..., 1] += moves
        return posterior

    def haplotypes(
        self, posterior: Posterior, cuts: Float32[np.ndarray, "samples sites"] | float = 0.5
    ) -> Int8[np.ndarray, "samples sites 2"]:
        """A call is unlike its anchor if the probability of that is above its cut."""
        either = posterior[..., 0] + posterior[..., 1]
        unlike = posterior[..., 1] > cuts * either
        changes = unlike & self.anchors
        turns = np.logical_xor.accumulate(changes, axis=1) ^ changes ^ unlike
        for sample, sites in self.nested:
            turns[sample, sites] = turns[sample, sites].mean() > 0.5
        result = np.where(turns[..., None], self.alleles[..., ::-1], self.alleles)
        twice = np.where(self.missing > 0, 0, ~self.heterozygous)
        if self.census.n_options > 2:
            twice += np.dstack([either, posterior[..., 2:]]).argmax(axis=2)
        repeated = np.where(twice == 1, self.alleles[..., 0], self.alleles[..., 1])
        return np.where(twice[..., None] > 0, repeated[..., None], result)

    @property
    def _follows(self) -> Bool[np.ndarray, "samples sites"]:
        """Each sample's heterozygotes after its first."""
        return self.heterozygous & (self.heterozygous.cumsum(axis=1) > 1)

    @property
    def in_doubt(self) -> Bool[np.ndarray, "samples sites"]:
        """The heterozygotes whose phase relative to the one before is not given."""
        is_linked = (self.roles == _LINKED) | (self.roles == _CLOSES)
        before = np.take_along_axis(self.roles, _last(self.heterozygous), axis=1)
        return self._follows & ~(is_linked & (before != _INSIDE))

    def confidence(self, posterior: Posterior) -> Float32[np.ndarray, "samples sites"]:
        """The probability of each heterozygote's phase relative to the one before."""
        sure = posterior[..., :2].max(axis=2)
        passed = np.take_along_axis(
            np.where(self.anchors, 1, sure), _last(self.heterozygous), axis=1
        )
        return np.where(self._follows, np.minimum(sure, passed), 1).astype(np.float32)
