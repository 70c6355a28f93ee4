"""Kernels whose machine code is kept under their names."""

import jax
import numpy as np
import pytest

from hapjax.core import keeping, programs, tiles

TRACES = []


@programs.keepable
def scaled(factor, shared, tile):
    TRACES.append(factor)
    return factor * tile + shared


@pytest.fixture
def as_a_new_run(tmp_path, monkeypatch):
    monkeypatch.setattr(keeping, "cache", tmp_path)

    def call(factor, n):
        """Whether the kernel was traced."""
        TRACES.clear()
        kernel = tiles._kernel.__wrapped__("cpu", scaled, factor)
        found = tiles.map_tiles(kernel, np.int32(1), np.arange(n, dtype=np.int32), (n,), 4)
        np.testing.assert_array_equal(found, factor * np.arange(n) + 1)
        return bool(TRACES)

    return call


def test_only_another_program_is_traced_again(as_a_new_run, monkeypatch):
    assert [as_a_new_run(*x) for x in ((2, 4), (2, 4), (3, 4), (2, 8), (3, 4))] == [1, 0, 1, 1, 0]
    with jax.enable_x64():
        assert as_a_new_run(2, 4)
    monkeypatch.setattr(keeping, "code", lambda: "a later release")
    assert as_a_new_run(2, 4)


def test_a_damaged_program_is_replaced(as_a_new_run, tmp_path):
    as_a_new_run(2, 4)
    (path,) = tmp_path.glob("program-*")
    path.write_bytes(path.read_bytes()[:-5])
    assert [as_a_new_run(2, 4), as_a_new_run(2, 4)] == [True, False]
