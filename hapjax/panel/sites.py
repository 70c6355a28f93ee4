"""What a variant file says about its sites, and the contigs and regions that select them."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

MAX_POSITION = 2**31 - 1
_PLINK_NUMBERS = {"23": "x", "24": "y", "26": "m"}


def contig_key(name: str) -> str:
    """The same for `chr20`, `Chr20` and `20`, and for `chrM` and `MT`."""
    key = name.casefold().removeprefix("chr")
    return "m" if key == "mt" else key


def alias_key(name: str) -> str:
    """The same for all names that may mean one contig, such as `chrX` and PLINK's `23`."""
    key = contig_key(name)
    return _PLINK_NUMBERS.get(key, key)


def pair_contigs(names: Iterable[str], others: Iterable[str]) -> dict[str, str]:
    """For each name that has one, its own partner among the contigs of another file.

    An exact name goes first, then another spelling, and last a PLINK number. So a cow's 23 is
    not taken for its X.

    >>> pair_contigs(["1", "2", "23"], ["chr1", "1", "chr2", "chrX"])
    {'1': '1', '2': 'chr2', '23': 'chrX'}
    """
    names, others = list(names), list(others)
    pairs: dict[str, str] = {}
    for key in (str, contig_key, alias_key):
        taken = set(pairs.values())
        free = {key(other): other for other in reversed(others) if other not in taken}
        for name in names:
            if name not in pairs and key(name) in free:
                pairs[name] = free.pop(key(name))
    return pairs


def find_contig(name: str, contigs: Iterable[str]) -> str | None:
    """The one of a file's contigs that a name means."""
    return pair_contigs([name], contigs).get(name)


class Region(NamedTuple):
    """Positions `start` to `end` of a contig, 1-based and inclusive, as in a VCF."""

    contig: str
    start: int = 0
    end: int = MAX_POSITION

    def __str__(self) -> str:
        if self.end == MAX_POSITION:
            return f"{self.contig}:{self.start}-" if self.start else self.contig
        return f"{self.contig}:{self.start}-{self.end}"

    def on(self, contig: str) -> bool:
        return contig_key(contig) == contig_key(self.contig)


def regions_on(
    contig: str, regions: Sequence[Region], contigs: Iterable[str], flank: int = 0
) -> list[Region]:
    """The parts of one of a file's `contigs` that some regions select, apart and in order.

    They bear the contig's own name, and have `flank` more base pairs at each end. No regions at
    all select the whole contig.
    """
    if not regions:
        return [Region(contig)]
    key = alias_key(contig)
    candidates = [region for region in regions if alias_key(region.contig) == key]
    rivals = [*(name for name in contigs if alias_key(name) == key), contig] if candidates else []
    chosen = (region for region in candidates if find_contig(region.contig, rivals) == contig)
    parts: list[Region] = []
    for region in sorted(chosen, key=lambda region: region.start):
        start, end = max(region.start - flank, 0), min(region.end + flank, MAX_POSITION)
        if parts and start <= parts[-1].end + 1:
            parts[-1] = Region(contig, parts[-1].start, max(parts[-1].end, end))
        else:
            parts.append(Region(contig, start, end))
    return parts


class Extent(NamedTuple):
    """How far a record's symbolic alleles reach: its END, and the SVLEN of each ALT allele."""

    end: int | None
    lengths: tuple[int | None, ...]

    def of_alleles(self, alts: Iterable[int]) -> "Extent":
        """For a record with only some of the ALT alleles, which are numbered from 1."""
        return Extent(self.end, tuple(self.lengths[alt - 1] for alt in alts))

    def info(self) -> str:
        """As INFO entries, each with a semicolon after it."""
        text = "" if self.end is None else f"END={self.end};"
        if any(length is not None for length in self.lengths):
            lengths = ("." if length is None else str(length) for length in self.lengths)
            text += f"SVLEN={','.join(lengths)};"
        return text


@dataclasses.dataclass(frozen=True, eq=False)
class Sites:
    """Sites of one contig: VCF positions, IDs, and alleles with REF first.

    `extents` has the END and SVLEN of those sites, by number, that have symbolic alleles.
    """

    contig: str
    positions: np.ndarray
    ids: Sequence[str]
    alleles: Sequence[tuple[str, ...]]
    extents: Mapping[int, Extent] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def n_alleles(self) -> np.ndarray:
        """Alleles at each site; a site with no ALT counts as two."""
        return np.maximum(2, np.fromiter(map(len, self.alleles), np.int32, len(self)))

    def take(self, index: np.ndarray) -> "Sites":
        chosen = np.arange(len(self))[index].tolist()
        ids, alleles = [self.ids[i] for i in chosen], [self.alleles[i] for i in chosen]
        extents = {new: self.extents[old] for new, old in enumerate(chosen) if old in self.extents}
        return Sites(self.contig, self.positions[index], ids, alleles, extents)

    def span(self, start: int, end: int) -> tuple[int, int]:
        """The half-open run of sites whose positions are `start` to `end`, inclusive."""
        return (
            int(np.searchsorted(self.positions, start, side="left")),
            int(np.searchsorted(self.positions, end, side="right")),
        )

    def crowded(self) -> list[int]:
        """The sites that share their position with another."""
        repeats = np.flatnonzero(np.diff(self.positions) == 0)
        return np.union1d(repeats, repeats + 1).tolist()

    @staticmethod
    def concatenate(pieces: Sequence["Sites"]) -> "Sites":
        offsets = itertools.accumulate(map(len, pieces), initial=0)
        extents = {
            offset + site: extent
            for piece, offset in zip(pieces, offsets, strict=False)
            for site, extent in piece.extents.items()
        }
        return Sites(
            pieces[0].contig,
            np.concatenate([piece.positions for piece in pieces]),
            list(itertools.chain.from_iterable(piece.ids for piece in pieces)),
            list(itertools.chain.from_iterable(piece.alleles for piece in pieces)),
            extents,
        )


def haplotype_names(samples: Sequence[str], ploidy: Sequence[int]) -> tuple[str, ...]:
    """`NAME_1` and `NAME_2` for a diploid sample; `NAME_1` alone for a haploid one."""
    pairs = zip(samples, ploidy, strict=True)
    return tuple(f"{name}_{copy + 1}" for name, copies in pairs for copy in range(copies))
