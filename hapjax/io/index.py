"""Read a panel index. Its layout is in docs/formats.md."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from hapjax.core.alleles import MAX_ALLELES
from hapjax.core.errors import InputError
from hapjax.io.archives import Archive, expect
from hapjax.panel import ordering
from hapjax.panel.blocks import MAX_CHILDREN, MAX_LEAF_SITES, Blocks, concatenate, from_lengths
from hapjax.panel.sites import MAX_POSITION, Extent, Sites, contig_key, find_contig, pair_contigs

FORMAT = "hapjax-panel"
VERSION = 2


class ContigEntry(TypedDict):
    """What the manifest says of a contig. The optional keys came with version 2."""

    name: str
    ploidy: list[int]
    depth: int
    pieces: list[list[int]]
    samples: NotRequired[list[str]]
    has_extents: NotRequired[bool]
    has_phase_sets: NotRequired[bool]


class Piece(NamedTuple):
    """A run of sites that is stored together: its first and last positions, size, and place."""

    start: int
    end: int
    n_sites: int
    archive: Archive
    folder: str


class Contig(NamedTuple):
    """A contig of a panel. Its pieces may lie in several archives.

    Attributes:
        number: Its place in the archive of its first piece.
        has_extents: Whether any site has an END or SVLEN.
        has_phase_sets: Whether its file showed that a sample is phased only in pieces.
    """

    number: int
    name: str
    samples: list[str]
    ploidy: np.ndarray
    depth: int
    pieces: list[Piece]
    has_extents: bool
    has_phase_sets: bool

    @property
    def offsets(self) -> np.ndarray:
        """The number of each piece's first site, and then the number of sites."""
        return np.cumsum([0, *(piece.n_sites for piece in self.pieces)])


def _read_manifest(archive: Archive) -> list[Contig]:
    if "manifest.json" not in archive.members:
        raise InputError(f"{archive.name} is a ZIP archive, but not a hapjax index: no manifest")
    with archive.reading():
        manifest = archive.json("manifest")
        if manifest["format"] != FORMAT:
            raise InputError(f"{archive.name} is not a hapjax index")
        if manifest["version"] > VERSION:
            raise InputError(
                f"{archive.name} has index format version {manifest['version']}, which is newer "
                f"than this release reads ({VERSION}); upgrade hapjax"
            )
        samples = [str(sample) for sample in manifest["samples"]]
        expect(bool(samples and manifest["contigs"]), "it is empty")
        return [_contig(archive, *entry, samples) for entry in enumerate(manifest["contigs"])]


def _contig(archive: Archive, number: int, entry: ContigEntry, samples: list[str]) -> Contig:
    if "samples" in entry:
        samples = [str(sample) for sample in entry["samples"]]
    pieces = [
        Piece(int(start), int(end), int(n_sites), archive, f"{number}/{i}")
        for i, (start, end, n_sites) in enumerate(entry["pieces"])
    ]
    ploidy, depth = np.array(entry["ploidy"], int), int(entry["depth"])
    edges = [edge for piece in pieces for edge in (piece.start, piece.end)]
    expect(ploidy.shape == (len(samples),) and np.isin(ploidy, (1, 2)).all(), "bad ploidy")
    expect(edges == sorted(edges) and 0 <= edges[0] <= edges[-1] <= MAX_POSITION, "bad pieces")
    expect(0 < depth < 32 and all(0 < piece.n_sites < 2**24 for piece in pieces), "bad sizes")
    flags = bool(entry.get("has_extents")), bool(entry.get("has_phase_sets"))
    return Contig(number, str(entry["name"]), samples, ploidy, depth, pieces, *flags)


def _joined(parts: Sequence[Contig]) -> Contig:
    """One contig from its parts in several files."""
    parts = sorted(parts, key=lambda part: part.pieces[0].start)
    for left, right in itertools.pairwise(parts):
        last, first = left.pieces[-1], right.pieces[0]
        both = f"{last.archive.name} and {first.archive.name} both have contig {left.name}"
        if left.samples != right.samples or left.depth != right.depth:
            raise InputError(f"{both}, with different samples; join them with bcftools merge")
        if first.start <= last.end:
            raise InputError(
                f"{both}, and overlap from {first.start:,} on; join them with bcftools concat -a -D"
            )
    return parts[0]._replace(
        ploidy=np.max([part.ploidy for part in parts], axis=0),
        pieces=[piece for part in parts for piece in part.pieces],
        has_extents=any(part.has_extents for part in parts),
        has_phase_sets=any(part.has_phase_sets for part in parts),
    )


def _contigs_of(archives: Iterable[Archive]) -> list[Contig]:
    parts: dict[str, list[Contig]] = {}
    for archive in archives:
        contigs = _read_manifest(archive)
        earlier = pair_contigs((contig.name for contig in contigs), parts)
        for contig in contigs:
            name = earlier.get(contig.name, contig.name)
            # A panel's own files agree on names, so a 23 in one is not the X of another.
            is_same = contig_key(name) == contig_key(contig.name)
            parts.setdefault(name if is_same else contig.name, []).append(contig)
    return [_joined(group) for group in parts.values()]


def _extents(entries: list[list], alleles: Sequence[tuple[str, ...]]) -> dict[int, Extent]:
    """From rows of a site's number, its END, and the SVLEN of each ALT allele."""
    extents = {}
    for site, end, *lengths in entries:
        are_numbers = all(value is None or type(value) is int for value in (end, *lengths))
        expect(site >= 0 and are_numbers and len(lengths) == len(alleles[site]) - 1, "bad extents")
        extents[site] = Extent(end, tuple(lengths))
    return extents


