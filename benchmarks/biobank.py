"""Panels of up to a million haplotypes, simulated as a stream of sites.

Haplotypes are ranked, and each copies one of lower rank, as in the lookdown form of the coalescent
(Donnelly and Kurtz, 1999). Rank k mutates, and changes its template, in proportion to the length
of the genealogy while it has k lineages. The history is that of `panels.coalescent`. Targets and
panels are random samples of this one population, so panels of all sizes have the same sites.
"""

import contextlib
import dataclasses
import functools
import itertools
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hapjax.io import bgzf, headers
from hapjax.io.index_writer import IndexWriter
from hapjax.io.maps import GeneticMap
from hapjax.io.streams import BGZF_EOF
from hapjax.panel.sites import Sites
from hapjax.study.panel_rows import PanelRows, nested_pieces

CONTIG = "20"
_WORD = 64
_MUTATION_RATE = 1.3e-8
_ALL_KEPT = 3000
"""Mutations of higher rank are thinned, or singletons would be most of 135,000 sites a megabase."""


@dataclasses.dataclass(frozen=True)
class Biobank:
    """A population of `size` haplotypes, along a map."""

    size: int
    points: GeneticMap
    seed: int = 1

    @functools.cached_property
    def _generations(self) -> np.ndarray:
        """The length of the genealogy at each rank: 4N/k, with N at the time of k lineages."""
        ranks = np.arange(1, self.size)
        individuals = np.maximum(1e6 / (1 + 8e4 * (1 / ranks - 1 / self.size)), 1e4)
        return np.concatenate([[0], 4 * individuals / ranks])

    @functools.cached_property
    def _mutations(self) -> tuple[np.ndarray, np.ndarray]:
        """Each site's position, and the rank in which it arose."""
        rng = np.random.default_rng([self.seed, 0])
        weights = self._generations * np.minimum(1, _ALL_KEPT / np.arange(1, self.size + 1))
        start, end = self.points.positions[[0, -1]].astype(int)
        count = round(_MUTATION_RATE * (end - start) * weights.sum())
        positions = start + np.sort(rng.choice(end - start, count, replace=False))
        return positions, rng.choice(self.size, count, p=weights / weights.sum())

    @property
    def positions(self) -> np.ndarray:
        return self._mutations[0]

    def _words(self) -> Iterator[np.ndarray]:
        """Every haplotype's alleles at the next 64 sites, as the bits of one integer."""
        rng = np.random.default_rng([self.seed, 1])
        # Ranks copy from earlier cohorts, so that a whole cohort is drawn at once.
        edges = np.unique(np.geomspace(1, self.size, 100).round().astype(int))
        earlier = np.repeat([1, *edges[:-1]], np.diff([0, *edges]))
        templates, lengths = rng.integers(earlier), np.cumsum(self._generations)
        morgans = self.points.at(self.positions) / 100
        for first in range(0, len(morgans), _WORD):
            along = morgans[max(first - 1, 0) : first + _WORD]
            count = rng.poisson((along[-1] - along[0]) * lengths[-1])
            movers = np.unique(np.searchsorted(lengths, rng.uniform(0, lengths[-1], count)))
            cuts = np.searchsorted(along[1:], rng.uniform(along[0], along[-1], len(movers)))
            after = ~np.uint64(0) << cuts.astype(np.uint64)
            landings = rng.integers(earlier[movers])
            words, origins = np.zeros(self.size, "<u8"), self._mutations[1][first : first + _WORD]
            np.bitwise_or.at(words, origins, np.uint64(1) << np.arange(len(origins), dtype="<u8"))
            for low, high in itertools.pairwise(edges):
                copied = words.take(templates[low:high])
                these = slice(*np.searchsorted(movers, [low, high]))
                at = movers[these] - low
                copied[at] ^= (copied[at] ^ words[landings[these]]) & after[these]
                words[low:high] |= copied
            templates[movers] = landings
            yield words

    def calls(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """The (sites, samples, 2) calls of a run of the shuffled samples, 8 sites at a time."""
        order = np.random.default_rng([self.seed, 2]).permutation(self.size)
        chosen, left = order[2 * start : 2 * stop], len(self.positions)
        for words in self._words():
            for plane in words.take(chosen).view(np.uint8).reshape(-1, 8).T.copy():
                if left > 0:
                    bits = (plane >> np.arange(min(left, 8), dtype=np.uint8)[:, None]) & 1
                    yield bits.view(np.int8).reshape(len(bits), -1, 2)
                left -= 8

    def rows(self, start: int, stop: int) -> Iterator[PanelRows]:
        samples, site = [f"P{i}" for i in range(stop - start)], 0
        for calls in self.calls(start, stop):
            count = len(calls)
            where = self.positions[site : site + count]
            sites = Sites(CONTIG, where, ["."] * count, [("A", "C")] * count)
            yield PanelRows(sites, calls, samples, has_phase_sets=False)
            site += count


def write_index(path: Path, rows: Iterator[PanelRows]) -> None:
    """What `hapjax index` makes of the rows, without the terabytes of text in between."""
    with contextlib.closing(IndexWriter(path)) as writer:
        for piece in nested_pieces(rows):
            writer.add(piece)
        writer.finish()


def vcf_text(rows: Iterator[PanelRows]) -> Iterator[bytes]:
    for number, (sites, calls, samples, _) in enumerate(rows):
        if not number:
            lines = [headers.FILE_FORMAT, headers.contig_line(CONTIG.encode())]
            lines.append(headers.definition("FORMAT", "GT", "1", "String", "Genotype"))
            yield headers.header_text(lines, samples)
            reference = np.frombuffer(b"0|0\t" * (len(samples) - 1) + b"0|0\n", "<u2")
        for position, row in zip(sites.positions, calls, strict=True):
            yield f"{CONTIG}\t{position}\t.\tA\tC\t.\tPASS\t.\tGT\t".encode()
            yield (reference + row.reshape(-1).view(np.uint8)).tobytes()


def write_vcf(path: Path, rows: Iterator[PanelRows]) -> None:
    with path.open("wb") as stream:
        stream.writelines(map(bgzf.compress, vcf_text(rows)))
        stream.write(BGZF_EOF)


def pipe_vcf(command: list[str], path: Path, rows: Iterator[PanelRows]) -> None:
    """Give the rows as VCF text to a program such as `bref3`, and keep its output."""
    with (
        path.open("wb") as out,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=out) as job,
    ):
        job.stdin.writelines(vcf_text(rows))
    if job.returncode:
        path.unlink()
        raise RuntimeError(f"{command} failed")
