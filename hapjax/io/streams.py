"""Open input files by their content, whatever their names say."""

import codecs
import contextlib
import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, cast

from isal import igzip, isal_zlib

from hapjax.core import resources
from hapjax.core.errors import InputError

PathLike = str | os.PathLike[str]

BGZF_EOF = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
ZARR = b"a Zarr store"
MAX_TEXT_BYTES = 1 << 30
_BLOCK_BYTES = 1 << 18
# What Python's strings and lists take, beyond the text itself.
_BYTES_A_LINE, _BYTES_A_WORD = 200, 40
_GZIP = b"\x1f\x8b"
_OTHER_PACKINGS = {b"BZh": "bzip2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}


def distinct_paths(paths: PathLike | Sequence[PathLike] | None) -> list[PathLike]:
    """Each file once, however it is spelled."""
    each = [paths] if isinstance(paths, str | os.PathLike) else paths or ()
    return list({os.path.realpath(path): path for path in each}.values())


def is_bgzf(head: bytes) -> bool:
    return head[:4] == BGZF_EOF[:4] and head[12:14] == b"BC"


class Source(contextlib.ExitStack):
    """An input that can be read more than once. `-` is standard input.

    A pipe is first copied to a temporary file. Whatever is gzipped twice, as a gzipped BCF is, or
    saved as UTF-16, is unwrapped in the same way.

    Attributes:
        name: What messages call the input.
        path: A regular file: plain, or compressed once.
        head: The first bytes of the content, or `ZARR` for such a folder.
    """

    def __init__(self, path: PathLike) -> None:
        super().__init__()
        self.name = "standard input" if str(path) == "-" else str(path)
        with contextlib.ExitStack() as cleanup, self.reading():
            cleanup.push(self)
            if any(Path(path, mark).is_file() for mark in (".zgroup", "zarr.json")):
                self.path, self.head, self.compressed = Path(path), ZARR, False
                return
            self.path = self._regular(Path(path))
            self._sniff()
            if self.head.startswith(_GZIP) or (
                self.head.startswith(b"BCF") and self.compressed and not self.bgzf
            ):
                with self.open() as stream:
                    self.path = self._copy(stream)
                self._sniff()
            if (encoding := _wide_encoding(self.head)) is not None:
                with self.open() as stream:
                    self.path = self._copy(codecs.EncodedFile(stream, "utf-8", encoding))
                self._sniff()
            cleanup.pop_all()

    def _regular(self, path: Path) -> Path:
        if str(path) == "-":
            return self._copy(sys.stdin.buffer)
        if path.is_file():
            return path
        with path.open("rb") as stream:
            return self._copy(stream)

    def _copy(self, stream: IO[bytes] | codecs.StreamRecoder) -> Path:
        copy = self.enter_context(tempfile.NamedTemporaryFile(prefix="hapjax-"))  # noqa: SIM115
        shutil.copyfileobj(stream, copy, 1 << 20)
        copy.flush()
        return Path(copy.name)

    def _sniff(self) -> None:
        with self.path.open("rb") as raw:
            start = raw.read(18)
            self.compressed, self.bgzf = start.startswith(_GZIP), is_bgzf(start)
            raw.seek(max(0, self.path.stat().st_size - len(BGZF_EOF)))
            if self.bgzf and raw.read() != BGZF_EOF:
                raise InputError(f"{self.name} is cut short: it lacks the BGZF end-of-file block")
        for magic, packing in _OTHER_PACKINGS.items():
            if start.startswith(magic):
                raise InputError(f"{self.name} is packed with {packing}; unpack it, or use gzip")
        with self.open() as stream:
            self.head = stream.read(512)

    def open(self) -> IO[bytes]:
        """The content, uncompressed."""
        if self.compressed:
            return cast(IO[bytes], igzip.open(self.path, "rb"))
        return self.path.open("rb", buffering=1 << 20)

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Turn the errors of reading into messages that name the file."""
        try:
            yield
        except EOFError:
            raise InputError(f"{self.name} is cut short: its compressed data end early") from None
        except (igzip.BadGzipFile, zlib.error, isal_zlib.error, UnicodeError) as error:  # type: ignore[misc]
            raise InputError(f"{self.name} is damaged: {error}") from None
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}") from None


def _wide_encoding(head: bytes) -> str | None:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if len(head) > 1 and not any(head[high:32:2]) and all(head[low:32:2]):
            return encoding
    return None


def _text_blocks(source: Source) -> Iterator[bytes]:
    if source.head == ZARR:
        raise InputError(f"{source.name} is a folder, not a text file")
    if source.head.startswith(b"PK\x03\x04") or source.head[257:262] == b"ustar":
        raise InputError(
            f"{source.name} is an archive or a workbook; give one plain text file from it"
        )
    size = 0
    with source.reading(), source.open() as stream:
        while block := stream.read(_BLOCK_BYTES):
            if (size := size + len(block)) > MAX_TEXT_BYTES:
                raise InputError(f"{source.name} has more than {MAX_TEXT_BYTES:,} bytes of text")
            if b"\0" in block:
                raise InputError(f"{source.name} is not a text file")
            yield block


def _lines(data: bytes, legacy: str) -> list[str]:
    try:
        text = data.decode("utf-8")
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode(legacy, "replace")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def require_memory(name: str, needed: int) -> None:
    """Refuse to read on in a file whose content so far would not fit."""
    resources.require(needed, f"reading {name} this far", remedy="give a smaller file")


def read_lines(path: PathLike, legacy: str = "cp1252") -> list[str]:
    """The lines of a text file that a person or a spreadsheet saved, in any usual encoding."""
    blocks, needed = [], 0
    with Source(path) as source:
        for block in _text_blocks(source):
            n_lines = max(block.count(b"\n"), block.count(b"\r"))
            n_words = len(block) - len(block.translate(None, b"\t ,;|[{"))
            needed += 4 * len(block) + _BYTES_A_LINE * n_lines + _BYTES_A_WORD * n_words
            require_memory(source.name, needed)
            blocks.append(block)
    return _lines(b"".join(blocks), legacy)


def line_blocks(source: Source, longest: int, legacy: str = "cp1252") -> Iterator[list[str]]:
    """As `read_lines`, a few thousand lines at a time, for a file that may be large."""
    rest = b""
    for block in _text_blocks(source):
        data = rest + block
        # A CR at the very end may be half of a CRLF.
        end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
        if len(rest := data[end:]) > longest:
            raise InputError(f"{source.name} has a line over {longest:,} bytes")
        if end:
            yield _lines(data[:end], legacy)[:-1]
    yield _lines(rest, legacy)
