"""What a variant file says about its sites, and the regions that select them."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MAX_POSITION = 2**31 - 1


def contig_key(name: str) -> str:
    """The same for `chr20`, `Chr20` and `20`, and for `chrM` and `MT`."""
    key = name.casefold().removeprefix("chr")
    return "m" if key == "mt" else key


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


@dataclasses.dataclass(frozen=True, eq=False)
class Sites:
    """Sites of one contig: VCF positions, IDs, and alleles with REF first."""

    contig: str
    positions: np.ndarray
    ids: Sequence[str]
    alleles: Sequence[tuple[str, ...]]

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def n_alleles(self) -> np.ndarray:
        """Alleles at each site; a site with no ALT counts as two."""
        return np.maximum(2, np.fromiter(map(len, self.alleles), np.int32, len(self)))

    def take(self, index: np.ndarray) -> "Sites":
        chosen = np.arange(len(self))[index].tolist()
        ids, alleles = [self.ids[i] for i in chosen], [self.alleles[i] for i in chosen]
        return Sites(self.contig, self.positions[index], ids, alleles)

    def span(self, start: int, end: int) -> tuple[int, int]:
        """The half-open run of sites whose positions are `start` to `end`, inclusive."""
        return (
            int(np.searchsorted(self.positions, start, side="left")),
            int(np.searchsorted(self.positions, end, side="right")),
        )

    @staticmethod
    def concatenate(pieces: Sequence["Sites"]) -> "Sites":
        return Sites(
            pieces[0].contig,
            np.concatenate([piece.positions for piece in pieces]),
            list(itertools.chain.from_iterable(piece.ids for piece in pieces)),
            list(itertools.chain.from_iterable(piece.alleles for piece in pieces)),
        )


def haplotype_names(samples: Sequence[str], ploidy: Sequence[int]) -> tuple[str, ...]:
    """`NAME_1` and `NAME_2` for a diploid sample; `NAME_1` alone for a haploid one."""
    pairs = zip(samples, ploidy, strict=True)
    return tuple(f"{name}_{copy + 1}" for name, copies in pairs for copy in range(copies))
