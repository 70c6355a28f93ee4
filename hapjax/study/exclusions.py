"""Alleles of separate records at one position, which no haplotype can carry together.

A 1/2 genotype is often split into two 0/1 records. Phased by themselves, both could land on one
haplotype.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hapjax.panel.sites import Sites
from hapjax.study.matching import NOT_VARIANTS, Verdicts, allele_extent, trimmed

_BASES = frozenset("ACGTN")


class Exclusion(NamedTuple):
    """Two records. `clashes[a, b]` is whether the first's allele a excludes the second's b."""

    first: int
    second: int
    clashes: np.ndarray


def _exclude(one: tuple[str, str], other: tuple[str, str]) -> bool:
    """Whether two different variants at a position, as (REF, ALT), change the same bases.

    A SNP changes the base at the position, and an indel what follows it, so these do not.
    """
    (ref, alt), (other_ref, other_alt) = one, other
    if ref[0] != other_ref[0] or not NOT_VARIANTS.isdisjoint((alt, other_alt)):
        return False
    if "*" in (alt, other_alt):
        return alt != other_alt
    if not _BASES.issuperset(alt + other_alt):
        return alt.startswith("<") and other_alt.startswith("<")
    change_the_base = len({ref[0], alt[0], other_alt[0]}) == 3
    change_the_rest = len(ref + alt) > 2 and len(other_ref + other_alt) > 2
    return change_the_base or change_the_rest


def _clashes(records: Sites, first: int, second: int, verdicts: Verdicts | None) -> np.ndarray:
    """With a spare row and column, since a record with no ALT is phased as one with two alleles."""
    (ref, *alts), (other_ref, *other_alts) = (
        [allele.upper() for allele in records.alleles[record]] for record in (first, second)
    )
    clashes = np.zeros((len(alts) + 2, len(other_alts) + 2), bool)
    for (a, alt), (b, other_alt) in itertools.product(enumerate(alts, 1), enumerate(other_alts, 1)):
        one, other = trimmed(ref, alt), trimmed(other_ref, other_alt)
        extents = allele_extent(records, first, a), allele_extent(records, second, b)
        clashes[a, b] = (one != other or extents[0] != extents[1]) and _exclude(one, other)
    # Alleles of one site of the panel exclude each other, whatever their kinds.
    links = (verdicts[record].links if verdicts else () for record in (first, second))
    for link, other_link in itertools.product(*links):
        if link.site == other_link.site:
            codes, other_codes = np.array(link.recode)[:, None], np.array(other_link.recode)
            clashes[:-1, :-1] |= (codes > 0) & (other_codes > 0) & (codes != other_codes)
    return clashes


def find_exclusions(
    records: Sites, run: slice, verdicts: Verdicts | None = None
) -> Iterator[Exclusion]:
    """Those within a run of records, numbered from its start. `verdicts` link them to a panel."""
    positions = records.positions[run]
    stops = np.searchsorted(positions, positions, side="right")
    for first in np.flatnonzero(np.diff(positions) == 0).tolist():
        for second in range(first + 1, stops[first]):
            clashes = _clashes(records, run.start + first, run.start + second, verdicts)
            if clashes.any():
                yield Exclusion(first, second, clashes)


def _without_fills(calls: np.ndarray, haplotypes: np.ndarray) -> np.ndarray:
    """(samples, 2) haplotypes, with REF in place of each allele that the calls are missing."""
    observed = calls.clip(0)
    straight, turned = ((x == haplotypes).sum(axis=1) for x in (observed, observed[:, ::-1]))
    return np.where((turned > straight)[:, None], observed[:, ::-1], observed)


def separate(
    exclusion: Exclusion,
    calls: np.ndarray,
    sets: np.ndarray,
    haplotypes: np.ndarray,
    confidence: np.ndarray,
) -> None:
    """Move alleles that exclude each other to opposite `haplotypes`, in place.

    A filled allele gives way to an observed one, a call with no phase set to one that has one,
    and else the less certain call to the other. Two calls of one set keep the phase they were
    given. Calls and haplotypes are (samples, sites, 2); the others are (samples, sites).
    """
    first, second, clashes = exclusion
    who = np.flatnonzero(clashes[haplotypes[:, first], haplotypes[:, second]].any(axis=1))
    for record in (first, second):
        haplotypes[who, record] = _without_fills(calls[who, record], haplotypes[who, record])
    one, other = haplotypes[who, first], haplotypes[who, second]
    turning_helps = clashes[one, other].any(axis=1) & ~clashes[one, other[:, ::-1]].any(axis=1)
    own_set, other_set = (sets[who, x] * (calls[who, x].min(axis=1) >= 0) for x in (first, second))
    turns = turning_helps & ((own_set == 0) | (own_set != other_set))
    first_is_less_sure = confidence[who, first] <= confidence[who, second]
    first_gives_way = np.where((own_set == 0) == (other_set == 0), first_is_less_sure, own_set == 0)
    records = np.where(first_gives_way, first, second)[turns]
    haplotypes[who[turns], records] = haplotypes[who[turns], records, ::-1]
