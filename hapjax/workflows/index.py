"""Prepare a panel once, as an index."""

from hapjax.core.errors import InputError
from hapjax.io import output
from hapjax.io.index_writer import add_pbwts
from hapjax.io.selection import Regions, Samples, sample_files
from hapjax.io.streams import PathLike, distinct_paths
from hapjax.study.panel_edits import edit_index
from hapjax.study.panel_files import PanelPaths, build_index, open_index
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
    add: PathLike | None = None,
    remove: Samples = None,
) -> None:
    """Stream a panel's file, or files, into the index `out`. Options are those of `read_panel`.

    With `pbwt`, it also keeps each contig's PBWT. `report` names a table of the dropped sites.
    `add` is a file of more samples, with every site of the panel, and `remove` names samples to
    leave out. For a panel that is an index already, these cost far less than making it did.
    """
    if output.is_stdout(out):
        raise InputError("an index cannot go to standard output; name a file")
    is_edit = add is not None or remove is not None
    if is_edit and region:
        raise InputError("--add and --remove edit a whole panel; index the --region first")
    lists = [*sample_files(samples), *sample_files(remove)]
    output.check_paths([out, report], [*distinct_paths(path), add, *lists])
    selection = Selection(region, samples, drop_incomplete)
    with Account(report) as account, output.aside(out) as partial:
        if is_edit:
            with open_index(path, selection, account) as index:
                n_sites = edit_index(index, partial, add, remove, account)
        else:
            n_sites = build_index(path, partial, selection, account)
        account.counts["panel", "indexed", ""] = n_sites
        try:
            if pbwt:
                add_pbwts(partial)
        except InputError as error:
            log.warning("%s is written, but not every PBWT is in it: %s", out, error)
    account.show()
