"""Match a target's records to a panel's sites, by position and alleles.

The unit of matching is one ALT allele, so it does not matter which file joins or splits
multi-allelic records.
"""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hapjax.core.alleles import MISSING
from hapjax.io.index import Contig, Index
from hapjax.panel.sites import Extent, Sites

MATCHED, RECODED, DROPPED = "matched", "recoded", "dropped"
KEPT = "kept"
"""In a run's account, a record that matched nothing but is written all the same."""

SWAPPED = "REF and ALT swapped"
FLIPPED = "opposite strand"
DUPLICATE = "duplicate record"
_COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}
NOT_VARIANTS = {"<NON_REF>", "<*>", "<X>", "."}
_NOT_BASES = NOT_VARIANTS | {"*"}


class Link(NamedTuple):
    """A target record that tells about a panel site. `recode[target allele]` is the panel's."""

    site: int
    record: int
    recode: tuple[int, ...]


class Verdict(NamedTuple):
    """What became of a target record. `leftover` lists its ALT alleles that no link carries.

    `ambiguous` marks a record with no ALT whose base fits the panel's site on either strand.
    """

    outcome: str
    reason: str
    links: tuple[Link, ...] = ()
    leftover: tuple[int, ...] = ()
    ambiguous: bool = False


UNSEEN = Verdict(DROPPED, "not in the panel")


def _plain(site: int, record: int) -> Verdict:
    return Verdict(MATCHED, "", (Link(site, record, (0, 1)),))


class Verdicts:
    """The verdict of each record, at first `UNSEEN`. Nearly all take only a few bytes: a record
    that is the same as a biallelic site keeps that site's number, and the unlinked share theirs."""

    def __init__(self, n_records: int) -> None:
        self._entries: list[Verdict | None] = [UNSEEN] * n_records
        self._sites = np.full(n_records, -1, np.int32)
        self._unlinked: dict[Verdict, Verdict] = {}

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, record: int) -> Verdict:
        return self._entries[record] or _plain(int(self._sites[record]), record)

    def __iter__(self) -> Iterator[Verdict]:
        return map(self.__getitem__, range(len(self)))

    def __setitem__(self, record: int, verdict: Verdict) -> None:
        shared = verdict if verdict.links else self._unlinked.setdefault(verdict, verdict)
        self._entries[record], self._sites[record] = shared, -1

    def match_plainly(self, record: int, site: int) -> None:
        self._entries[record], self._sites[record] = None, site

    def plain(self) -> tuple[np.ndarray, np.ndarray]:
        """The records that were matched plainly, and their sites."""
        records = np.flatnonzero(self._sites >= 0)
        return records, self._sites[records]

    def others(self) -> Iterator[Verdict]:
        return filter(None, self._entries)


def is_no_duplicate(verdict: Verdict) -> bool:
    return verdict.reason != DUPLICATE


def trimmed(ref: str, alt: str) -> tuple[str, str]:
    """Without the bases that joining records appends to both."""
    if alt.startswith("<") or alt == "*":
        return ref[:1], alt
    while len(ref) > 1 and len(alt) > 1 and ref[-1] == alt[-1]:
        ref, alt = ref[:-1], alt[:-1]
    return ref, alt


def is_palindromic(alleles: tuple[str, ...]) -> bool:
    bases = [allele for allele in map(str.upper, alleles) if allele not in _NOT_BASES]
    return len(bases) == 2 and _COMPLEMENT.get(bases[0]) == bases[1]


def _same_reach(position: int, one: Extent | None, other: Extent | None) -> bool | None:
    """Whether the extents of two symbolic alleles agree; None if either is not known."""
    if one is None or other is None:
        return None
    # SVLEN's sign changed with VCF 4.4, and before that it was 0 for an inversion.
    lengths = [abs(extent.lengths[0] or 0) for extent in (one, other)]
    if not all(lengths) and one.end is not None and other.end is not None:
        return one.end == other.end
    spans = [(extent.end or position) - position for extent in (one, other)]
    sizes = [length or span for length, span in zip(lengths, spans, strict=True)]
    return sizes[0] == sizes[1] if all(sizes) else None


def allele_extent(sites: Sites, site: int, allele: int) -> Extent | None:
    return sites.extents[site].of_alleles([allele]) if site in sites.extents else None


