"""The panel index: a ZIP archive of JSON and NPY members. See docs/formats.md."""

import contextlib
import io
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from hapjax.core import resources
from hapjax.core.alleles import MAX_ALLELES
from hapjax.core.errors import InputError, as_input_error
from hapjax.panel import ordering
from hapjax.panel.blocks import MAX_CHILDREN, MAX_LEAF_SITES, Blocks, concatenate, from_lengths
from hapjax.panel.sites import MAX_POSITION, Sites, contig_key

FORMAT = "hapjax-panel"
VERSION = 1
MAGIC = b"PK\x03\x04"


class Piece(NamedTuple):
    """A run of sites that is stored together: its first and last positions, and its size."""

    start: int
    end: int
    n_sites: int


class Contig(NamedTuple):
    number: int
    name: str
    ploidy: np.ndarray
    depth: int
    pieces: list[Piece]

    @property
    def offsets(self) -> np.ndarray:
        """The number of each piece's first site, and then the number of sites."""
        return np.cumsum([0, *(piece.n_sites for piece in self.pieces)])


def _write(archive: zipfile.ZipFile, name: str, data: bytes) -> None:
    # The default date of 1980 makes the same panel give the same bytes.
    archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, 1)


def _write_arrays(archive: zipfile.ZipFile, folder: str, arrays: dict[str, np.ndarray]) -> None:
    for name, array in arrays.items():
        buffer = io.BytesIO()
        np.save(buffer, np.ascontiguousarray(array), allow_pickle=False)
        _write(archive, f"{folder}/{name}.npy", buffer.getvalue())


def add_pbwts(path: Path, spacing: int = ordering.SPACING) -> None:
    """Append each contig's PBWT to a finished index."""
    with contextlib.closing(Index(path, str(path))) as index:
        contigs = index.contigs
    for contig in contigs:
        with contextlib.closing(Index(path, str(path))) as index:
            sites, blocks = index.read(contig, 0, contig.offsets[-1])
        orders = ordering.build(blocks, sites.n_alleles, spacing)
        with zipfile.ZipFile(path, "a") as archive:
            _write_arrays(
                archive,
                f"{contig.number}/pbwt",
                {**orders._asdict(), "spacing": np.array([spacing])},
            )


class IndexWriter:
    """Writes pieces as they come. Every piece has two columns a sample."""

    def __init__(self, file: Path | IO[bytes], samples: Sequence[str]) -> None:
        self._zip = zipfile.ZipFile(file, "w")
        self._samples = list(samples)
        self._contigs: list[dict[str, Any]] = []

    def add(self, sites: Sites, blocks: Blocks, ploidy: np.ndarray) -> None:
        """Append a piece. A sample's ploidy on a contig is the highest that its pieces give."""
        if not self._contigs or self._contigs[-1]["name"] != sites.contig:
            entry = {"name": sites.contig, "ploidy": ploidy, "depth": blocks.depth, "pieces": []}
            self._contigs.append(entry)
        contig = self._contigs[-1]
        contig["ploidy"] = np.maximum(contig["ploidy"], ploidy).tolist()
        folder = f"{len(self._contigs) - 1}/{len(contig['pieces'])}"
        contig["pieces"].append([int(sites.positions[0]), int(sites.positions[-1]), len(sites)])
        arrays = {"positions": sites.positions.astype("<i4"), "alleles": blocks.alleles}
        for level, table in enumerate(blocks.classes):
            arrays[f"lengths{level}"] = np.diff(blocks.bounds[level])
            arrays[f"classes{level}"] = table
        _write_arrays(self._zip, folder, arrays)
        labels = {"ids": list(sites.ids), "alleles": [",".join(x) for x in sites.alleles]}
        _write(self._zip, f"{folder}/sites.json", json.dumps(labels).encode())

    def finish(self) -> None:
        manifest = {"format": FORMAT, "version": VERSION, "samples": self._samples}
        _write(
            self._zip, "manifest.json", json.dumps({**manifest, "contigs": self._contigs}).encode()
        )

    def close(self) -> None:
        self._zip.close()


