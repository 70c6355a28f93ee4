"""Results that one run keeps for the next, under a digest of all that they depend on."""

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

SUFFIX = ".kept"

cache: Path | None = None
"""The user's private cache folder. Only the command line sets it."""


def digest(*facts: object) -> str:
    """Arrays count by their content, and all else by its `repr`."""
    import numpy as np  # The command line starts without it.

    total = hashlib.sha256()
    for fact in facts:
        if isinstance(fact, np.ndarray):
            total.update(repr((fact.dtype.str, fact.shape)).encode())
            total.update(np.ascontiguousarray(fact).data)
        else:
            total.update(repr(fact).encode())
    return total.hexdigest()[:40]


@functools.cache
def code() -> str:
    """A digest of hapjax's own source, so that nothing outlives the code that made it."""
    return digest(*(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))))


@contextlib.contextmanager
def writing(path: Path) -> Iterator[IO[bytes]]:
    """A stream to a private file, which no other run sees until it is whole."""
    handle, partial = tempfile.mkstemp(SUFFIX, ".", path.parent)
    try:
        with os.fdopen(handle, "wb") as stream:
            yield stream
        Path(partial).replace(path)
    finally:
        Path(partial).unlink(missing_ok=True)
