import numpy as np
import pytest

from hapjax.io.spool import Patchwork, Spool


@pytest.mark.parametrize("width", [10, 5000])
def test_some_columns_are_read_without_the_rest_of_a_wide_row(width, monkeypatch):
    table = np.random.default_rng(0).integers(100, size=(40, width, 2), dtype=np.int32)
    spool, rows = Spool((width, 2), np.int32, in_memory=10_000), np.array([30, 2, 2, 39])
    spool.append(table)
    if width > 1000:
        monkeypatch.delattr(Spool, "run")
    for columns in (slice(3, 7), slice(width - 2, width + 5)):
        np.testing.assert_array_equal(spool.read(rows, columns), table[rows, columns])
    spool.close()


def test_a_patchwork_reads_as_the_table_that_was_dealt_out(tmp_path):
    rng = np.random.default_rng(0)
    table, homes = rng.integers(99, size=(50, 7), dtype=np.int32), rng.integers(3, size=50)
    for home in range(3):
        spool = Spool((7,), np.int32)
        spool.append(table[homes == home])
        spool.save(tmp_path / str(home))
        spool.close()
    whole = Patchwork.of_files(spool, homes, lambda home: tmp_path / str(home))
    for rows in (rng.integers(50, size=80), np.arange(0)):
        np.testing.assert_array_equal(whole.read(rows, slice(2, 5)), table[rows, 2:5])
