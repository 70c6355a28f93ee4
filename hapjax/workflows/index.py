"""Prepare a panel once, as an index."""

from hapjax.core.errors import InputError
from hapjax.io import output
from hapjax.io.index_writer import add_pbwts
from hapjax.io.selection import Regions, Samples, sample_files
from hapjax.io.streams import PathLike, distinct_paths
from hapjax.study.panel_files import PanelPaths, build_index
from hapjax.study.panel_rows import Selection
from hapjax.study.report import Account, log


def write_index(
    path: PanelPaths,
    out: PathLike,
    *,
    region: Regions = None,
    samples: Samples = None,
    drop_incomplete: bool = False,
    pbwt: bool = False,
    report: PathLike | None = None,
) -> None:
    """Stream a panel's file, or files, into the index `out`. Options are those of `read_panel`.

    With `pbwt`, it also keeps each contig's PBWT. `report` names a table of the dropped sites.
    """
    if output.is_stdout(out):
        raise InputError("an index cannot go to standard output; name a file")
    output.check_paths([out, report], [*distinct_paths(path), *sample_files(samples)])
    selection = Selection(region, samples, drop_incomplete)
    with Account(report) as account, output.aside(out) as partial:
        account.counts["panel", "indexed", ""] = build_index(path, partial, selection, account)
        try:
            if pbwt:
                add_pbwts(partial)
        except InputError as error:
            log.warning("%s is written, but not every PBWT is in it: %s", out, error)
    account.show()
