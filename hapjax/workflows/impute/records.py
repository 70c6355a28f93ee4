"""From a window's probabilities to its records, with the target's own sites in their places."""

from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from hapjax.core import resources, tiles
from hapjax.core.alleles import ABSENT, MISSING
from hapjax.imputation.window import SCALE
from hapjax.io import bgzf, dosages
from hapjax.panel.sites import Sites
from hapjax.study.contigs import MatchedContig
from hapjax.workflows.impute import target_only
from hapjax.workflows.impute.probabilities import NO_HAPLOTYPE, Probabilities
from hapjax.workflows.impute.target_only import TargetOnly

_CHUNK_CELLS = 1 << 19
_CHUNKS_A_ROUND = 16


class OutputStyle(NamedTuple):
    """The FORMAT fields to write. If `unanimous`, an allele is called only where it is certain."""

    fields: Sequence[str]
    unanimous: bool


class _SiteRun(NamedTuple):
    """What one thread formats: some sites, their (rows, haplotypes) probabilities, and the lines
    of target-only records, each with the site that it follows."""

    sites: np.ndarray
    values: np.ndarray
    other_lines: list[tuple[int, bytes]]


def _calls(values: np.ndarray, unanimous: bool) -> tuple[np.ndarray, np.ndarray]:
    """Probabilities and alleles, from (sites, ALT alleles, samples, 2) values in 1/`SCALE`."""
    absent = values[:, 0] == NO_HAPLOTYPE if values.max() == NO_HAPLOTYPE else None
    if absent is not None:
        values = np.where(absent[:, None], 0, values)
    probabilities = values.astype(np.float32) * np.float32(1 / SCALE)
    if probabilities.shape[1] > 1:
        probabilities /= np.maximum(probabilities.sum(axis=1, keepdims=True), 1)
    alleles = dosages.best_alleles(probabilities)
    if unanimous:
        alleles[(values % SCALE).any(axis=1)] = MISSING
    if absent is not None:
        alleles[absent] = ABSENT
    return probabilities, alleles


class WindowRecords:
    """The records of a window, whose `sites` begin at the panel's `first_site`."""

    def __init__(
        self, matched: MatchedContig, sites: Sites, first_site: int, style: OutputStyle
    ) -> None:
        self._matched, self._sites, self._style = matched, sites, style
        self._positions = sites.positions.tolist()
        self._n_alts = np.fromiter(map(len, sites.alleles), int, len(sites)) - 1
        self._first_row = np.concatenate([[0], np.cumsum(sites.n_alleles - 1)])
        typed = matched.first_records(first_site, first_site + len(sites))
        self._record_of = {site - first_site: record for site, record in typed.items()}

    def write(
        self, stream: IO[bytes], probabilities: Probabilities, others: Sequence[TargetOnly]
    ) -> None:
        follows = np.searchsorted(self._positions, [x.position for x in others], "right") - 1
        leading = others[: int(np.searchsorted(follows, 0))]
        stream.writelines(target_only.blocks(self._matched, leading, self._style.fields))
        n_sites = len(self._sites)
        step = max(1, _CHUNK_CELLS // (2 * self._matched.call_store.n_samples))

        def runs(start: int, stop: int) -> Iterator[_SiteRun]:
            for low in range(start, stop, step):
                high = min(low + step, stop)
                lines = [
                    (
                        int(follows[i]),
                        target_only.line(self._matched, others[i], self._style.fields),
                    )
                    for i in range(*np.searchsorted(follows, [low, high]))
                ]
                values = probabilities.read(self._first_row[low], self._first_row[high])
                yield _SiteRun(np.arange(low, high), values, lines)

        for start in range(0, n_sites, step * _CHUNKS_A_ROUND):
            a_round = runs(start, min(start + step * _CHUNKS_A_ROUND, n_sites))
            stream.writelines(tiles.thread_map(self._blocks, a_round, resources.threads()))

    def _blocks(self, run: _SiteRun) -> bytes:
        """A run as BGZF blocks. Sites with the same number of alleles are formatted together."""
        lines: list[tuple[int, bytes]] = []
        for n_alts in np.unique(self._n_alts[run.sites]).tolist():
            group, values = run.sites[self._n_alts[run.sites] == n_alts], run.values
            if len(group) < len(run.sites):
                first_rows = self._first_row[group] - self._first_row[run.sites[0]]
                values = values[(first_rows[:, None] + np.arange(max(n_alts, 1))).ravel()]
            lines += zip(group.tolist(), self._lines(group.tolist(), n_alts, values), strict=True)
        in_order = sorted(lines + run.other_lines, key=lambda pair: pair[0])
        return bgzf.compress(b"".join(line for _, line in in_order))

    def _lines(self, sites: list[int], n_alts: int, values: np.ndarray) -> list[bytes]:
        # A site with no ALT has a row all the same.
        by_site = values.reshape(len(sites), max(n_alts, 1), -1, 2)
        probabilities, alleles = _calls(by_site, self._style.unanimous)
        starts = [self._line_start(site) for site in sites]
        flags = ["TYPED" if site in self._record_of else "IMPUTED" for site in sites]
        return dosages.lines(starts, flags, self._style.fields, probabilities[:, :n_alts], alleles)

    def _line_start(self, site: int) -> str:
        """With the panel's ID, or else the target's."""
        sites, target = self._sites, self._matched.records
        name = sites.ids[site]
        if name == "." and site in self._record_of:
            name = target.ids[self._record_of[site]]
        return dosages.line_start(
            target.contig, self._positions[site], name, sites.alleles[site], sites.extents.get(site)
        )
