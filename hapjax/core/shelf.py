"""Arrays that wait in a temporary file until they are needed again."""

import tempfile
from collections.abc import Hashable, Iterable

import numpy as np

_IN_MEMORY = 1 << 22


class ArrayShelf:
    """Lists of arrays, by key. They move to disk when they are large."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, prefix="hapjax-")  # noqa: SIM115
        self._places: dict[Hashable, tuple[int, list[tuple[tuple[int, ...], np.dtype]]]] = {}

    def put(self, key: Hashable, arrays: Iterable[np.ndarray]) -> None:
        self._places[key] = self._file.seek(0, 2), []
        for array in map(np.ascontiguousarray, arrays):
            self._places[key][1].append((array.shape, array.dtype))
            self._file.write(array.reshape(-1).view(np.uint8).data)

    def get(self, key: Hashable) -> list[np.ndarray]:
        offset, kinds = self._places[key]
        self._file.seek(offset)
        arrays = [np.empty(*kind) for kind in kinds]
        for array in arrays:
            self._file.readinto(array.reshape(-1).view(np.uint8).data)
        return arrays

    def close(self) -> None:
        self._file.close()
