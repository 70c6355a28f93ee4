"""Have a job's processes parse the targets once between them, into a folder that all can see.

Each then reads from there only the rows of its own windows.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from hapjax.core.errors import InputError
from hapjax.core.hosts import Team
from hapjax.io.hidden_folders import scratch_folder
from hapjax.io.spool import Patchwork
from hapjax.io.streams import PathLike
from hapjax.study.call_stores import CallStore, SampleFacts
from hapjax.study.resuming import RunIdentity


@dataclasses.dataclass(frozen=True)
class ReadingPool:
    """The processes that parse the targets together. Without a `team`, one does it alone."""

    team: Team | None = None
    folder: Path = Path()

    @property
    def index(self) -> int:
        return self.team.index if self.team else 0

    @property
    def size(self) -> int:
        return self.team.size if self.team else 1

    def _path(self, contig: int, name: str, process: int) -> Path:
        return self.folder / f"{contig}.{name}.{process}"

    def exchange(self, stores: Sequence[CallStore], homes: Sequence[np.ndarray]) -> None:
        """Make each contig's store whole, given the process that has parsed each of its rows."""
        if self.team is None:
            return
        for contig, store in enumerate(stores):
            if self.index in homes[contig]:
                self._give(contig, store)
        self.team.gathered("parsed", None)
        for contig, store in enumerate(stores):
            self._take(contig, store, homes[contig])

    def _give(self, contig: int, store: CallStore) -> None:
        for name, spool in store.spools.items():
            spool.save(self._path(contig, name, self.index))
        with self._path(contig, "facts", self.index).open("wb") as stream:
            np.savez(stream, allow_pickle=False, **store.facts._asdict())

    def _take(self, contig: int, store: CallStore, homes: np.ndarray) -> None:
        store.close()
        store.tables = {
            name: Patchwork.of_files(spool, homes, functools.partial(self._path, contig, name))
            for name, spool in store.spools.items()
        }
        for process in np.unique(homes).tolist():
            with np.load(self._path(contig, "facts", process)) as arrays:
                store.facts = store.facts.merged(SampleFacts(**arrays))


ALONE = ReadingPool()


def _require_one_command(team: Team, run: RunIdentity) -> None:
    first, *others = team.gathered("outline", run.outline)
    if differing := [number for number, outline in enumerate(others, 1) if outline != first]:
        raise InputError(
            f"process {differing[0]} has other inputs, options or a different release than process "
            "0; give every process the same command"
        )


@contextlib.contextmanager
def reading_pool(out: PathLike | None, run: RunIdentity) -> Iterator[ReadingPool]:
    """The job's processes, which must all have one command. `out` is that of process 0.

    Each parses everything by itself if an input is a stream, or if they share no folder.
    """
    team = Team()
    if team.size == 1:
        yield ALONE
        return
    _require_one_command(team, run)
    with contextlib.ExitStack() as stack:
        own = None if team.index else str(stack.enter_context(scratch_folder(out)))
        folder = Path(team.agreed("folder", own) or "")
        can_pool = team.gathered("can pool", run.key is not None and folder.is_dir())
        yield ReadingPool(team, folder) if all(can_pool) else ALONE
