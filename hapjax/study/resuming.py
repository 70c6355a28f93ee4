"""Tell whether a run is the same as one that was cut off, or as that of another process."""

import dataclasses
import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from hapjax.core.version import VERSION
from hapjax.io.streams import PathLike
from hapjax.study.inputs import Inputs


class RunIdentity(NamedTuple):
    """Digests of a run's options and files.

    Attributes:
        key: It changes if a file does. It is None if an input is a stream.
        outline: It leaves out the files' names and times, which may differ between hosts.
    """

    key: str | None
    outline: str


def _fingerprints(path: Path) -> Iterator[tuple[str, int, int, int]]:
    """Of a file, or of every file in a Zarr store: a folder's own time misses changes within."""
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file():
            status = file.stat()
            yield str(file), status.st_size, status.st_mtime_ns, status.st_ino


def _files_of(paths: Iterable[PathLike]) -> list[tuple[str, int, int, int]] | None:
    found: list[tuple[str, int, int, int]] = []
    for path in map(Path, paths):
        try:
            if str(path) == "-" or not (path.is_file() or path.is_dir()):
                return None
            found += _fingerprints(path)
        except (OSError, ValueError):
            return None  # Reading it will say what is wrong.
    return found


def _digest(*facts: object) -> str:
    return hashlib.sha256(repr((VERSION, facts)).encode()).hexdigest()


def identify(inputs: Inputs, settings: object, also: PathLike | None = None) -> RunIdentity:
    """`settings` is all else that decides the output, and `also` one more file that is read."""
    files = _files_of(inputs.files if also is None else [*inputs.files, also])
    shared = dataclasses.replace(inputs, ref=None, target="", map=None, report=None, others=())
    options = shared, settings
    sizes = [size for _, size, *_ in files or ()]
    return RunIdentity(None if files is None else _digest(options, files), _digest(options, sizes))
