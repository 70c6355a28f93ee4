"""A table that grows by rows and moves to disk when it is large."""

import tempfile
import threading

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
        self._file = tempfile.SpooledTemporaryFile(in_memory, prefix="hapjax-")  # noqa: SIM115
        self._lock = threading.Lock()
        self.n_rows = 0

    def append(self, rows: np.ndarray) -> None:
        self._file.seek(self.n_rows * self._row.itemsize)
        self._file.write(np.ascontiguousarray(rows, self._row.base).reshape(-1).view(np.uint8).data)
        self.n_rows += len(rows)

    def run(self, start: int, stop: int) -> np.ndarray:
        """`table[start:stop]`. Threads may read at once."""
        with self._lock:
            self._file.seek(start * self._row.itemsize)
            return np.frombuffer(self._file.read((stop - start) * self._row.itemsize), self._row)

    def read(self, rows: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """`table[rows, columns]`."""
        result = np.empty(
            (len(rows), *np.empty(0, self._row)[:, columns].shape[1:]), self._row.base
        )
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
