"""The files and options that a run is given."""

import dataclasses
from collections.abc import Sequence

from hapjax.core.errors import InputError
from hapjax.io import output
from hapjax.io.selection import Regions, Samples, sample_files
from hapjax.io.streams import PathLike, distinct_paths
from hapjax.study.panel_files import PanelPaths


@dataclasses.dataclass(frozen=True)
class Inputs:
    """The files of a run, and the options that all commands share.

    `others` are any further files that one command reads.
    """

    ref: PanelPaths | None
    target: PathLike
    map: PathLike | None = None
    region: Regions = None
    samples: Samples = None
    ref_samples: Samples = None
    drop_incomplete: bool = False
    fix_strand: bool = False
    report: PathLike | None = None
    allow_few_matches: bool = False
    others: Sequence[PathLike] = ()

    @property
    def files(self) -> list[PathLike]:
        """Every file that is read."""
        lists = [*sample_files(self.samples), *sample_files(self.ref_samples)]
        paths = [*distinct_paths(self.ref), self.target, self.map, *lists, *self.others]
        return [path for path in paths if path is not None]

    def check_outputs(
        self, *outputs: PathLike | None, also: Sequence[PathLike | None] = ()
    ) -> None:
        """Refuse an output that is an input, `also` among them, or that cannot be written."""
        paths = [*self.files, *also]
        if sum(str(path) == "-" for path in paths) > 1:
            raise InputError("only one input can come from standard input")
        output.check_paths([*outputs, self.report], paths)
