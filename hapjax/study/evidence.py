"""Stop a run that has nothing to go on, and warn of the parts of one that have little."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from hapjax.core.errors import InputError
from hapjax.io.index import Contig
from hapjax.io.selection import listed
from hapjax.io.variants import VariantFile
from hapjax.study.contigs import MatchedContig
from hapjax.study.report import log

CHANCE_SHARE = 0.05
"""The share of sites that may match between two genome builds. A site meets the position and
alleles of a panel with a variant every 10 bases about once in 50 times."""

_MOST_NAMES = 30
_CELLS_AT_A_TIME = 1 << 20


class Overlap(NamedTuple):
    """Counts of one file's sites on contigs that the other has too: those that match, those
    within the other's span, and all."""

    matched: int
    facing: int
    total: int


def _overlaps(matched: MatchedContig) -> tuple[Overlap, Overlap]:
    """The target's, and the panel's."""
    records, contig = matched.records, matched.panel_contig
    first, stop = records.span(contig.pieces[0].start, contig.pieces[-1].end)
    n_linked = sum(bool(verdict.links) for verdict in matched.verdicts)
    low, high = matched.index.span(contig, records.positions[0], records.positions[-1])
    return (
        Overlap(n_linked, stop - first, len(records)),
        Overlap(len(matched.typed), high - low, matched.span[1] - matched.span[0]),
    )


def chance_matches(contigs: Sequence[MatchedContig]) -> str | None:
    """A description of the matches, if they are so few that chance could explain them.

    It is enough that one file's sites are well matched, as an array's are by a dense panel, or
    those of a panel of one gene by a whole genome.
    """
    counts = [_overlaps(matched) for matched in contigs if matched.contig is not None]
    target, panel = (Overlap(*row) for row in np.sum(counts, axis=0).tolist())
    barely_match = all(side.matched <= CHANCE_SHARE * side.facing for side in (target, panel))
    barely_meet = all(side.facing <= CHANCE_SHARE * side.total for side in (target, panel))
    if not barely_match and not barely_meet:
        return None
    return (
        f"only {target.matched:,} of the target's {target.total:,} sites match any of the "
        f"panel's {panel.total:,}"
    )


def warn_of_unused_contigs(contigs: Sequence[MatchedContig]) -> None:
    absent = [x.name for x in contigs if x.contig is None]
    untyped = [x.name for x in contigs if x.contig is not None and not len(x.typed)]
    if absent:
        log.warning("the panel has no sites on the target's contig %s", listed(absent, _MOST_NAMES))
    if untyped:
        log.warning("the target has no typed site on contig %s", listed(untyped, _MOST_NAMES))
    for matched in contigs:
        if len(matched.typed) and (few := chance_matches([matched])):
            log.warning("on contig %s, %s; do not trust its results", matched.name, few)


def called_samples(matched: MatchedContig) -> np.ndarray:
    """Whether each sample has an allele at any typed site."""
    called = np.zeros(matched.call_store.n_samples, bool)
    step = 1 + _CELLS_AT_A_TIME // len(called)
    for start in range(0, len(matched.typed), step):
        called |= (matched.calls(slice(start, start + step)).alleles >= 0).any(axis=(0, 2))
        if (called == matched.call_store.facts.called).all():
            break
    return called


def require_calls(file: VariantFile, called: dict[str, np.ndarray], sites: str) -> None:
    """Refuse a file with no calls at some `sites`, and name the samples with none on a contig."""
    if not any(samples.any() for samples in called.values()):
        raise InputError(
            f"{file.name} has no called genotype at {sites}, for {listed(file.samples)}: "
            "every GT there is missing"
        )
    contigs_of: dict[tuple[str, ...], list[str]] = {}
    for contig, has_calls in called.items():
        if names := tuple(file.samples[i] for i in np.flatnonzero(~has_calls)):
            contigs_of.setdefault(names, []).append(contig)
    for names, contigs in contigs_of.items():
        log.warning(
            "sample %s has no called genotype at %s on contig %s, so its results there are guesses",
            listed(names, _MOST_NAMES),
            sites,
            listed(contigs),
        )


class _InPanel(Protocol):
    @property
    def panel_contig(self) -> Contig: ...


def warn_of_targets_in_panel(samples: Sequence[str], contigs: Iterable[_InPanel]) -> None:
    in_panel = {name for contig in contigs for name in contig.panel_contig.samples}
    if both := [name for name in samples if name in in_panel]:
        log.warning(
            "%d target samples are also in the panel (%s). If they are the same individuals they "
            "copy themselves, and results look too good; --ref-samples can leave them out",
            len(both),
            listed(both),
        )
