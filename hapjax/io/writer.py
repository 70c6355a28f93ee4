"""Write a VCF or BCF file, with its index, from parts that are finished one at a time."""

import contextlib
import errno
import fcntl
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from isal import igzip

from hapjax.core import resources
from hapjax.core.errors import InputError
from hapjax.core.version import VERSION
from hapjax.io import bgzf, output
from hapjax.io.records import encode
from hapjax.io.streams import BGZF_EOF, PathLike

_TABIX_LIMIT = 2**29 - 2**20
SOURCE = f"##source=hapjax {VERSION}".encode()


def definition(kind: str, name: str, number: str, value_type: str, description: str) -> bytes:
    fields = f'ID={name},Number={number},Type={value_type},Description="{description}"'
    return encode(f"##{kind}=<{fields}>")


def defined(line: bytes) -> tuple[bytes, bytes] | None:
    """The kind and ID that a header line declares."""
    kind, marker, rest = line[2:].partition(b"=<")
    ids = [field[3:] for field in rest.rstrip(b">").split(b",") if field.startswith(b"ID=")]
    return (kind, ids[0]) if marker and ids else None


def header_text(lines: Sequence[bytes], samples: Sequence[str]) -> bytes:
    names = (name if name.isprintable() else _kept_bytes(name) for name in samples)
    columns = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT".split()  # noqa: SIM905
    return b"\n".join([*lines, encode("\t".join([*columns, *names])), b""])


def _kept_bytes(name: str) -> str:
    """Without control characters. Bytes that are not UTF-8 stay as they came."""
    return "".join(output.printable(c) if c < " " else c for c in name)


def file_format(path: PathLike | None) -> str:
    name = "" if output.is_stdout(path) else str(path).lower()
    return "bcf" if name.endswith(".bcf") else "bgzf" if name.endswith((".gz", ".bgz")) else "text"


class VariantWriter(contextlib.ExitStack):
    """Parts are BGZF files in a hidden folder beside the output, until `finish` joins them.

    With a `key` that names the job, a run that is cut off keeps its finished parts, and the next
    run of the same job finds them.
    """

    def __init__(self, path: PathLike | None, key: str | None = None) -> None:
        super().__init__()
        self._path = None if path is None or output.is_stdout(path) else Path(path)
        self._format, self._key = file_format(path), key
        self._is_file = self._path is not None and (self._path.is_file() or not self._path.exists())
        self._parts: list[Path] = []
        self._resumable, self._threads = False, ("--threads", resources.threads())
        if self._path is None or not self._is_file:
            self._folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="hapjax-")))
            return
        final = self._path.resolve()
        self._folder = final.with_name(f".{final.name[:100]}.unfinished")
        self._folder.mkdir(exist_ok=True)
        lock = self.enter_context((self._folder / "job").open("a+"))
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise InputError(f"another run is writing {self._path}") from None
        except OSError:
            pass  # Some network file systems have no locks.
        self.push(self._clean_up)
        lock.seek(0)
        if key is None or lock.read() != key:
            for stale in self._folder.glob("*.part"):
                stale.unlink()
            lock.truncate(0)
            lock.write(key or "")
            lock.flush()

    def _clean_up(self, kind: type[BaseException] | None, error: Any, traceback: Any) -> None:
        if kind is None or issubclass(kind, InputError) or not self._resumable:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _next(self) -> Path:
        return self._folder / f"{len(self._parts)}.part"

    @property
    def has_next(self) -> bool:
        """Whether an earlier run of this job finished the next part."""
        return self._next().exists()

    def reuse(self) -> None:
        """Take the next part as it is. A process that only helps another has an empty one."""
        self._next().touch()
        self._parts.append(self._next())
        self._resumable = True

    @contextlib.contextmanager
    def part(self) -> Iterator[IO[bytes]]:
        """A stream for the next part's BGZF blocks."""
        with output.aside(self._next()) as partial, partial.open("wb") as stream:
            yield stream
        self._parts.append(self._next())
        self._resumable = self._key is not None

    def finish(self, header: bytes, last_position: int) -> None:
        joined = self._folder / "joined.partial"
        with joined.open("wb") as stream:
            stream.write(bgzf.compress(header))
            for part in self._parts:
                with part.open("rb") as blocks:
                    shutil.copyfileobj(blocks, stream, 1 << 20)
            stream.write(BGZF_EOF)
        if self._format == "bcf":
            joined = self._as_bcf(joined)
        if self._path is None or not self._is_file or self._format == "text":
            self._copy_out(joined)
            return
        suffix = ".csi" if self._format == "bcf" or last_position > _TABIX_LIMIT else ".tbi"
        index = self._folder / "index.partial"
        self._bcftools("index", "-f", *self._threads, f"--{suffix[1:]}", "-o", index, joined)
        for written in (joined, index):
            with written.open("rb") as stream:
                os.fsync(stream.fileno())
        # An index of the older output must never stand beside the newer one.
        for old in (".tbi", ".csi"):
            Path(f"{self._path}{old}").unlink(missing_ok=True)
        joined.replace(self._path.resolve())
        shutil.move(index, f"{self._path}{suffix}")

    def _as_bcf(self, text: Path) -> Path:
        binary = self._folder / "binary.partial"
        self._bcftools("view", "--no-version", *self._threads, "-Ob", "-o", binary, text)
        return binary

    def _copy_out(self, joined: Path) -> None:
        opener: Any = igzip.open if self._format == "text" else open
        with contextlib.ExitStack() as stack:
            stream: IO[bytes] = sys.stdout.buffer
            if self._path is not None:
                stream = stack.enter_context(
                    stack.enter_context(output.aside(self._path)).open("wb")
                )
            shutil.copyfileobj(stack.enter_context(opener(joined, "rb")), stream, 1 << 20)
            stream.flush()

    def _bcftools(self, command: str, *arguments: Any) -> None:
        import pysam
        import pysam.bcftools

        pysam.set_verbosity(1)  # Errors only: its warnings are about the input's own header.
        try:
            getattr(pysam.bcftools, command)(*map(str, arguments), catch_stdout=False)
        except pysam.SamtoolsError as error:
            if shutil.disk_usage(self._folder).free < 1 << 20:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(self._path)) from None
            raise InputError(f"htslib cannot write {self._path}: {error.value}") from None


def write_haplotypes(
    path: PathLike,
    contig: str,
    positions: np.ndarray,
    calls: np.ndarray,
    prefix: str,
    mark: str = "|",
) -> None:
    """Write simulated (sites, samples, 2) calls of 0 and 1, as A/C SNPs of numbered samples."""
    lines = [b"##fileformat=VCFv4.2", SOURCE, encode(f"##contig=<ID={contig}>")]
    lines.append(definition("FORMAT", "GT", "1", "String", "Genotype"))
    cells = np.tile(np.frombuffer(f"\t0{mark}0".encode(), np.uint8), (calls.shape[1], 1))
    with VariantWriter(path) as out:
        with out.part() as stream:
            for start in range(0, len(calls), 256):
                rows = []
                for position, row in zip(
                    positions[start : start + 256], calls[start:], strict=False
                ):
                    cells[:, 1::2] = row + ord("0")
                    rows.append(
                        encode(f"{contig}\t{position}\t.\tA\tC\t.\tPASS\t.\tGT") + cells.tobytes()
                    )
                stream.write(bgzf.compress(b"\n".join([*rows, b""])))
        out.finish(
            header_text(lines, [f"{prefix}{i}" for i in range(calls.shape[1])]), positions[-1]
        )
