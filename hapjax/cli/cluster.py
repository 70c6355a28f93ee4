"""How a process finds the other processes of its job."""

import contextlib
import dataclasses
import os
import re
import signal
import socket
from collections.abc import Iterator

from hapjax.core.errors import InputError

_HEARTBEAT_SECONDS = 60
STOPS = signal.SIGTERM, signal.SIGHUP, signal.SIGINT


@dataclasses.dataclass(frozen=True)
class Cluster:
    """A job, found by its scheduler or by an address.

    If it `shares_windows`, each process computes on its own devices; otherwise all run each kernel.
    """

    scheduler: str | None = None
    coordinator: str | None = None
    processes: int | None = None
    process_id: int | None = None
    shares_windows: bool = dataclasses.field(default=False, compare=False)

    def join(self) -> None:
        import jax

        from hapjax.core import hosts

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
        # Kept programs are found by JAX's settings, which must be those of a run by itself.
        jax.config.update("jax_enable_preemption_service", True)
        if self.shares_windows:
            hosts.detach_devices()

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
    handlers = {number: signal.getsignal(number) for number in STOPS}
    handlers = {number: handler for number, handler in handlers.items() if callable(handler)}
    for number in handlers:
        signal.signal(number, signal.SIG_DFL)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
