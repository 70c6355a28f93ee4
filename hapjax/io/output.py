"""Output that is written aside and renamed, so that no unfinished file looks finished."""

import contextlib
import csv
import gzip
import io
import os
import re
import secrets
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from hapjax.core.errors import InputError
from hapjax.io.streams import PathLike

_CONTROL = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029\ud800-\udfff]")


def printable(text: str) -> str:
    """Text with control characters escaped, so that it cannot add a line or a column."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def is_stdout(path: PathLike | None) -> bool:
    return path is None or str(path) in ("-", "/dev/stdout")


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


@contextlib.contextmanager
def aside(path: PathLike) -> Iterator[Path]:
    """A hidden path to write to, which replaces `path` when the block ends without an error."""
    final = Path(path)
    if final.exists() and not final.is_file():
        yield final
        return
    final = final.resolve()
    partial = final.with_name(f".{final.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        partial.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        yield partial
        with partial.open("rb") as written:
            os.fsync(written.fileno())
        partial.replace(final)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def text_file(path: PathLike | None) -> Iterator[Any]:
    """A text stream: standard output for None, and gzipped if the name ends in `.gz`."""
    if path is None or is_stdout(path):
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # For names that the locale lacks.
        yield sys.stdout
        sys.stdout.flush()
        return
    opener: Any = gzip.open if str(path).endswith(".gz") else open
    with aside(path) as partial, opener(partial, "wt", encoding="utf-8", newline="") as stream:
        yield stream


@contextlib.contextmanager
def table(path: PathLike | None, columns: Sequence[str]) -> Iterator[Callable[..., None]]:
    """A function that writes one row of a TSV table, or of CSV if the name says so."""
    comma = str(path).removesuffix(".gz").endswith(".csv")
    with text_file(path) as stream:
        writer = csv.writer(stream, delimiter="," if comma else "\t", lineterminator="\n")
        pending = [columns]

        def write(*cells: Any) -> None:
            # The header waits for the first row, so that a run that fails early prints no table.
            writer.writerows([*pending, [printable(str(cell)) for cell in cells]])
            pending.clear()

        yield write
        writer.writerows(pending)
