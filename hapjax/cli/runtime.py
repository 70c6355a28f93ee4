"""Process-wide settings, which only the command line may change."""

import contextlib
import ctypes
import dataclasses
import logging
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hapjax.core import resources
from hapjax.core.errors import InputError
from hapjax.core.limits import limits

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8
_HEARTBEAT_SECONDS = 60
_SIDE_OUTPUTS = {"picture", "report", "save_params", "summary"}


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        from hapjax.io.output import printable

        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + printable(record.getMessage()), sys.stderr)


def show_messages(quiet: bool) -> None:
    log = logging.getLogger("hapjax")
    log.handlers[:] = [_Messages()]
    log.setLevel(logging.WARNING if quiet else logging.INFO)


def _cache_folder() -> str | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "hapjax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(folder) if os.access(folder, os.W_OK) else None


def _reuse_memory() -> None:
    """Have glibc keep what is freed. A kernel's buffers are otherwise mapped anew at every call,
    and their page faults take a fifth of a run."""
    with contextlib.suppress(OSError, AttributeError):
        tune = ctypes.CDLL(None).mallopt
        for parameter, value in ((_ARENA_MAX, 1), (_MMAP_MAX, 0), (_TRIM_THRESHOLD, 1 << 29)):
            tune(parameter, value)


@dataclasses.dataclass(frozen=True)
class Cluster:
    """How a process finds the others of its job."""

    cluster: str | None = None
    coordinator: str | None = None
    processes: int | None = None
    process_id: int | None = None

    def join(self) -> None:
        import jax

        explicit = self.coordinator, self.processes, self.process_id
        if self.cluster is None and (
            None in explicit or (self.process_id or 0) >= (self.processes or 0)
        ):
            raise InputError(
                "give --coordinator, --processes and a --process-id below it, or --cluster"
            )
        try:
            jax.distributed.initialize(
                *explicit,
                cluster_detection_method=self.cluster or "deactivate",
                coordinator_bind_address=self.coordinator,
                heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
            )
        except (ValueError, RuntimeError, KeyError) as error:
            raise InputError(f"cannot join the other processes: {error}") from None


@contextlib.contextmanager
def shared_job(cluster: Cluster, options: dict[str, Any]) -> Iterator[None]:
    """Have all processes cut the work as the first does, and leave the output to it."""
    if cluster == Cluster():
        yield
        return
    import jax

    from hapjax.core import devices

    if jax.process_index():
        logging.getLogger("hapjax").setLevel(logging.ERROR)
        options.update(dict.fromkeys(_SIDE_OUTPUTS & options.keys()), out=os.devnull)
    try:
        memory = devices.agreed(resources.memory() >> 20) << 20
        with limits(threads=devices.agreed(resources.threads()), memory=memory):
            yield
    except Exception as error:
        # An orderly exit would wait for processes that may never come.
        reason = (
            str(error)
            if isinstance(error, InputError)
            else f"a process was lost or failed: {error}"
        )
        print(f"Error: {reason.splitlines()[0]}", file=sys.stderr, flush=True)
        os._exit(1)


def start_jax(device: str | None, cluster: Cluster) -> None:
    """Choose the device, and keep compiled kernels from one run to the next."""
    if "jax" not in sys.modules:
        _reuse_memory()
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _cache_folder()):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    import jax

    jax.config.update("jax_cpu_enable_async_dispatch", False)
    if device is not None:
        # The CPU stays available beside an accelerator, which comes first.
        name = "cuda" if device == "gpu" else device
        jax.config.update("jax_platforms", name if name == "cpu" else f"{name},cpu")
    if cluster != Cluster():
        cluster.join()
    try:
        if device is not None and (jax.default_backend() == "cpu") != (device == "cpu"):
            raise RuntimeError
    except RuntimeError:
        raise InputError(
            f"--device {device}: JAX finds no such device. An NVIDIA GPU needs its driver, and "
            "hapjax installed with the 'cuda' extra"
        ) from None
