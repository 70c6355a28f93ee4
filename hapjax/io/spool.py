"""A table that grows by rows and moves to disk when it is large."""

import copy
import shutil
import tempfile
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from io import BufferedReader
from pathlib import Path

import numpy as np

_IN_MEMORY = 1 << 24
_READ_BYTES = 1 << 21
_WORTH_SKIPPING = 1 << 13


class Spool:
    """Rows of one shape and type. Reading some columns holds little more than the result."""

    def __init__(
        self, row_shape: tuple[int, ...], dtype: type[np.generic], in_memory: int = _IN_MEMORY
    ) -> None:
        self._row = np.dtype((dtype, row_shape))
        self._file: tempfile.SpooledTemporaryFile[bytes] | BufferedReader
        self._file = tempfile.SpooledTemporaryFile(in_memory, prefix="hapjax-")  # noqa: SIM115
        self._lock = threading.Lock()
        self.n_rows = 0

    def append(self, rows: np.ndarray) -> None:
        self._file.seek(self.n_rows * self._row.itemsize)
        self._file.write(np.ascontiguousarray(rows, self._row.base).reshape(-1).view(np.uint8).data)
        self.n_rows += len(rows)

    def save(self, path: Path) -> None:
        with path.open("wb") as stream:
            self._file.seek(0)
            shutil.copyfileobj(self._file, stream, _READ_BYTES)

    def saved_at(self, path: Path) -> "Spool":
        """A table with rows like this one's, to be read from where `save` put it."""
        table = copy.copy(self)
        table._file, table._lock = path.open("rb"), threading.Lock()
        return table

    def run(self, start: int, stop: int) -> np.ndarray:
        """`table[start:stop]`. Threads may read at once."""
        with self._lock:
            self._file.seek(start * self._row.itemsize)
            return np.frombuffer(self._file.read((stop - start) * self._row.itemsize), self._row)

    def blank(self, n_rows: int, columns: slice) -> np.ndarray:
        return np.empty((n_rows, *np.empty(0, self._row)[:, columns].shape[1:]), self._row.base)

    def read(self, rows: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """`table[rows, columns]`."""
        result = self.blank(len(rows), columns)
        first, _, step = columns.indices(self._row.shape[0])
        if step == 1 and self._row.itemsize - result[:1].nbytes > _WORTH_SKIPPING:
            # Whole rows for each few columns would take time quadratic in the table's width.
            offsets = rows * self._row.itemsize + first * (self._row.itemsize // self._row.shape[0])
            with self._lock:
                for offset, row in zip(offsets.tolist(), result, strict=True):
                    self._file.seek(offset)
                    self._file.readinto(row.data)
            return result
        page = rows // max(1, _READ_BYTES // self._row.itemsize)
        for number in np.unique(page):
            chosen = np.flatnonzero(page == number)
            first, last = rows[chosen].min(), rows[chosen].max()
            result[chosen] = self.run(first, last + 1)[:, columns][rows[chosen] - first]
        return result

    def close(self) -> None:
        self._file.close()


class Patchwork:
    """A table whose rows lie in several spools, each of which is opened only to be read.

    Args:
        like: A spool with such rows.
        homes: The spool of each row. A spool has its rows in their order.
        opened: Gives a spool by its number.
    """

    def __init__(
        self,
        like: Spool,
        homes: np.ndarray,
        opened: Callable[[int], AbstractContextManager[Spool]],
    ) -> None:
        self._like, self._homes, self._opened = like, homes, opened
        order, self._places = homes.argsort(kind="stable"), np.empty(len(homes), int)
        self._places[order] = np.arange(len(homes)) - homes[order].searchsorted(homes[order])

    @classmethod
    def of_files(cls, like: Spool, homes: np.ndarray, path: Callable[[int], Path]) -> "Patchwork":
        return cls(like, homes, lambda home: closing(like.saved_at(path(home))))

    def read(self, rows: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """`table[rows, columns]`."""
        result, homes = self._like.blank(len(rows), columns), self._homes[rows]
        for home in np.unique(homes).tolist():
            with self._opened(home) as spool:
                result[homes == home] = spool.read(self._places[rows[homes == home]], columns)
        return result
