"""Write a VCF or BCF file, with its index, from parts that are finished one at a time."""

import contextlib
import errno
import fcntl
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import TracebackType
from typing import IO

import numpy as np
from isal import igzip

from hapjax.core import resources
from hapjax.core.errors import InputError
from hapjax.io import bgzf, headers, output, tabix
from hapjax.io.hidden_folders import hidden_folder, is_regular
from hapjax.io.records import encode
from hapjax.io.streams import BGZF_EOF, PathLike

log = logging.getLogger("hapjax")

_TABIX_LIMIT = 2**29 - 2**20
_RECORDS_AT_A_TIME = 256


class HtslibError(Exception):
    """htslib refused a file."""


def _bcftools(command: str, *arguments: str | Path) -> None:
    import pysam
    import pysam.bcftools

    # Indexing may be tried again, and warnings are about the input's own header.
    pysam.set_verbosity(0 if command == "index" else 1)
    words = "--threads", resources.threads(), *arguments
    try:
        getattr(pysam.bcftools, command)(*map(str, words), catch_stdout=False)
    except pysam.SamtoolsError as error:
        raise HtslibError(error.value) from None


def _flush_to_disk(path: Path) -> None:
    with path.open("rb") as stream:
        os.fsync(stream.fileno())


def file_format(path: PathLike | None) -> str:
    name = "" if output.is_stdout(path) else str(path).lower()
    return "bcf" if name.endswith(".bcf") else "bgzf" if name.endswith((".gz", ".bgz")) else "text"


class VariantWriter(contextlib.ExitStack):
    """Parts are BGZF files in a hidden folder beside the output, until `finish` joins them.

    With a `key` that names the run, one that is cut off keeps its finished parts, and the next
    run with the same key finds them. With the `folder` of another process's writer, it only adds
    parts to that.

    Attributes:
        finished: The names, without suffixes, of the files that an earlier run left in the folder.
    """

    def __init__(
        self, path: PathLike | None, key: str | None = None, *, folder: Path | None = None
    ) -> None:
        super().__init__()
        self._path = None if path is None or output.is_stdout(path) else Path(path)
        self._format, self._key = file_format(path), key
        self._n_parts = 0
        self._marked_index: bytes | None = None
        self.finished: list[str] = []
        self._file = self._path if self._path is not None and is_regular(self._path) else None
        if folder is not None:
            self.folder = folder
        elif self._file is None:
            self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="hapjax-")))
        else:
            self.folder = hidden_folder(self._file)
            self._claim_folder()

    def _claim_folder(self) -> None:
        """Lock the folder, and clear it of the parts of any other run."""
        self.folder.mkdir(0o700, exist_ok=True)
        lock = self.enter_context((self.folder / "job").open("a+"))
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise InputError(f"another run is writing {self._path}") from None
        except OSError:
            pass  # Some network file systems have no locks.
        self.push(self._clean_up)
        lock.seek(0)
        is_same_run = self._key is not None and lock.read() == self._key
        for stale in [*self.folder.glob("*.partial"), *([] if is_same_run else self._results())]:
            stale.unlink()
        self.finished = [result.stem for result in self._results()]
        if not is_same_run:
            lock.truncate(0)
            lock.write(self._key or "")
            lock.flush()

    def _clean_up(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if kind is None or issubclass(kind, InputError) or not (self._key and self._results()):
            shutil.rmtree(self.folder, ignore_errors=True)

    def _results(self) -> list[Path]:
        return [path for path in self.folder.glob("*") if path.suffix in (".part", ".npz")]

    @contextlib.contextmanager
    def part(self, number: int | None = None) -> Iterator[tabix.PartStream]:
        """A stream for a part's BGZF blocks: by default, for the next part's."""
        path = self.folder / f"{self._n_parts if number is None else number}.part"
        with output.aside(path) as partial, partial.open("wb") as stream:
            blocks = tabix.PartStream(stream)
            yield blocks
            blocks.close()
        self._n_parts += 1

    def finish(self, header: bytes, last_position: int, n_parts: int | None = None) -> None:
        """Put the result in place. If it cannot be indexed, it stands without an index.

        `n_parts` is needed if other writers made some.
        """
        self._n_parts = self._n_parts if n_parts is None else n_parts
        result = self._assemble(header)
        if self._file is None or self._format == "text":
            self._copy_out(result)
            return
        index = self._index(result, last_position)
        if index is None and self._format == "bcf":
            # A BCF's index reaches only as far as the lengths of its contigs, and an END may not.
            result = self._assemble(b"\n".join(map(headers.without_length, header.split(b"\n"))))
            index = self._index(result, last_position)
        _replace(self._file, result, index)

    def _assemble(self, header: bytes) -> Path:
        """The whole result, as BGZF text or as BCF."""
        text, binary = self.folder / "joined.partial", self.folder / "binary.partial"
        with text.open("wb") as stream:
            stream.write(bgzf.compress(header))
            parts = (self.folder / f"{number}.part" for number in range(self._n_parts))
            marks = [tabix.append_part(part, stream) for part in parts]
            if self._format == "bgzf" and None not in marks:
                joined = [mark for own in marks for mark in own or ()]
                self._marked_index = tabix.index(joined, stream.tell())
            stream.write(BGZF_EOF)
        if self._format != "bcf":
            return text
        try:
            _bcftools("view", "--no-version", "-Ob", "-o", binary, text)
        except HtslibError as error:
            if shutil.disk_usage(self.folder).free < 1 << 20:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(self._path)) from None
            kept = "" if self._file is None else f"; the result is in {_rescue(text, self._file)}"
            raise InputError(f"htslib cannot write {self._path} as BCF ({error}){kept}") from None
        return binary

    def _index(self, result: Path, last_position: int) -> Path | None:
        """A tabix index where one will do, or else a CSI one; None if neither can be made."""
        fits_tabix = self._format != "bcf" and last_position <= _TABIX_LIMIT
        for kind in ("tbi", "csi") if fits_tabix else ("csi",):
            index = self.folder / f"index.{kind}"
            with contextlib.suppress(HtslibError, OSError):
                if kind == "tbi" and self._marked_index is not None:
                    index.write_bytes(self._marked_index)
                else:
                    _bcftools("index", "-f", f"--{kind}", "-o", index, result)
                _flush_to_disk(index)
                return index
        return None

    def _copy_out(self, result: Path) -> None:
        with contextlib.ExitStack() as stack:
            stream: IO[bytes] = sys.stdout.buffer
            if self._path is not None:
                partial = stack.enter_context(output.aside(self._path))
                stream = stack.enter_context(partial.open("wb"))
            content = igzip.open(result, "rb") if self._format == "text" else result.open("rb")
            shutil.copyfileobj(stack.enter_context(content), stream, 1 << 20)
            stream.flush()