def _check_levels(
    alleles: np.ndarray, lengths: list[np.ndarray], classes: list[np.ndarray]
) -> None:
    below = alleles
    for level, (length, table) in enumerate(zip(lengths, classes, strict=True)):
        most = MAX_CHILDREN if level else MAX_LEAF_SITES
        covers = length.min() > 0 and length.max() <= most and length.sum() == len(below)
        points_below = len(length) == len(table) and table.max() < below.shape[1]
        expect(covers and points_below, f"level {level} of its blocks does not fit")
        below = table


class Index:
    """A panel in one archive or several. Opening reads the manifests alone; each piece is checked
    when it is read."""

    def __init__(self, archives: Sequence[Archive]) -> None:
        self.name = ", ".join(archive.name for archive in archives)
        self.contigs = _contigs_of(archives)
        self.names = [contig.name for contig in self.contigs]

    def find(self, name: str) -> Contig | None:
        found = find_contig(name, self.names)
        return None if found is None else self.contigs[self.names.index(found)]

    def sites(self, contig: Contig, piece: int) -> Sites:
        _, _, n_sites, archive, folder = contig.pieces[piece]
        with archive.reading():
            labels = archive.json(f"{folder}/sites")
            positions = archive.array(f"{folder}/positions", 1).astype(np.int64)
            distinct = {text: tuple(text.split(",")) for text in set(labels["alleles"])}
            alleles = [distinct[text] for text in labels["alleles"]]
            sizes = {len(positions), len(alleles), len(labels["ids"]), n_sites}
            expect(len(sizes) == 1 and (np.diff(positions) >= 0).all(), "its sites do not agree")
            expect(max(map(len, distinct.values())) <= MAX_ALLELES, "a site has too many alleles")
            extents = _extents(labels.get("extents", []), alleles)
        return Sites(contig.name, positions, list(map(str, labels["ids"])), alleles, extents)

    def piece(self, contig: Contig, piece: int) -> tuple[Sites, Blocks]:
        """With a column for each haplotype."""
        sites, blocks = self.stored_piece(contig, piece)
        if (contig.ploidy == 1).any():
            top = blocks.classes[-1][:, (np.arange(2) < contig.ploidy[:, None]).ravel()]
            blocks = blocks._replace(classes=(*blocks.classes[:-1], top))
        return sites, blocks

    def stored_piece(self, contig: Contig, piece: int) -> tuple[Sites, Blocks]:
        """With two columns a sample. Kernels skip bounds checks, so every table is checked here."""
        sites, (*_, archive, folder) = self.sites(contig, piece), contig.pieces[piece]
        with archive.reading():
            alleles = archive.array(f"{folder}/alleles", 2)
            levels = range(contig.depth)
            lengths = [archive.array(f"{folder}/lengths{level}", 1) for level in levels]
            classes = [archive.array(f"{folder}/classes{level}", 2) for level in levels]
            _check_levels(alleles, lengths, classes)
            expect(classes[-1].shape[1] == 2 * len(contig.samples), "its samples do not agree")
            expect(len(alleles) == len(sites), "its sites do not agree")
            expect((alleles.max(axis=1) < sites.n_alleles).all(), "an allele is out of range")
        return sites, from_lengths(alleles.astype(np.int8), lengths, classes)

    def read(self, contig: Contig, start: int, stop: int) -> tuple[Sites, Blocks]:
        """Sites `start` up to `stop` of a contig, counted from 0."""
        offsets = contig.offsets
        first = int(np.searchsorted(offsets, start, side="right")) - 1
        pieces = [self.piece(contig, i) for i in range(first, np.searchsorted(offsets, stop))]
        sites, blocks = zip(*pieces, strict=True)
        start, stop = start - offsets[first], stop - offsets[first]
        kept = Sites.concatenate(sites).take(np.arange(start, stop))
        return kept, concatenate(blocks).between(start, stop)

    def orders(self, contig: Contig, n_alleles: np.ndarray) -> tuple[ordering.Orders, int] | None:
        """A whole contig's PBWT and its spacing, if the index has it."""
        archive, folder = contig.pieces[0].archive, f"{contig.number}/pbwt"
        if f"{folder}/spacing.npy" not in archive.members or contig.pieces[-1].archive != archive:
            return None
        n_haplotypes = int(contig.ploidy.sum())
        with archive.reading():
            spacing = int(archive.array(f"{folder}/spacing", 1)[0])
            expect(spacing > 0, "its PBWT has no spacing")
            shapes = ordering.shapes(n_alleles, n_haplotypes, spacing)
            fields = zip(ordering.Orders._fields, shapes, strict=True)
            tables = [archive.array(f"{folder}/{name}", len(shape)) for name, shape in fields]
            bits, prefix, divergence = tables
            has_shapes = [table.shape for table in tables] == shapes
            expect(has_shapes and prefix.max() < n_haplotypes, "its PBWT does not fit")
        orders = bits.astype(np.uint32), prefix.astype(np.int32), divergence.astype(np.int32)
        return ordering.Orders(*orders), spacing

    def span(self, contig: Contig, start: int, end: int) -> tuple[int, int]:
        """The half-open run of sites whose positions are `start` to `end`, inclusive."""
        return self._sites_before(contig, start), self._sites_before(contig, end + 1)

    def _sites_before(self, contig: Contig, position: int) -> int:
        piece = sum(piece.end < position for piece in contig.pieces)
        count = int(contig.offsets[piece])
        if piece < len(contig.pieces) and position > contig.pieces[piece].start:
            count += self.sites(contig, piece).span(position, position)[0]
        return count
