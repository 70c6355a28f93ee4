"""How many threads and how much memory the current work may use."""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from typing import NamedTuple

from hapjax.core.errors import InputError


class _Limits(NamedTuple):
    threads: int | None = None
    memory: int | None = None


_current: contextvars.ContextVar[_Limits] = contextvars.ContextVar("hapjax limits")


@contextlib.contextmanager
def bounded(threads: int | None, memory: int | None) -> Iterator[None]:
    """Set the limits for a `with` block. None keeps the one in force."""
    outer = _current.get(_Limits())
    token = _current.set(_Limits(threads or outer.threads, memory or outer.memory))
    try:
        yield
    finally:
        _current.reset(token)


def cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def threads() -> int:
    return _current.get(_Limits()).threads or cores()


def memory() -> int:
    """The limit in force, or else half of the machine's memory."""
    return _current.get(_Limits()).memory or (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    )


def require(needed: int, work: str, available: int | None = None) -> None:
    """Refuse work that cannot fit, before it allocates."""
    available = memory() if available is None else available
    if needed > available:
        raise InputError(
            f"{work} needs about {needed / 2**20:,.0f} MiB of memory, but the limit is "
            f"{available / 2**20:,.0f} MiB; raise --memory, or take a smaller region or panel"
        )