class _Locus:
    """The panel's sites at one position, against which the target's records there are matched.

    `sites` is numbered as in the whole contig, in which `panel` begins at `offset`.
    """

    def __init__(self, panel: Sites, offset: int, run: range, target: Sites) -> None:
        self.panel, self.offset, self.target = panel, offset, target
        self.position = int(panel.positions[run.start])
        self.sites = {offset + i: tuple(map(str.upper, panel.alleles[i])) for i in run}
        self.variants: dict[tuple[str, str], list[tuple[int, int]]] = collections.defaultdict(list)
        for site, (ref, *alts) in self.sites.items():
            for number, alt in enumerate(alts, 1):
                self.variants[trimmed(ref, alt)].append((site, number))

    def _same_variant(self, record: int, allele: int, ref: str, alt: str) -> list[tuple[int, int]]:
        """The panel's (site, allele) pairs that are the same as an allele of a record."""
        pairs = self.variants.get(trimmed(ref, alt), [])
        if not pairs or not alt.startswith("<") or alt in NOT_VARIANTS:
            return pairs
        own = allele_extent(self.target, record, allele) if allele else None
        extents = (allele_extent(self.panel, site - self.offset, number) for site, number in pairs)
        agreement = [_same_reach(self.position, own, extent) for extent in extents]
        if agreement == [None] and not self._has_rival(record, alt):
            return pairs
        return [pair for pair, agrees in zip(pairs, agreement, strict=True) if agrees]

    def _has_rival(self, record: int, alt: str) -> bool:
        """Whether the target has this symbolic allele here with another extent too."""
        target = self.target
        return any(
            alt in map(str.upper, target.alleles[other])
            and target.extents.get(other) != target.extents.get(record)
            for other in range(*target.span(self.position, self.position))
        )

    def links(self, record: int, alleles: tuple[str, ...], ref: int = 0) -> tuple[Link, ...]:
        """The links of a record, taking its allele `ref` as the reference one."""
        found = {
            i: self._same_variant(record, i, alleles[ref], alt)
            for i, alt in enumerate(alleles)
            if i != ref
        }
        sites = {site for i, pairs in found.items() if alleles[i] != "*" for site, _ in pairs}
        links = []
        for site in sorted(sites):
            # In a split record, 0 means "not this ALT", and so covers the other records' alleles.
            recode = [
                0 if i == ref else dict(found[i]).get(site, 0 if found[i] else MISSING)
                for i in range(len(alleles))
            ]
            links.append(Link(site, record, tuple(recode)))
        return tuple(links)

    def swapped(self, record: int, alleles: tuple[str, ...]) -> tuple[Link, ...]:
        """Only alleles of one length: an indel's swap is another variant."""
        alts = [i for i, allele in enumerate(alleles) if i and allele not in _NOT_BASES]
        if any(len(alleles[i]) != len(alleles[0]) for i in alts):
            return ()
        return next(filter(None, (self.links(record, alleles, i) for i in alts)), ())

    def monomorphic(self, record: int, alleles: tuple[str, ...]) -> tuple[Link, ...]:
        others = (MISSING,) * (len(alleles) - 1)
        return tuple(
            Link(site, record, (names.index(alleles[0]), *others))
            for site, names in self.sites.items()
            if alleles[0] in names and len({len(name) for name in names}) == 1
        )

    def by_length(self, record: int, alleles: tuple[str, ...]) -> tuple[Link, ...]:
        """I and D, if the position has exactly one indel for them to mean."""
        indels = {s: n for s, n in self.sites.items() if len(n) == 2 and len(n[0]) != len(n[1])}
        if len(indels) != 1:
            return ()
        ((site, (ref, alt)),) = indels.items()
        recode = tuple(int((allele == "I") == (len(alt) > len(ref))) for allele in alleles)
        return () if alt.startswith("<") else (Link(site, record, recode),)

    def verdict(self, record: int, written: tuple[str, ...]) -> Verdict:
        alleles = tuple(map(str.upper, written))
        real = [i for i, allele in enumerate(alleles) if i and allele not in NOT_VARIANTS]

        def linked(outcome: str, reason: str, links: tuple[Link, ...]) -> Verdict:
            unused = [i for i in real if all(link.recode[i] == MISSING for link in links)]
            return Verdict(outcome, reason, links, tuple(i for i in unused if alleles[i] != "*"))

        if links := self.links(record, alleles):
            if len(links) > 1 or self.sites[links[0].site] != alleles:
                return linked(RECODED, "alleles split, joined or reordered", links)
            if alleles != written:
                return linked(RECODED, "lower-case bases", links)
            return linked(MATCHED, "", links)
        if set(alleles) <= {"I", "D"} and (links := self.by_length(record, alleles)):
            return linked(RECODED, "I/D alleles", links)
        if not real and (links := self.monomorphic(record, alleles)):
            ambiguous = any(_COMPLEMENT.get(alleles[0]) in self.sites[x.site] for x in links)
            return Verdict(RECODED, "no ALT allele", links, ambiguous=ambiguous)
        if links := self.swapped(record, alleles):
            return linked(RECODED, SWAPPED, links)
        if real and all(allele in _COMPLEMENT or allele in _NOT_BASES for allele in alleles):
            other = tuple(_COMPLEMENT.get(allele, allele) for allele in alleles)
            if links := self.links(record, other) or self.swapped(record, other):
                return linked(RECODED, FLIPPED, links)
        return Verdict(DROPPED, unusable(alleles) or "alleles differ from the panel's")


