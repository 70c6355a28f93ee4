"""A ZIP archive of JSON and NPY members, which is how a panel index is stored."""

import contextlib
import io
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from hapjax.core import resources
from hapjax.core.errors import as_input_error

MAGIC = b"PK\x03\x04"
_SIGNS_OF_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, OverflowError),
    *(LookupError, TypeError, ValueError, AttributeError, SyntaxError, tokenize.TokenError),
)


def expect(condition: bool | np.bool_, fault: str) -> None:
    """Within `Archive.reading`, report the archive as damaged unless the condition holds."""
    if not condition:
        raise ValueError(fault)


class Archive:
    """An archive that is open for reading. Nothing in it is trusted."""

    def __init__(self, file: Path | IO[bytes], name: str) -> None:
        self.name = name
        with self.reading():
            self._zip = zipfile.ZipFile(file)
        self.members = set(self._zip.namelist())

    def close(self) -> None:
        self._zip.close()

    def reading(self) -> contextlib.AbstractContextManager[None]:
        return as_input_error(
            _SIGNS_OF_DAMAGE,
            lambda x: f"{self.name} is a damaged or cut-short index ({x}); run hapjax index again",
        )

    def read(self, member: str) -> bytes:
        size = self._zip.getinfo(member).file_size
        resources.require(size, f"member {member} of {self.name}")
        with self._zip.open(member) as stream:
            return stream.read(size + 1)

    def json(self, member: str) -> Any:
        return json.loads(self.read(f"{member}.json"))

    def array(self, member: str, ndim: int) -> np.ndarray:
        """An integer array. Its size comes from the bytes that are there, not from its header."""
        data = self.read(f"{member}.npy")
        stream = io.BytesIO(data)
        expect(np.lib.format.read_magic(stream) == (1, 0), f"{member} is not NPY 1.0")
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
        plain = dtype.kind in "iu" and not fortran and len(shape) == ndim and math.prod(shape) > 0
        expect(plain, f"{member} is not a table of integers")
        array = np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape)
        expect(array.min() >= 0, f"{member} has negative values")
        return array


def write_member(archive: zipfile.ZipFile, member: str, data: bytes) -> None:
    # The default date of 1980 makes the same panel give the same bytes.
    archive.writestr(zipfile.ZipInfo(member), data, zipfile.ZIP_DEFLATED, 1)


def write_json(archive: zipfile.ZipFile, member: str, content: Mapping[str, object]) -> None:
    write_member(archive, f"{member}.json", json.dumps(content).encode())


def write_arrays(archive: zipfile.ZipFile, folder: str, arrays: Mapping[str, np.ndarray]) -> None:
    for name, array in arrays.items():
        buffer = io.BytesIO()
        np.save(buffer, np.ascontiguousarray(array), allow_pickle=False)
        write_member(archive, f"{folder}/{name}.npy", buffer.getvalue())
