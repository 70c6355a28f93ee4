"""Output that is written aside and renamed, so that no unfinished file looks finished."""

import contextlib
import csv
import gzip
import io
import os
import re
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TextIO

from hapjax.core.errors import InputError
from hapjax.io.streams import PathLike

_CONTROL = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029\ud800-\udfff]")
_FORMULA = re.compile(r"\s*[-=+@]")
_NEGATIVE_NUMBER = re.compile(r"-(inf|\d+(\.\d+)?(e[-+]?\d+)?)")
_OWNER = stat.S_IRUSR | stat.S_IWUSR
_MOST_LINKS = 40


def printable(text: str) -> str:
    """Text with control characters escaped, so that it cannot add a line or a column."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def descriptor(path: PathLike) -> int | None:
    """The open file that a name such as `/dev/stderr` or `/dev/fd/3`, or a link to one, means."""
    link, folders = Path(path).absolute(), (Path("/dev/fd"), Path("/proc/self/fd"))
    with contextlib.suppress(OSError, RuntimeError):  # The links end, or they loop.
        for _ in range(_MOST_LINKS):
            if link.name.isdecimal() and link.parent.resolve() in map(Path.resolve, folders):
                return int(link.name)
            link = link.parent / link.readlink()
    return None


def is_stdout(path: PathLike | None) -> bool:
    return path is None or str(path) in ("-", "/dev/stdout") or descriptor(path) == 1


def check_paths(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace another file."""
    taken = [(Path(path), "an input") for path in inputs if path is not None and str(path) != "-"]
    for output in (Path(path) for path in outputs if path is not None and not is_stdout(path)):
        if output.is_dir():
            raise InputError(f"cannot write {output}: it is a folder")
        if output.exists() and not output.is_file():
            continue
        if not output.resolve().parent.is_dir():
            raise InputError(f"cannot write {output}: its folder does not exist")
        for other, role in taken:
            both = output.exists() and other.exists()
            if output.samefile(other) if both else output.resolve() == other.resolve():
                raise InputError(f"the output {output} is also {role}; choose another name")
        taken.append((output, "another output"))


def inherit_permissions(new: Path, old: Path) -> None:
    """Let no more users read `new` than can read `old`, which it will replace if that exists."""
    try:
        status = old.stat()
    except FileNotFoundError:
        return
    mode = status.st_mode & 0o777
    try:
        os.chown(new, -1, status.st_gid)
    except OSError:
        mode &= ~stat.S_IRWXG
    with contextlib.suppress(OSError):  # Some file systems have no modes.
        new.chmod(mode)


@contextlib.contextmanager
def _appended(number: int) -> Iterator[Path]:
    """A path to write to, whose content then goes to an open file after what that holds."""
    with tempfile.TemporaryDirectory(prefix="hapjax-") as folder:
        partial = Path(folder, "partial")
        partial.touch()
        yield partial
        sys.stderr.flush()
        with partial.open("rb") as written, open(number, "wb", closefd=False) as stream:
            shutil.copyfileobj(written, stream)


@contextlib.contextmanager
def _replacing(path: PathLike) -> Iterator[Path]:
    final = Path(path).resolve()
    partial = final.with_name(f".{final.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        partial.touch(_OWNER if final.exists() else 0o666, exist_ok=False)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        yield partial
        with partial.open("rb") as written:
            os.fsync(written.fileno())
        inherit_permissions(partial, final)
        partial.replace(final)
    finally:
        partial.unlink(missing_ok=True)


def aside(path: PathLike) -> contextlib.AbstractContextManager[Path]:
    """A hidden path to write to, which replaces `path` when the block ends without an error.

    A pipe or a device is written directly, and a file behind `/dev/stderr` is added to.
    """
    final, number = Path(path), descriptor(path)
    if number is not None and (final.is_file() or final.is_socket()):
        return _appended(number)
    if final.exists() and not final.is_file():
        return contextlib.nullcontext(final)
    return _replacing(path)


@contextlib.contextmanager
def text_file(path: PathLike | None) -> Iterator[TextIO]:
    """A text stream: standard output for None, and gzipped if the name ends in `.gz`."""
    if path is None or is_stdout(path):
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # For names that the locale lacks.
        yield sys.stdout
        sys.stdout.flush()
        return
    opener: Callable[..., TextIO] = gzip.open if str(path).endswith(".gz") else open
    with aside(path) as partial, opener(partial, "wt", encoding="utf-8", newline="") as stream:
        yield stream


def _spreadsheet_text(cell: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if _FORMULA.match(cell) and not _NEGATIVE_NUMBER.fullmatch(cell) else cell


@contextlib.contextmanager
def table(path: PathLike | None, columns: Sequence[str]) -> Iterator[Callable[..., None]]:
    """A function that writes one row of a TSV table, or of CSV if the name says so."""
    is_csv = str(path).removesuffix(".gz").lower().endswith(".csv")
    with text_file(path) as stream:
        writer = csv.writer(stream, delimiter="," if is_csv else "\t", lineterminator="\n")
        pending = [columns]

        def write(*cells: object) -> None:
            row = [printable(str(cell)) for cell in cells]
            # The header waits for the first row, so that a run that fails early prints no table.
            writer.writerows([*pending, map(_spreadsheet_text, row) if is_csv else row])
            pending.clear()

        yield write
        writer.writerows(pending)
