"""Process-wide settings, which only the command line may change."""

import contextlib
import ctypes
import logging
import os
import sys
from pathlib import Path

from hapjax.errors import InputError

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8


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


def start_jax(device: str | None) -> None:
    """Choose the device, and keep compiled kernels from one run to the next."""
    if "jax" not in sys.modules:
        _reuse_memory()
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _cache_folder()):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
        if device == "cpu":
            os.environ["JAX_PLATFORMS"] = "cpu"
    import jax

    jax.config.update("jax_cpu_enable_async_dispatch", False)
    if device is None:
        return
    try:
        jax.config.update("jax_default_device", jax.local_devices(backend=device)[0])
    except RuntimeError:
        raise InputError(
            f"--device {device}: JAX finds no such device, only {jax.default_backend()}. "
            "An NVIDIA GPU needs its driver, and hapjax installed with the 'cuda' extra"
        ) from None
