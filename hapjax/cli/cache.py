"""The folder that keeps compiled kernels, and tunings, from one run to the next."""

import contextlib
import logging
import os
import re
import stat
import warnings
from pathlib import Path
from typing import TextIO

from hapjax.core import keeping

log = logging.getLogger("hapjax")

MAX_BYTES = 1 << 28
_ENTRY = "-cache"
_FAILURE = r"Error (?:reading|writing) persistent compilation cache entry for '([^']*)'"


def _is_private(folder: Path) -> bool:
    """Whether no other user can add an entry, or put another folder in this one's place."""
    status = folder.stat()
    if status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return False
    modes = (parent.stat().st_mode for parent in folder.parents)
    return not any(mode & stat.S_IWOTH and not mode & stat.S_ISVTX for mode in modes)


def _folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "hapjax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = folder.resolve()
        is_private = _is_private(folder)
    except (OSError, RuntimeError):
        return None
    if not is_private:
        log.warning(
            "compiled kernels are not kept, since other users could change the code in %s; "
            "set XDG_CACHE_HOME to a folder that only you can write to",
            folder,
        )
    return folder if is_private and os.access(folder, os.W_OK) else None


def trim(folder: Path, max_bytes: int) -> None:
    """Remove the entries that were used longest ago, and any that another user wrote."""
    entries = []
    for path in [*folder.glob(f"*{_ENTRY}"), *folder.glob(f"*{keeping.SUFFIX}")]:
        with contextlib.suppress(OSError):  # Another run may be trimming too.
            status = path.lstat()
            if status.st_uid == os.geteuid():
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
            else:
                path.unlink()
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > max_bytes:
            with contextlib.suppress(OSError):
                path.unlink()


def _remove_entries_that_fail(folder: Path) -> None:
    """JAX writes an entry in place and never replaces it, so one that is cut short would stay.

    It warns, naming the kernel, before it compiles that anew. The kernel's entries go then.
    """
    show_others = warnings.showwarning

    def show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if (failure := re.match(_FAILURE, str(message))) is None:
            show_others(message, category, filename, lineno, file, line)
            return
        with contextlib.suppress(OSError):
            for path in folder.iterdir():
                if path.name.startswith(f"{failure[1]}-"):
                    path.unlink(missing_ok=True)

    warnings.filterwarnings("always", _FAILURE)
    warnings.showwarning = show


def keep_results() -> None:
    """Have hapjax keep its own results beside JAX's, if no other user can change them there."""
    name = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    is_off = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in ("0", "false")
    if name and "://" not in name and not is_off:
        with contextlib.suppress(OSError):
            Path(name).mkdir(mode=0o700, parents=True, exist_ok=True)
            folder = Path(name).resolve()
            keeping.cache = folder if _is_private(folder) else None


def keep_kernels() -> None:
    """Call this before JAX is imported. A folder that the user gave JAX is the user's to manage."""
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or (folder := _folder()) is None:
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    # JAX's own bound needs a lock, which network file systems may lack.
    wanted = os.environ.pop("JAX_COMPILATION_CACHE_MAX_SIZE", "")
    trim(folder, int(wanted) if wanted.isdecimal() else MAX_BYTES)
    _remove_entries_that_fail(folder)
