"""Keep a job's processes together: when one fails or is lost, all stop and say why."""

import collections
import contextlib
import itertools
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, NoReturn

from hapjax.cli.cluster import STOPS, Cluster
from hapjax.core import resources
from hapjax.core.errors import InputError
from hapjax.core.limits import limits

if TYPE_CHECKING:
    from hapjax.core.hosts import Team

BEAT_SECONDS, MOST_MISSED_BEATS = 1.0, 15
"""JAX notices a lost process too, but later, and then aborts with a native stack trace."""

_GRACE_SECONDS, _FAREWELL_SECONDS, _POLL_SECONDS = 5, 4, 0.05
_SIDE_OUTPUTS = {"picture", "report", "save_params", "summary"}


class _Watch:
    """Threads that end this process when the job cannot go on, though it waits in JAX."""

    def __init__(self, team: "Team", advice: str) -> None:
        self._team, self._advice = team, advice
        self._is_over, self._is_signalled = threading.Event(), threading.Event()
        self._explaining = threading.Lock()
        self._threads = [
            threading.Thread(target=x, daemon=True) for x in (self._beat, self._listen)
        ]
        for thread in self._threads:
            thread.start()
        reading, writing = os.pipe()
        os.set_blocking(writing, False)
        signal.set_wakeup_fd(writing, warn_on_full_buffer=False)
        threading.Thread(target=self._obey_signals, args=[reading], daemon=True).start()

    def _obey_signals(self, pipe: int) -> None:
        while (number := os.read(pipe, 1)[0]) not in STOPS:
            pass
        self._is_signalled.set()
        time.sleep(_GRACE_SECONDS)
        self.leave(128 + number)

    def _beat(self) -> None:
        """Give a sign of life. Process 0 counts the beats for which each other one gives none."""
        team, latest, missed = self._team, dict[str, str](), collections.Counter[str]()
        with contextlib.suppress(RuntimeError):  # The listener reports a lost coordinator.
            for beat in itertools.count():
                team.tell(f"beats/{team.index}", str(beat))
                beats = {} if team.index else team.told("beats")
                for other in map(str, range(1, 1 if team.index else team.size)):
                    missed[other] = (missed[other] + 1) * (beats.get(other) == latest.get(other))
                    if missed[other] == MOST_MISSED_BEATS:
                        team.tell("end", f"process {other} was lost")
                latest = beats
                if self._is_over.wait(BEAT_SECONDS):
                    return

    def _listen(self) -> None:
        try:
            cause = self._team.hear("end", interruptible=False)
        except RuntimeError:
            cause = "process 0 was lost"
        if not cause or self._is_signalled.is_set():
            return
        if self._explain(f"Error: {cause}{self._advice}"):
            if self._team.index:
                self._go(1)
            os.kill(os.getpid(), signal.SIGTERM)  # Its output is cleared away as Python unwinds.

    def _explain(self, message: str) -> bool:
        """Print the first reason to stop, and only that."""
        if is_first := self._explaining.acquire(blocking=False):
            print(message, end="\n" * bool(message), file=sys.stderr, flush=True)
        return is_first

    def leave(self, code: int, message: str = "") -> NoReturn:
        """Tell the others, and go. An orderly exit would wait for those that may never come."""
        if self._explain(message):
            how = f"failed: {message.removeprefix('Error: ')}" if code == 1 else "was stopped"
            with contextlib.suppress(RuntimeError):
                self._team.tell("end", f"process {self._team.index} {how}")
        else:
            code = 1
        self._go(code)

    def _go(self, code: int) -> NoReturn:
        """The coordinator must live until the others have heard, unless they are lost."""
        team, deadline = self._team, time.monotonic() + _FAREWELL_SECONDS
        with contextlib.suppress(RuntimeError):
            team.tell(f"gone/{team.index}")
            while not team.index and len(team.told("gone")) < team.size:
                if time.monotonic() > deadline:
                    break
                time.sleep(_POLL_SECONDS)
        os._exit(code)

    def end(self) -> None:
        """Wait until every process has done its work."""
        team = self._team
        team.tell(f"done/{team.index}")
        if team.index == 0:
            for other in range(1, team.size):
                team.hear(f"done/{other}")
            team.tell("end")
        team.hear("end")
        self._is_over.set()
        for thread in self._threads:
            thread.join()


@contextlib.contextmanager
def _leaving_on_failure(watch: _Watch) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        watch.leave(128 + signal.SIGINT, "Interrupted")
    except (InputError, OSError) as error:
        watch.leave(1, f"Error: {error}")
    except Exception as error:
        watch.leave(1, f"Error: a process was lost or failed: {error}".splitlines()[0])


@contextlib.contextmanager
def shared_job(options: dict[str, object], job: Cluster) -> Iterator[None]:
    """Have all processes cut the work as the first does, and leave the output to it."""
    from hapjax.core.hosts import Team

    if (team := Team()).index:
        logging.getLogger("hapjax").setLevel(logging.ERROR)
        options.update(dict.fromkeys(_SIDE_OUTPUTS & options.keys()), out=os.devnull)
    advice = "; the same command resumes from the finished windows" * job.shares_windows
    watch = _Watch(team, advice)
    try:
        with _leaving_on_failure(watch):
            threads, memory = team.agreed("limits", [resources.threads(), resources.memory()])
            with limits(threads=None if job.shares_windows else threads, memory=memory):
                yield
            watch.end()
    except SystemExit as stop:  # A signal raises it, even while this process is leaving.
        watch.leave(stop.code if isinstance(stop.code, int) else 1)
