"""The file of fitted parameters, which is JSON. See docs/formats.md."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from hapjax.core.errors import InputError
from hapjax.io import output
from hapjax.io.maps import GeneticMap
from hapjax.io.streams import PathLike, read_lines

FORMAT = "hapjax-params"
VERSION = 1


class CalibrationTable(NamedTuple):
    """`values[band, knot]` corrects the probability `knots[knot]`, from `counts[band]` minor
    alleles up."""

    counts: np.ndarray
    knots: np.ndarray
    values: np.ndarray


class ParameterFile(NamedTuple):
    """What the file holds. `maps` has the learned map of each contig that has one."""

    ne: float
    mismatch: float
    calibration: CalibrationTable | None
    maps: dict[str, GeneticMap]


_Columns = Mapping[str, Sequence[float]]


class _Document(TypedDict):
    ne: float
    mismatch: float
    calibration: NotRequired[_Columns]
    maps: NotRequired[Mapping[str, _Columns]]


def _columns(table: CalibrationTable | GeneticMap) -> _Columns:
    return {name: column.tolist() for name, column in table._asdict().items()}


def write(path: PathLike | None, fitted: ParameterFile, notes: Mapping[str, object]) -> None:
    """`notes` are for people, and are not read back."""
    document: dict[str, object] = {"format": FORMAT, "version": VERSION}
    document |= {"ne": fitted.ne, "mismatch": fitted.mismatch}
    if fitted.calibration is not None:
        document["calibration"] = _columns(fitted.calibration)
    if fitted.maps:
        document["maps"] = {contig: _columns(points) for contig, points in fitted.maps.items()}
    document |= notes
    entries = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    with output.text_file(path) as stream:
        stream.write("{\n" + ",\n".join(entries) + "\n}\n")


def _number(name: str, value: float) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ValueError(f"its {name} is {json.dumps(value)[:40]}, not a number") from None


def _rising(values: Sequence[float], ndim: int = 1) -> np.ndarray:
    array = np.array(values, float)
    if array.ndim != ndim or not array.size or not np.isfinite(array).all():
        raise ValueError("a table has the wrong shape, or is not finite")
    if (np.diff(array) < 0).any():
        raise ValueError("a table's values decrease")
    return array


def _calibration(columns: _Columns) -> CalibrationTable:
    counts, knots = _rising(columns["counts"]).astype(int), _rising(columns["knots"])
    values = _rising(columns["values"], 2)
    if values.shape != (len(counts), len(knots)):
        raise ValueError("the calibration needs a value for each count and knot")
    at_zero, at_one = np.array([np.interp([0, 1], knots, band) for band in values]).T
    if at_zero.any() or at_one.max() > 1:
        raise ValueError("the calibration must map each band's 0 to 0, and stay within 1")
    return CalibrationTable(counts, knots, values)


def _genetic_map(contig: str, columns: _Columns) -> GeneticMap:
    positions, centimorgans = _rising(columns["positions"]), _rising(columns["centimorgans"])
    if len(positions) != len(centimorgans) or positions[0] == positions[-1]:
        raise ValueError(f"the map of {contig} needs two positions or more, each with its cM")
    return GeneticMap(positions, centimorgans)


def _checked(document: _Document) -> ParameterFile:
    ne, mismatch = _number("ne", document["ne"]), _number("mismatch", document["mismatch"])
    if not (0 < ne < math.inf and 0 < mismatch < 1):
        raise ValueError("ne must be positive, and mismatch between 0 and 1")
    calibration = _calibration(columns) if (columns := document.get("calibration")) else None
    maps = {name: _genetic_map(name, points) for name, points in document.get("maps", {}).items()}
    return ParameterFile(ne, mismatch, calibration, maps)


def read(path: PathLike) -> ParameterFile:
    text = "\n".join(read_lines(path))
    try:
        document = json.loads(text)
        if document["format"] != FORMAT:
            raise ValueError(f"its format is not {FORMAT}")
        if _number("version", document["version"]) <= VERSION:
            return _checked(document)
    except KeyError as error:
        raise InputError(f"{path} is not a file of fitted parameters: it has no {error}") from None
    except (ValueError, TypeError, AttributeError, RecursionError, OverflowError) as error:
        raise InputError(f"{path} is not a file of fitted parameters: {error}") from None
    raise InputError(f"{path} has a newer format, version {document['version']}; upgrade hapjax")
