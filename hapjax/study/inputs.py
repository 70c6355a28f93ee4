"""The files and options that a run is given."""

import dataclasses
import os
from collections.abc import Sequence

from hapjax.core.errors import InputError
from hapjax.io import output
from hapjax.io.selection import Samples
from hapjax.io.streams import PathLike


@dataclasses.dataclass(frozen=True)
class Inputs:
    """The files of a run, and the options that all commands share."""

    ref: PathLike | None
    target: PathLike
    map: PathLike | None = None
    region: str | None = None
    samples: Samples = None
    ref_samples: Samples = None
    drop_incomplete: bool = False
    fix_strand: bool = False
    report: PathLike | None = None

    def check_outputs(
        self, *outputs: PathLike | None, also: Sequence[PathLike | None] = ()
    ) -> None:
        """Refuse an output that is an input, `also` among them, or that cannot be written."""
        inputs = self.ref, self.target, self.map, self.samples, self.ref_samples, *also
        paths = [path for path in inputs if isinstance(path, str | os.PathLike)]
        if sum(str(path) == "-" for path in paths) > 1:
            raise InputError("only one input can come from standard input")
        output.check_paths([*outputs, self.report], paths)