def _replace(path: Path, result: Path, index: Path | None) -> None:
    """Move a result to its path, and then its index."""
    _flush_to_disk(result)
    for new in filter(None, (result, index)):
        output.inherit_permissions(new, path)
    # An index of the older output must never stand beside the newer one.
    for suffix in (".tbi", ".csi"):
        with contextlib.suppress(OSError):
            Path(f"{path}{suffix}").unlink()
    result.replace(path.resolve())
    if index is None:
        log.warning("%s is complete, but has no index: htslib could not make one", path)
        return
    try:
        with output.aside(f"{path}{index.suffix}") as partial:
            shutil.copy(index, partial)
    except (InputError, OSError) as error:
        log.warning("%s is complete, but has no index: %s", path, error)


def _rescue(text: Path, path: Path) -> Path:
    """Keep BGZF text under a new name beside the path that it could not become."""
    handle, name = tempfile.mkstemp(".vcf.gz", f"{path.stem[:100]}.", path.resolve().parent)
    os.close(handle)
    output.inherit_permissions(text, path)
    return text.replace(name)


def write_haplotypes(
    path: PathLike,
    contig: str,
    positions: np.ndarray,
    calls: np.ndarray,
    prefix: str,
    mark: str = "|",
    alleles: np.ndarray | None = None,
) -> None:
    """Write (sites, samples, 2) calls of 0 and 1 for numbered samples.

    `alleles` has each site's REF and ALT; by default they are A and C.
    """
    samples = [f"{prefix}{i}" for i in range(calls.shape[1])]
    lines = [headers.FILE_FORMAT, headers.SOURCE, headers.contig_line(encode(contig))]
    lines.append(headers.definition("FORMAT", "GT", "1", "String", "Genotype"))
    cells = np.tile(np.frombuffer(f"\t0{mark}0".encode(), np.uint8), (len(samples), 1))

    def line(site: int) -> bytes:
        cells[:, 1::2] = calls[site] + ord("0")
        ref, alt = "AC" if alleles is None else alleles[site]
        start = f"{contig}\t{positions[site]}\t.\t{ref}\t{alt}\t.\tPASS\t.\tGT"
        return encode(start) + cells.tobytes() + b"\n"

    with VariantWriter(path) as out:
        with out.part() as stream:
            for first in range(0, len(calls), _RECORDS_AT_A_TIME):
                sites = range(first, min(first + _RECORDS_AT_A_TIME, len(calls)))
                stream.write(bgzf.compress(b"".join(map(line, sites))))
        out.finish(headers.header_text(lines, samples), positions[-1])
