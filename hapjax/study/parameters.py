"""Fitted parameters as JSON. See docs/formats.md."""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from hapjax.core.errors import InputError
from hapjax.imputation.calibration import IDENTITY, KNOTS, Calibration
from hapjax.imputation.tuning import Tuning
from hapjax.io import output
from hapjax.io.maps import GeneticMap
from hapjax.io.streams import PathLike, read_lines

FORMAT = "hapjax-params"
VERSION = 1


class FittedParameters(NamedTuple):
    """A tuning, and the learned map of each contig that has one."""

    tuning: Tuning
    maps: dict[str, GeneticMap]


def save(path: PathLike | None, stored: FittedParameters, **notes: Any) -> None:
    """`notes` are for the reader, and are not read back."""
    ne, mismatch, (counts, values) = stored.tuning
    content: dict[str, Any] = {"format": FORMAT, "version": VERSION, "ne": ne, "mismatch": mismatch}
    if stored.tuning.calibration is not IDENTITY:
        table = {"counts": counts.tolist(), "knots": KNOTS.tolist(), "values": values.tolist()}
        content["calibration"] = table
    if stored.maps:
        content["maps"] = {
            contig: {name: column.tolist() for name, column in points._asdict().items()}
            for contig, points in stored.maps.items()
        }
    entries = (f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in {**content, **notes}.items())
    with output.text_file(path) as stream:
        stream.write("{\n" + ",\n".join(entries) + "\n}\n")


def _rising(values: Any, ndim: int = 1) -> np.ndarray:
    array = np.array(values, float)
    if array.ndim != ndim or not array.size or not np.isfinite(array).all():
        raise ValueError("a table has the wrong shape, or is not finite")
    if (np.diff(array) < 0).any():
        raise ValueError("a table's values decrease")
    return array


def _parsed(content: Any) -> FittedParameters:
    ne, mismatch = float(content["ne"]), float(content["mismatch"])
    if not (0 < ne < math.inf and 0 < mismatch < 1):
        raise ValueError("ne must be positive, and mismatch between 0 and 1")
    calibration = IDENTITY
    if table := content.get("calibration"):
        counts, knots = _rising(table["counts"]).astype(int), _rising(table["knots"])
        values = np.array([np.interp(KNOTS, knots, row) for row in _rising(table["values"], 2)])
        if len(values) != len(counts) or values[:, 0].any() or values.max() > 1:
            raise ValueError("the calibration must map each band's 0 to 0, and stay within 1")
        calibration = Calibration(counts, values)
    maps = {}
    for contig, points in content.get("maps", {}).items():
        positions, centimorgans = _rising(points["positions"]), _rising(points["centimorgans"])
        if len(positions) != len(centimorgans) or positions[0] == positions[-1]:
            raise ValueError(f"the map of {contig} needs two positions or more, each with its cM")
        maps[contig] = GeneticMap(positions, centimorgans)
    return FittedParameters(Tuning(ne, mismatch, calibration), maps)


def load(path: PathLike) -> FittedParameters:
    text = "\n".join(read_lines(path))
    try:
        content = json.loads(text)
        if content["format"] != FORMAT:
            raise ValueError(f"its format is not {FORMAT}")
        if content["version"] <= VERSION:
            return _parsed(content)
    except KeyError as error:
        raise InputError(f"{path} is not a file of fitted parameters: it has no {error}") from None
    except (ValueError, TypeError, AttributeError, RecursionError, OverflowError) as error:
        raise InputError(f"{path} is not a file of fitted parameters: {error}") from None
    raise InputError(f"{path} has a newer format, version {content['version']}; upgrade hapjax")
