"""Share a run's windows between processes, and between a run that was cut off and the next.

Every result is a file in the output's hidden folder. A process takes the next window that no one
has taken or finished, so the results do not depend on who made them, or when.
"""

import contextlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from hapjax.core import devices
from hapjax.core.hosts import Team
from hapjax.io import output
from hapjax.io.streams import PathLike
from hapjax.io.tabix import PartStream
from hapjax.io.writer import VariantWriter
from hapjax.study.report import log
from hapjax.study.resuming import RunIdentity


class Workshare:
    """One process's side of the work on an output. Parts of the output are named by numbers."""

    def __init__(self, team: Team, writer: VariantWriter, finished: list[str]) -> None:
        self._team, self._writer, self._finished = team, writer, set(finished)
        self.is_leader = team.index == 0

    def takes(self, name: str | int) -> bool:
        """Whether it falls to this process to make a result. If so, it must."""
        return str(name) not in self._finished and self._team.is_first_to(f"taken/{name}")

    def _announce(self, name: str | int) -> None:
        self._finished.add(str(name))
        self._team.tell(f"finished/{name}")

    def _wait_for(self, name: str | int) -> None:
        if str(name) not in self._finished:
            self._team.hear(f"finished/{name}")

    def keep(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        """Store a result that parts of the output will need."""
        path = self._writer.folder / f"{name}.npz"
        with output.aside(path) as partial, partial.open("wb") as stream:
            np.savez(stream, allow_pickle=False, **arrays)
        self._announce(name)

    def kept(self, name: str, keys: Sequence[str] | None = None) -> dict[str, np.ndarray]:
        """What some process has stored, or will; or only some of its arrays."""
        self._wait_for(name)
        with np.load(self._writer.folder / f"{name}.npz") as arrays:
            return {key: arrays[key] for key in keys or arrays}

    @contextlib.contextmanager
    def part(self, number: int) -> Iterator[PartStream]:
        with self._writer.part(number) as stream:
            yield stream
        self._announce(number)

    def finish(self, n_parts: int, header: bytes, last_position: int) -> None:
        """Process 0 waits for every part, and joins them.

        It waits for every process too: one may yet fail the job, or still read from the folder.
        """
        self._team.tell(f"left/{self._team.index}")
        if self.is_leader:
            for number in range(n_parts):
                self._wait_for(number)
            for other in range(1, self._team.size):
                self._team.hear(f"left/{other}")
            self._writer.finish(header, last_position, n_parts)


def share(out: PathLike | None, run: RunIdentity, work: Callable[[Workshare], None]) -> None:
    """Do some work on an output, with the job's other processes. `out` is that of process 0."""
    team = Team()
    with devices.only_local():
        if team.index:
            _help(team, out, work)
        else:
            _lead(team, out, run, work)
    team.agreed("joined", True)


def _lead(
    team: Team, out: PathLike | None, run: RunIdentity, work: Callable[[Workshare], None]
) -> None:
    with VariantWriter(out, run.key) as writer:
        if writer.finished:
            log.info("Resuming: %d results of an earlier run are kept", len(writer.finished))
        team.tell("invitation", json.dumps([str(writer.folder), writer.finished]))
        work(Workshare(team, writer, writer.finished))


def _help(team: Team, out: PathLike | None, work: Callable[[Workshare], None]) -> None:
    folder, finished = json.loads(team.hear("invitation"))
    if Path(folder).is_dir():
        with VariantWriter(out, folder=Path(folder)) as writer:
            work(Workshare(team, writer, finished))
    else:
        log.error(
            "process %d cannot see %s, and stays idle; write the output to a file system that all "
            "hosts share",
            team.index,
            folder,
        )
        team.tell(f"left/{team.index}")
