"""Process-wide settings, which only the command line may change."""

import contextlib
import ctypes
import gc
import importlib
import logging
import os
import sys

from hapjax.cli import cache
from hapjax.cli.cluster import Cluster
from hapjax.core.errors import InputError

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8


class _MessageHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        from hapjax.io.output import printable

        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + printable(record.getMessage()), sys.stderr)


def show_messages(quiet: bool) -> None:
    log = logging.getLogger("hapjax")
    log.handlers[:] = [_MessageHandler()]
    log.setLevel(logging.WARNING if quiet else logging.INFO)


def reuse_memory() -> None:
    """Have glibc keep what is freed. A kernel's buffers are otherwise mapped anew at every call,
    and their page faults take a fifth of a run."""
    with contextlib.suppress(OSError, AttributeError):
        tune = ctypes.CDLL(None).mallopt
        for parameter, value in ((_ARENA_MAX, 1), (_MMAP_MAX, 0), (_TRIM_THRESHOLD, 1 << 29)):
            tune(parameter, value)


def _import_jax() -> None:
    """It makes a million objects that live on, which the garbage collector need never visit."""
    gc.disable()
    try:
        importlib.import_module("jax")
    finally:
        gc.freeze()
        gc.enable()


def start_jax(device: str | None, cluster: Cluster | None) -> None:
    """Choose the device, and keep compiled kernels from one run to the next."""
    if "jax" not in sys.modules:
        reuse_memory()
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
        cache.keep_kernels()
        cache.keep_results()
        _import_jax()
    import jax

    jax.config.update("jax_cpu_enable_async_dispatch", False)
    if device is not None:
        # The CPU stays available beside an accelerator, which comes first.
        name = "cuda" if device == "gpu" else device
        jax.config.update("jax_platforms", name if name == "cpu" else f"{name},cpu")
    if cluster is not None:
        cluster.join()
    try:
        if device is not None and (jax.default_backend() == "cpu") != (device == "cpu"):
            raise RuntimeError
    except RuntimeError:
        raise InputError(
            f"--device {device}: JAX finds no such device. An NVIDIA GPU needs its driver, and "
            "hapjax installed with the 'cuda' extra"
        ) from None
