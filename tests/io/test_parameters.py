"""A parameter file that the first release wrote, from simulated data, always opens."""

import json
from pathlib import Path

import numpy as np

from hapjax.study import parameters

VERSION_1 = Path(__file__).parent.parent / "panel" / "version1.json"


def test_a_version_1_file_opens_whole(tmp_path):
    tuning, maps = fitted = parameters.load(VERSION_1)
    assert (tuning.ne, tuning.mismatch) == (9060, 0.001)
    assert tuning.calibration.counts[[0, -1]].tolist() == [1, 195]
    assert tuning.calibration.values[0, 1] == 0.002096
    np.testing.assert_allclose(
        maps["20"].at(np.array([4161, 113807])), [0.00238888, 0.119563], 1e-5
    )
    parameters.save(tmp_path / "again", fitted)
    again, released = (json.loads(path.read_text()) for path in (tmp_path / "again", VERSION_1))
    assert again | {"version": 1} == released
