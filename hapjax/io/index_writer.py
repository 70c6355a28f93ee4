"""Write a panel index. Its layout is in docs/formats.md."""

import contextlib
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from hapjax.io.archives import Archive, write_arrays, write_json, write_member
from hapjax.io.index import FORMAT, VERSION, Contig, ContigEntry, Index
from hapjax.panel import ordering
from hapjax.panel.blocks import Blocks
from hapjax.panel.sites import Sites


class NestedPiece(NamedTuple):
    """A piece to store. Its blocks have two columns a sample, whatever the sample's ploidy."""

    sites: Sites
    blocks: Blocks
    samples: Sequence[str]
    ploidy: np.ndarray
    has_phase_sets: bool


class IndexWriter:
    """Writes pieces as they come."""

    def __init__(self, file: Path | IO[bytes]) -> None:
        self._zip = zipfile.ZipFile(file, "w")
        self._contigs: list[ContigEntry] = []
        self.n_sites = 0

    @property
    def contigs_with_phase_sets(self) -> list[str]:
        return [entry["name"] for entry in self._contigs if entry["has_phase_sets"]]

    def _entry(self, name: str, samples: Sequence[str], depth: int) -> ContigEntry:
        """The contig that is being written, which a new name begins."""
        if not self._contigs or self._contigs[-1]["name"] != name:
            ploidy = [1] * len(samples)
            entry = ContigEntry(
                name=name, ploidy=ploidy, depth=depth, pieces=[], samples=[*samples]
            )
            self._contigs.append(entry)
        return self._contigs[-1]

    def _new_folder(self, start: int, end: int, n_sites: int) -> str:
        pieces = self._contigs[-1]["pieces"]
        pieces.append([start, end, n_sites])
        self.n_sites += n_sites
        return f"{len(self._contigs) - 1}/{len(pieces) - 1}"

    def add(self, piece: NestedPiece) -> None:
        """Append a piece. A sample's ploidy on a contig is the highest that its pieces give."""
        sites, blocks = piece.sites, piece.blocks
        entry = self._entry(sites.contig, piece.samples, blocks.depth)
        entry["ploidy"] = np.maximum(entry["ploidy"], piece.ploidy).tolist()
        entry["has_extents"] = entry.get("has_extents") or bool(sites.extents)
        entry["has_phase_sets"] = entry.get("has_phase_sets") or piece.has_phase_sets
        folder = self._new_folder(int(sites.positions[0]), int(sites.positions[-1]), len(sites))
        arrays = {"positions": sites.positions.astype("<i4"), "alleles": blocks.alleles}
        for level, table in enumerate(blocks.classes):
            arrays[f"lengths{level}"] = np.diff(blocks.bounds[level])
            arrays[f"classes{level}"] = table
        write_arrays(self._zip, folder, arrays)
        labels = {
            "ids": list(sites.ids),
            "alleles": [",".join(alleles) for alleles in sites.alleles],
            "extents": [[site, end, *lengths] for site, (end, lengths) in sites.extents.items()],
        }
        write_json(self._zip, f"{folder}/sites", labels)

    def copy(self, contig: Contig) -> None:
        """Append a whole contig of other indexes."""
        entry = self._entry(contig.name, contig.samples, contig.depth)
        entry["ploidy"] = contig.ploidy.tolist()
        entry["has_extents"], entry["has_phase_sets"] = contig.has_extents, contig.has_phase_sets
        for start, end, n_sites, archive, old in contig.pieces:
            new = self._new_folder(start, end, n_sites)
            for member in sorted(x for x in archive.members if x.startswith(f"{old}/")):
                write_member(self._zip, new + member.removeprefix(old), archive.read(member))

    def finish(self) -> None:
        """Write the manifest. A contig lists its samples only if they are not the first one's."""
        samples = self._contigs[0]["samples"]
        for entry in self._contigs:
            if entry["samples"] == samples:
                del entry["samples"]
        manifest = {"format": FORMAT, "version": VERSION, "samples": samples}
        write_json(self._zip, "manifest", {**manifest, "contigs": self._contigs})

    def close(self) -> None:
        self._zip.close()


def add_pbwts(path: Path, spacing: int = ordering.SPACING) -> None:
    """Append each contig's PBWT to a finished index."""
    with contextlib.closing(Archive(path, str(path))) as archive:
        n_contigs = len(Index([archive]).contigs)
    for number in range(n_contigs):
        with contextlib.closing(Archive(path, str(path))) as archive:
            index = Index([archive])
            contig = index.contigs[number]
            sites, blocks = index.read(contig, 0, contig.offsets[-1])
        orders = ordering.build(blocks, sites.n_alleles, spacing)
        with zipfile.ZipFile(path, "a") as file:
            write_arrays(
                file, f"{number}/pbwt", {**orders._asdict(), "spacing": np.array([spacing])}
            )
