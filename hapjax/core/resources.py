"""How many threads and how much memory the current work may use."""

import contextlib
import contextvars
import functools
import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from hapjax.core.errors import InputError

_ROOT = Path("/")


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


def _numbers(path: Path) -> list[int]:
    """The numbers in a control file; none if it is absent, or if it says `max` or -1."""
    try:
        words = path.read_text().split()
    except OSError:
        return []
    return list(map(int, words)) if all(word.isdecimal() for word in words) else []


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's control group and of those above it, in versions 1 and 2."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            mount, group = root / "sys/fs/cgroup" / controllers, Path(name.lstrip("/"))
            yield from (mount / folder for folder in (group, *group.parents))


@functools.cache
def _cgroup_cores(root: Path) -> list[int]:
    quotas = [
        _numbers(folder / "cpu.max")
        or _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for folder in _cgroups(root, "cpu")
    ]
    return [math.ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2]


@functools.cache
def _cgroup_bytes(root: Path) -> list[int]:
    names = "memory.max", "memory.high", "memory.limit_in_bytes"
    files = (folder / name for folder in _cgroups(root, "memory") for name in names)
    return [limit for file in files for limit in _numbers(file)]


def _slurm(name: str) -> int:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def _slurm_cores() -> int:
    return _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE")


def _least(*limits: int) -> int:
    """The tightest limit. One of 0 or less is no limit."""
    return min(limit for limit in limits if limit > 0)


def cores() -> int:
    """The cores that the process's affinity, its control group and SLURM allow it."""
    if hasattr(os, "sched_getaffinity"):
        present = len(os.sched_getaffinity(0))
    else:
        present = os.cpu_count() or 1
    return _least(present, *_cgroup_cores(_ROOT), _slurm_cores())


def _allowed_bytes() -> int:
    """The memory that the machine, the control group, SLURM and `ulimit` allow the process."""
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    slurm_mib = _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * (_slurm_cores() or 1)
    ulimits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return _least(machine, *_cgroup_bytes(_ROOT), slurm_mib << 20, *ulimits)


def threads() -> int:
    return _current.get(_Limits()).threads or cores()


def memory() -> int:
    """The limit in force, or else half of what the process is allowed."""
    return _current.get(_Limits()).memory or _allowed_bytes() // 2


def require(
    needed: int,
    work: str,
    available: int | None = None,
    *,
    remedy: str = "take a smaller region or panel",
) -> None:
    """Refuse work that cannot fit, before it allocates."""
    available = memory() if available is None else available
    if needed > available:
        raise InputError(
            f"{work} needs about {needed / 2**20:,.0f} MiB of memory, but the limit is "
            f"{available / 2**20:,.0f} MiB; raise --memory, or {remedy}"
        )
