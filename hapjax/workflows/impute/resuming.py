"""Tell whether a run is the same as one that was cut off."""

import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from hapjax.core.version import VERSION
from hapjax.io.streams import PathLike


def _fingerprints(path: Path) -> Iterator[tuple[str, int, int, int]]:
    """Of a file, or of every file in a Zarr store: a folder's own time misses changes within."""
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file():
            status = file.stat()
            yield str(file), status.st_size, status.st_mtime_ns, status.st_ino


def run_key(files: Iterable[PathLike], *settings: object) -> str | None:
    """The same for the same settings and unchanged files; None if an input is a stream."""
    digest = hashlib.sha256(repr((VERSION, settings)).encode())
    for path in map(Path, files):
        try:
            if str(path) == "-" or not (path.is_file() or path.is_dir()):
                return None
            digest.update(repr(list(_fingerprints(path))).encode())
        except (OSError, ValueError):
            return None  # Reading it will say what is wrong.
    return digest.hexdigest()
