"""From a window's probabilities to its records, with the target's own sites in their places."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hapjax.core import resources, tiles
from hapjax.core.alleles import ABSENT, MISSING
from hapjax.imputation.window import SCALE
from hapjax.io import dosages, tabix
from hapjax.panel.sites import Sites
from hapjax.workflows.impute.probabilities import NO_HAPLOTYPE, Probabilities
from hapjax.workflows.impute.target_only import TargetOnly

_CHUNK_CELLS = 1 << 19
_BAND_SITES, _BAND_CELLS = 512, 1 << 24


class OutputStyle(NamedTuple):
    """The FORMAT fields to write. GT has each haplotype's likeliest allele, but if `unanimous` only
    where that is certain, and if `by_genotype` it is the likeliest genotype."""

    fields: Sequence[str]
    unanimous: bool = False
    by_genotype: bool = False


class TargetLabels(NamedTuple):
    """The targets' name for the contig, their number, and their ID at each typed site."""

    contig: str
    n_samples: int
    ids: Mapping[int, str]


class _SiteRun(NamedTuple):
    """What is formatted at once: some sites, their (rows, haplotypes) probabilities, and the lines
    of target-only records, each with the site that it follows."""

    sites: np.ndarray
    values: np.ndarray
    other_lines: list[tuple[int, bytes]]


def _likeliest_genotypes(probabilities: np.ndarray) -> np.ndarray:
    """(..., 2) alleles from the two haplotypes' probabilities of the only ALT allele."""
    first, second = probabilities[..., 0], probabilities[..., 1]
    none, two = (1 - first) * (1 - second), first * second
    is_mixed, is_first = 1 - none - two > np.maximum(none, two), first >= second
    pairs = [np.where(is_mixed, carries, two > none) for carries in (is_first, ~is_first)]
    return np.stack(pairs, axis=-1).view(np.int8)


def _calls(values: np.ndarray, style: OutputStyle) -> tuple[np.ndarray, np.ndarray]:
    """Probabilities and alleles, from (sites, ALT alleles, samples, 2) values in 1/`SCALE`."""
    absent = values[:, 0] == NO_HAPLOTYPE if values.max() == NO_HAPLOTYPE else None
    if absent is not None:
        values = np.where(absent[:, None], 0, values)
    probabilities = values.astype(np.float32) * np.float32(1 / SCALE)
    if probabilities.shape[1] > 1:
        probabilities /= np.maximum(probabilities.sum(axis=1, keepdims=True), 1)
    alleles = dosages.best_alleles(probabilities)
    if style.by_genotype and probabilities.shape[1] == 1:
        alleles = _likeliest_genotypes(probabilities[:, 0])
    if style.unanimous:
        alleles[(values % SCALE).any(axis=1)] = MISSING
    if absent is not None:
        alleles[absent] = ABSENT
    return probabilities, alleles


def _carriers(values: np.ndarray, by_genotype: bool) -> dosages.Carriers | None:
    """From biallelic sites' (sites, haplotypes) values; None if any call is haploid."""
    calls = np.ascontiguousarray(values).view(np.uint32).ravel()
    cells = np.flatnonzero(calls != 0)
    pairs = calls.take(cells).view(np.uint16).reshape(-1, 2)
    if pairs.max(initial=0) == NO_HAPLOTYPE:
        return None
    probabilities = pairs.astype(np.float32) * np.float32(1 / SCALE)
    alleles = _likeliest_genotypes(probabilities) if by_genotype else probabilities > 0.5
    return dosages.Carriers(cells, probabilities, alleles.view(np.int8))


def _split(text: bytes | bytearray) -> Iterator[memoryview]:
    """Long lines, which `splitlines` would go through a byte at a time."""
    view, start = memoryview(text), 0
    while start < len(text):
        stop = text.index(b"\n", start) + 1
        yield view[start:stop]
        start = stop


