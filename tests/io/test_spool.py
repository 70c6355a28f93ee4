import numpy as np
import pytest

from hapjax.io.spool import Spool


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
