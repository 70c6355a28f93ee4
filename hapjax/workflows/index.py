"""Prepare a panel once, as an index."""

from pathlib import Path

from hapjax.core.errors import InputError
from hapjax.io import output
from hapjax.io.index import add_pbwts
from hapjax.io.selection import Samples, parse_region
from hapjax.io.streams import PathLike, Source
from hapjax.study.panels import Selection, build_index
from hapjax.study.report import Account


def write_index(
    path: PathLike,
    out: PathLike,
    *,
    region: str | None = None,
    samples: Samples = None,
    drop_incomplete: bool = False,
    pbwt: bool = False,
    report: PathLike | None = None,
) -> None:
    """Stream a panel file into the index `out`. Options are those of `read_panel`.

    With `pbwt`, it also keeps each contig's PBWT. `report` names a table of the dropped sites.
    """
    if output.is_stdout(out):
        raise InputError("an index cannot go to standard output; name a file")
    output.check_paths([out, report], [path, samples if isinstance(samples, str | Path) else None])
    selection = Selection(parse_region(region), samples, drop_incomplete)
    with Account(report) as account, Source(path) as source, output.aside(out) as partial:
        account.counts["panel", "indexed", ""] = build_index(source, partial, selection, account)
        if pbwt:
            add_pbwts(partial)
    account.show()
