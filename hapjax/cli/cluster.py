"""One job that several processes share."""

import contextlib
import dataclasses
import logging
import os
import re
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import NoReturn

from hapjax.core import resources
from hapjax.core.errors import InputError
from hapjax.core.limits import limits

_HEARTBEAT_SECONDS = 60
_GRACE_SECONDS = 5
_STOPS = signal.SIGTERM, signal.SIGHUP, signal.SIGINT
_SIDE_OUTPUTS = {"picture", "report", "save_params", "summary"}


@dataclasses.dataclass(frozen=True)
class Cluster:
    """How a process finds the others of its job: by its scheduler, or by an address."""

    scheduler: str | None = None
    coordinator: str | None = None
    processes: int | None = None
    process_id: int | None = None

    def join(self) -> None:
        import jax

        self._check()
        # That service would take SIGTERM for itself, and the job would run on.
        jax.config.update("jax_enable_preemption_service", False)
        try:
            with _stopping_at_once():
                jax.distributed.initialize(
                    self.coordinator,
                    self.processes,
                    self.process_id,
                    cluster_detection_method=self.scheduler or "deactivate",
                    coordinator_bind_address=self.coordinator,
                    heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
                )
        except (ValueError, RuntimeError, KeyError) as error:
            cause = str(error)
            if self.scheduler is not None and not isinstance(error, RuntimeError):
                cause = f"--cluster {self.scheduler} finds no such job around this one ({error})"
            raise InputError(f"cannot join the other processes: {cause}") from None

    def _check(self) -> None:
        if self.scheduler is None and None in (self.coordinator, self.processes, self.process_id):
            raise InputError("give --coordinator, --processes and --process-id, or --cluster")
        if self.processes is not None and (self.process_id or 0) >= self.processes:
            raise InputError(
                f"--process-id {self.process_id} must be below --processes {self.processes}"
            )
        if self.coordinator is None:
            return
        address = re.fullmatch(r"(\[[^\s\]]+\]|[^\s:/]+):([0-9]{1,5})", self.coordinator)
        if address is None or not 0 < int(address[2]) < 1 << 16:
            raise InputError(
                f"--coordinator {self.coordinator!r} must be a host and a port from 1 to 65535, "
                "such as host0:8476"
            )
        if self.process_id == 0:
            self._check_listening(address[1].strip("[]"), int(address[2]))

    def _check_listening(self, host: str, port: int) -> None:
        """JAX crashes if it cannot listen."""
        try:
            addresses = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            raise InputError(f"--coordinator {self.coordinator}: no host has that name") from None
        for family, *_, address in addresses:
            try:
                socket.create_server(address, family=family).close()
            except OSError as error:
                cause = os.strerror(error.errno or 0)
            else:
                return
        raise InputError(f"process 0 cannot listen at --coordinator {self.coordinator}: {cause}")


@contextlib.contextmanager
def _stopping_at_once() -> Iterator[None]:
    """Python's handlers do not run while JAX waits for the others, and nothing is written yet."""
    handlers = {number: signal.getsignal(number) for number in _STOPS}
    handlers = {number: handler for number, handler in handlers.items() if callable(handler)}
    for number in handlers:
        signal.signal(number, signal.SIG_DFL)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _stop_even_if_waiting() -> None:
    """End the process soon after a signal, though it waits in JAX for another that is stuck."""
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    signal.set_wakeup_fd(writing, warn_on_full_buffer=False)

    def watch() -> None:
        while (number := os.read(reading, 1)[0]) not in _STOPS:
            pass
        time.sleep(_GRACE_SECONDS)
        os._exit(128 + number)

    threading.Thread(target=watch, daemon=True).start()


def _leave(code: int, message: str = "") -> NoReturn:
    """An orderly exit would wait for processes that may never come."""
    print(message, end="\n" * bool(message), file=sys.stderr, flush=True)
    os._exit(code)


@contextlib.contextmanager
def shared_job(options: dict[str, object]) -> Iterator[None]:
    """Have all processes cut the work as the first does, and leave the output to it."""
    import jax

    from hapjax.core import devices

    if jax.process_index():
        logging.getLogger("hapjax").setLevel(logging.ERROR)
        options.update(dict.fromkeys(_SIDE_OUTPUTS & options.keys()), out=os.devnull)
    _stop_even_if_waiting()
    try:
        memory = devices.agreed(resources.memory() >> 20) << 20
        with limits(threads=devices.agreed(resources.threads()), memory=memory):
            yield
    except SystemExit as stop:
        _leave(stop.code if isinstance(stop.code, int) else 1)
    except KeyboardInterrupt:
        _leave(128 + signal.SIGINT, "Interrupted")
    except InputError as error:
        _leave(1, f"Error: {error}")
    except Exception as error:
        _leave(1, f"Error: a process was lost or failed: {error}".splitlines()[0])