class Index:
    """An open index. Opening reads the manifest alone; each piece is checked when it is read."""

    def __init__(self, file: Path | IO[bytes], name: str) -> None:
        self.name = name
        with self._reading():
            self._zip = zipfile.ZipFile(file)
            if "manifest.json" not in self._zip.namelist():
                raise InputError(f"{name} is a ZIP archive, but not a hapjax index: no manifest")
            manifest = json.loads(self._bytes("manifest.json"))
            if manifest["format"] != FORMAT:
                raise InputError(f"{name} is not a hapjax index")
            if manifest["version"] > VERSION:
                raise InputError(
                    f"{name} has index format version {manifest['version']}, which is newer than "
                    f"this release reads ({VERSION}); upgrade hapjax"
                )
            self.samples = [str(sample) for sample in manifest["samples"]]
            self.contigs = [self._contig(*entry) for entry in enumerate(manifest["contigs"])]
            _expect(bool(self.samples and self.contigs), "it is empty")

    def _contig(self, number: int, entry: dict[str, Any]) -> Contig:
        pieces = [Piece(*map(int, piece)) for piece in entry["pieces"]]
        ploidy, depth = np.array(entry["ploidy"], int), int(entry["depth"])
        edges = [edge for piece in pieces for edge in piece[:2]]
        _expect(
            ploidy.shape == (len(self.samples),) and np.isin(ploidy, (1, 2)).all(), "bad ploidy"
        )
        _expect(edges == sorted(edges) and 0 <= edges[0] <= edges[-1] <= MAX_POSITION, "bad pieces")
        _expect(0 < depth < 32 and all(0 < p.n_sites < 2**24 for p in pieces), "bad sizes")
        return Contig(number, str(entry["name"]), ploidy, depth, pieces)

    def close(self) -> None:
        self._zip.close()

    def _reading(self) -> contextlib.AbstractContextManager[None]:
        kinds = (
            *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, OverflowError),
            *(LookupError, TypeError, ValueError, AttributeError, SyntaxError, tokenize.TokenError),
        )
        return as_input_error(
            kinds,
            lambda x: f"{self.name} is a damaged or cut-short index ({x}); run hapjax index again",
        )

    def _bytes(self, member: str) -> bytes:
        size = self._zip.getinfo(member).file_size
        resources.require(size, f"member {member} of {self.name}")
        with self._zip.open(member) as stream:
            return stream.read(size + 1)

    def _array(self, member: str, ndim: int) -> np.ndarray:
        """An integer array. Its size comes from the bytes that are there, not from its header."""
        data = self._bytes(f"{member}.npy")
        stream = io.BytesIO(data)
        _expect(np.lib.format.read_magic(stream) == (1, 0), f"{member} is not NPY 1.0")
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
        plain = dtype.kind in "iu" and not fortran and len(shape) == ndim and math.prod(shape) > 0
        _expect(plain, f"{member} is not a table of integers")
        array = np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape)
        _expect(array.min() >= 0, f"{member} has negative values")
        return array

    def find(self, name: str) -> Contig | None:
        return next((c for c in self.contigs if contig_key(c.name) == contig_key(name)), None)

    def sites(self, contig: Contig, piece: int) -> Sites:
        folder = f"{contig.number}/{piece}"
        with self._reading():
            labels = json.loads(self._bytes(f"{folder}/sites.json"))
            positions = self._array(f"{folder}/positions", 1).astype(np.int64)
            shared = {text: tuple(text.split(",")) for text in set(labels["alleles"])}
            alleles = [shared[text] for text in labels["alleles"]]
            sizes = {len(positions), len(alleles), len(labels["ids"]), contig.pieces[piece].n_sites}
            _expect(len(sizes) == 1 and (np.diff(positions) >= 0).all(), "its sites do not agree")
            _expect(max(map(len, shared.values())) <= MAX_ALLELES, "a site has too many alleles")
        return Sites(contig.name, positions, list(map(str, labels["ids"])), alleles)

    def piece(self, contig: Contig, piece: int) -> tuple[Sites, Blocks]:
        """The kernels skip bounds checks, so every table is checked here."""
        sites, folder = self.sites(contig, piece), f"{contig.number}/{piece}"
        with self._reading():
            alleles = self._array(f"{folder}/alleles", 2)
            levels = range(contig.depth)
            lengths = [self._array(f"{folder}/lengths{level}", 1) for level in levels]
            classes = [self._array(f"{folder}/classes{level}", 2) for level in levels]
            below = alleles
            for level, (length, table) in enumerate(zip(lengths, classes, strict=True)):
                most = MAX_CHILDREN if level else MAX_LEAF_SITES
                fits = length.min() > 0 and length.max() <= most and length.sum() == len(below)
                fits = fits and len(length) == len(table) and table.max() < below.shape[1]
                _expect(fits, f"level {level} of its blocks does not fit")
                below = table
            _expect(below.shape[1] == 2 * len(self.samples), "its samples do not agree")
            _expect(len(alleles) == len(sites), "its sites do not agree")
            _expect((alleles.max(axis=1) < sites.n_alleles).all(), "an allele is out of range")
        if (contig.ploidy == 1).any():
            classes[-1] = classes[-1][:, (np.arange(2) < contig.ploidy[:, None]).ravel()]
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
        folder, n = f"{contig.number}/pbwt", int(contig.ploidy.sum())
        if f"{folder}/spacing.npy" not in self._zip.namelist():
            return None
        with self._reading():
            spacing = int(self._array(f"{folder}/spacing", 1)[0])
            _expect(spacing > 0, "its PBWT has no spacing")
            shapes = ordering.shapes(n_alleles, n, spacing)
            fields = zip(ordering.Orders._fields, shapes, strict=True)
            bits, prefix, divergence = (
                self._array(f"{folder}/{name}", len(shape)) for name, shape in fields
            )
            _expect(
                [x.shape for x in (bits, prefix, divergence)] == shapes and prefix.max() < n,
                "its PBWT does not fit",
            )
        return ordering.Orders(
            bits.astype(np.uint32), prefix.astype(np.int32), divergence.astype(np.int32)
        ), spacing

    def span(self, contig: Contig, start: int, end: int) -> tuple[int, int]:
        """The half-open run of sites whose positions are `start` to `end`, inclusive."""

        def before(position: int) -> int:
            piece = sum(piece.end < position for piece in contig.pieces)
            if piece == len(contig.pieces) or position <= contig.pieces[piece].start:
                return int(contig.offsets[piece])
            return (
                int(contig.offsets[piece]) + self.sites(contig, piece).span(position, position)[0]
            )

        return before(start), before(end + 1)


def _expect(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)