def unusable(alleles: tuple[str, ...]) -> str | None:
    """Why a record that matched nothing could hardly have matched, if its alleles are the cause."""
    alts = {allele.upper() for allele in alleles[1:]} - NOT_VARIANTS
    if not alts:
        return "no ALT allele"
    if alts == {"*"}:
        return "only a spanning deletion (*)"
    if alts <= {"I", "D"}:
        return "I/D alleles that fit no single indel"
    if all(alt == "*" or set(alt) & set("<[]") for alt in alts):
        return "symbolic allele"
    return None


def match_piece(panel: Sites, offset: int, target: Sites, verdicts: Verdicts) -> None:
    """Set a verdict for each target record at a position of these panel sites."""
    first, stop = target.span(panel.positions[0], panel.positions[-1])
    where = target.positions[first:stop]
    lows = np.searchsorted(panel.positions, where, side="left").tolist()
    highs = np.searchsorted(panel.positions, where, side="right").tolist()
    for record, low, high in zip(range(first, stop), lows, highs, strict=True):
        alleles = target.alleles[record]
        is_plain = high == low + 1 and len(alleles) == 2 and record not in target.extents
        if is_plain and alleles == panel.alleles[low]:
            verdicts.match_plainly(record, offset + low)
        elif low < high:
            locus = _Locus(panel, offset, range(low, high), target)
            verdicts[record] = locus.verdict(record, alleles)


def match_index(index: Index, contig: Contig, target: Sites) -> Verdicts:
    """A first verdict for each target record at a position of a panel's contig."""
    verdicts = Verdicts(len(target))
    for number, (piece, offset) in enumerate(zip(contig.pieces, contig.offsets, strict=False)):
        first, stop = target.span(piece.start, piece.end)
        if first < stop:
            match_piece(index.sites(contig, number), int(offset), target, verdicts)
    return verdicts


def settle(
    target: Sites, verdicts: Verdicts, *, fix_strand: bool, flips: bool, swaps: bool
) -> None:
    """Make first verdicts final, given whether the whole file shows strand flips, and swaps.

    At an A/T or C/G site a flip looks like a swap. So a swap there is believed only if nothing
    else is flipped, and a plain match only if the file does not have both flips and swaps.
    """
    for record, (alleles, verdict) in enumerate(zip(target.alleles, verdicts, strict=True)):
        if verdict == UNSEEN:
            verdicts[record] = Verdict(DROPPED, unusable(alleles) or UNSEEN.reason)
        elif verdict.reason == FLIPPED and not fix_strand:
            verdicts[record] = Verdict(DROPPED, f"{FLIPPED} (--fix-strand recodes these)")
        elif (
            flips
            and verdict.links
            and (swaps or verdict.links[0].recode[0] != 0)
            and (verdict.ambiguous or is_palindromic(alleles))
        ):
            verdicts[record] = Verdict(DROPPED, "A/T or C/G site in a file with strand flips")
    _drop_duplicates(target, verdicts)


def _drop_duplicates(target: Sites, verdicts: Verdicts) -> None:
    """Change the verdict of each record that tells nothing new."""
    told: set[tuple[object, ...]] = set()
    # Records that match as written go first, so that a recoded one never displaces them.
    for record in sorted(target.crowded(), key=lambda r: verdicts[r].outcome != MATCHED):
        links = verdicts[record].links
        facts: set[tuple[object, ...]] = {
            (link.site, allele) for link in links for allele in link.recode if allele >= 0
        }
        alleles = map(str.upper, target.alleles[record])
        facts = facts or {(target.positions[record], target.extents.get(record), *alleles)}
        if facts <= told:
            verdicts[record] = Verdict(DROPPED, DUPLICATE)
        told |= facts


def merge_calls(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Join the (..., 2) calls of two split records.

    A haplotype has one allele at a site, so the second call is turned if both claim the same one.
    """

    def clashes(other: np.ndarray) -> np.ndarray:
        return (first > 0) & (other > 0) & (first != other)

    turn = clashes(second).any(axis=-1) & (second[..., 1] >= MISSING)
    second = np.where(turn[..., None], second[..., ::-1], second)
    unknown = np.minimum(first, second)
    merged = np.where((first > 0) | (second > 0), np.maximum(first, second), unknown)
    return np.where(clashes(second), MISSING, merged)
