"""Fitted parameters as the models take them, from and to their file."""

from typing import NamedTuple

import numpy as np

from hapjax.imputation.calibration import IDENTITY, KNOTS, Calibration
from hapjax.imputation.low_coverage.odds import CHANCES, OddsCalibration
from hapjax.imputation.tuning import Tuning
from hapjax.io import parameters as parameter_files
from hapjax.io.maps import GeneticMap
from hapjax.io.parameters import CalibrationTable, ParameterFile
from hapjax.io.streams import PathLike


class FittedParameters(NamedTuple):
    """A tuning, and the learned map of each contig that has one."""

    tuning: Tuning
    maps: dict[str, GeneticMap]


def save(path: PathLike | None, fitted: FittedParameters, **notes: object) -> None:
    """`notes` are for people, and are not read back."""
    tuning, table = fitted.tuning, None
    if tuning.calibration is not IDENTITY:
        knots = CHANCES if isinstance(tuning.calibration, OddsCalibration) else KNOTS
        table = CalibrationTable(tuning.calibration.counts, knots, tuning.calibration.values)
    content = ParameterFile(tuning.ne, tuning.mismatch, table, fitted.maps)
    parameter_files.write(path, content, notes)


def load(path: PathLike) -> FittedParameters:
    ne, mismatch, table, maps = parameter_files.read(path)
    calibration = IDENTITY
    if (
        table is not None
        and table.knots.shape == CHANCES.shape
        and np.allclose(table.knots, CHANCES)
    ):
        calibration = OddsCalibration(table.counts, table.values)
    elif table is not None:
        values = np.array([np.interp(KNOTS, table.knots, band) for band in table.values])
        calibration = Calibration(table.counts, values)
    return FittedParameters(Tuning(ne, mismatch, calibration), maps)
