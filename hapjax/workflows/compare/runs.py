"""A file's sites and what is known of them, kept on disk in runs and fetched by position."""

import bisect
import contextlib
import pickle
import tempfile
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

from hapjax.panel.sites import Sites

Values = TypeVar("Values")


class _RunAddress(NamedTuple):
    first: int
    last: int
    offset: int


class SiteRuns(contextlib.ExitStack, Generic[Values]):
    """Only the latest run is in memory. Sites at one position must come in one run."""

    def __init__(self) -> None:
        super().__init__()
        self.contigs: dict[str, list[_RunAddress]] = {}
        self.n_sites = 0
        self._file = self.enter_context(tempfile.TemporaryFile(prefix="hapjax-"))  # noqa: SIM115
        self._latest: dict[int, tuple[Sites, Values]] = {}

    def append(self, sites: Sites, values: Values) -> None:
        first, last = sites.positions[[0, -1]].tolist()
        self.contigs.setdefault(sites.contig, []).append(
            _RunAddress(first, last, self._file.tell())
        )
        self.n_sites += len(sites)
        # The file has no name, so nothing but this is ever unpickled.
        pickle.dump((sites, values), self._file, pickle.HIGHEST_PROTOCOL)

    def facing(self, contig: str | None, sites: Sites) -> Iterator[tuple[Sites, Values]]:
        """In order, the runs of a contig that some of `sites` lie within."""
        runs = self.contigs.get(contig or "", [])
        start = bisect.bisect_left(runs, sites.positions[0], key=lambda run: run.last)
        stop = bisect.bisect_right(runs, sites.positions[-1], key=lambda run: run.first)
        for first, last, offset in runs[start:stop]:
            low, high = sites.span(first, last)
            if low == high:
                continue
            if offset not in self._latest:
                self._file.seek(offset)
                self._latest = {offset: pickle.load(self._file)}
            yield self._latest[offset]