class WindowRecords:
    def __init__(self, sites: Sites, target: TargetLabels, style: OutputStyle) -> None:
        self._sites, self._target, self._style = sites, target, style
        self._positions = sites.positions.tolist()
        self._n_alts = np.fromiter(map(len, sites.alleles), int, len(sites)) - 1
        self._first_row = np.concatenate([[0], np.cumsum(sites.n_alleles - 1)])

    def write(
        self,
        stream: tabix.PartStream,
        probabilities: Probabilities,
        others: Sequence[TargetOnly] = (),
        line: Callable[[TargetOnly], bytes] = lambda only: b"",
    ) -> None:
        """With the `line` of each of `others` that does not come before the first site."""
        follows = np.searchsorted(self._positions, [x.position for x in others], "right") - 1
        n_sites, n_haplotypes = len(self._sites), 2 * self._target.n_samples
        step = max(1, _CHUNK_CELLS // n_haplotypes)
        band = step * max(1, min(_BAND_SITES, _BAND_CELLS // n_haplotypes) // step)

        def band_blocks(start: int) -> list[tabix.MarkedBlocks]:
            """A thread reads a band of sites, since a read visits every group of samples."""
            stop, blocks = min(start + band, n_sites), []
            rows = self._first_row[start : stop + 1] - self._first_row[start]
            values = probabilities.read(self._first_row[start], self._first_row[stop])
            for low in range(start, stop, step):
                high = min(low + step, stop)
                lines = [
                    (int(follows[i]), line(others[i]))
                    for i in range(*np.searchsorted(follows, [low, high]))
                ]
                own = values[rows[low - start] : rows[high - start]]
                blocks.append(
                    tabix.compress(self._text(_SiteRun(np.arange(low, high), own, lines)))
                )
            return blocks

        workers = resources.threads() * (resources.threads() > 1)
        bands = tiles.ahead(band_blocks, range(0, n_sites, band), workers, lead=2 * workers)
        with contextlib.closing(bands):
            for blocks in bands:
                stream.writelines(blocks)

    def _text(self, run: _SiteRun) -> bytes | bytearray:
        """Sites with the same number of alleles are formatted together."""
        kinds = np.unique(self._n_alts[run.sites]).tolist()
        if len(kinds) == 1 and not run.other_lines:
            return self._lines(run.sites.tolist(), kinds[0], run.values)
        lines: list[tuple[int, bytes | memoryview]] = []
        for n_alts in kinds:
            group = run.sites[self._n_alts[run.sites] == n_alts]
            first_rows = self._first_row[group] - self._first_row[run.sites[0]]
            values = run.values[(first_rows[:, None] + np.arange(max(n_alts, 1))).ravel()]
            text = self._lines(group.tolist(), n_alts, values)
            lines += zip(group.tolist(), _split(text), strict=True)
        in_order = sorted([*lines, *run.other_lines], key=lambda pair: pair[0])
        return b"".join(line for _, line in in_order)

    def _lines(self, sites: list[int], n_alts: int, values: np.ndarray) -> bytes | bytearray:
        starts = [self._line_start(site) for site in sites]
        fields, unanimous, by_genotype = self._style
        flags = ["TYPED" if site in self._target.ids else "IMPUTED" for site in sites]
        if (
            n_alts == 1
            and not unanimous
            and (carriers := _carriers(values, by_genotype)) is not None
        ):
            return dosages.sparse_lines(starts, flags, fields, carriers, values.shape[1] // 2)
        # A site with no ALT has a row all the same.
        probabilities, alleles = _calls(
            values.reshape(len(sites), max(n_alts, 1), -1, 2), self._style
        )
        return b"".join(dosages.lines(starts, flags, fields, probabilities[:, :n_alts], alleles))

    def _line_start(self, site: int) -> str:
        """With the panel's ID, or else the target's."""
        sites, target = self._sites, self._target
        name = sites.ids[site]
        if name == ".":
            name = target.ids.get(site, name)
        return dosages.line_start(
            target.contig, self._positions[site], name, sites.alleles[site], sites.extents.get(site)
        )
