"""Link one file's records to another's sites: the plain ones at once, and the rest one by one."""

import operator
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from hapjax.io.variants import VariantFile
from hapjax.panel.sites import Sites, pair_contigs
from hapjax.study import matching
from hapjax.study.matching import Verdict


class ContigPartners:
    """Finds each contig of a file among those of another."""

    def __init__(self, file: VariantFile, others: Collection[str]) -> None:
        self._file, self._others = file, others
        self._pairs: dict[str, str] = {}
        self._paired: set[str] = set()

    def of(self, contig: str) -> str | None:
        if contig in self._others:
            return contig
        if contig not in self._paired:
            # A header may leave contigs out.
            names = dict.fromkeys([*self._file.contigs, contig])
            self._pairs = pair_contigs(names, self._others) | self._pairs
            self._paired.update(names)
        return self._pairs.get(contig)


class Linkage(NamedTuple):
    """Records that are biallelic, alone at their position and written just as their `sites` are;
    and a first verdict for each other record at the position of a site."""

    records: np.ndarray
    sites: np.ndarray
    others: dict[int, Verdict]


def _is_simple(sites: Sites) -> np.ndarray:
    is_simple = np.fromiter(map(len, sites.alleles), int, len(sites)) == 2
    is_simple[[*sites.crowded(), *sites.extents]] = False
    return is_simple


def link(known: Sites, records: Sites) -> Linkage:
    site = known.positions.searchsorted(records.positions).clip(0, len(known) - 1)
    facing = np.flatnonzero(known.positions[site] == records.positions)
    site = site[facing]
    theirs = map(known.alleles.__getitem__, site.tolist())
    ours = map(records.alleles.__getitem__, facing.tolist())
    is_plain = np.fromiter(map(operator.eq, theirs, ours), bool, len(site))
    is_plain &= _is_simple(known)[site] & _is_simple(records)[facing]
    others = facing[~is_plain]
    verdicts = matching.Verdicts(len(others))
    if len(others):
        matching.match_piece(known, 0, records.take(others), verdicts)
    renumbered = dict(zip(others.tolist(), verdicts, strict=True))
    return Linkage(facing[is_plain], site[is_plain], renumbered)


def settle(records: Sites, first: Mapping[int, Verdict | None]) -> dict[int, Verdict]:
    """Final verdicts for some records, in order, which include all at their positions."""
    if not first:
        return {}
    verdicts = matching.Verdicts(len(first))
    for i, verdict in enumerate(first.values()):
        verdicts[i] = verdict or matching.UNSEEN
    sites = records.take(np.array(list(first)))
    matching.settle(sites, verdicts, fix_strand=False, flips=False, swaps=False)
    return dict(zip(first, verdicts, strict=True))
