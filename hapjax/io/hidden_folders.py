"""The hidden folder beside an output, which holds a run's work until that is finished."""

import contextlib
import fcntl
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from hapjax.io import output
from hapjax.io.streams import PathLike

_SCRATCH = "hapjax-"


def is_regular(path: Path) -> bool:
    """Whether the path can be replaced, as a pipe, a device or an open descriptor cannot."""
    return output.descriptor(path) is None and (path.is_file() or not path.exists())


def hidden_folder(path: Path) -> Path:
    final = path.resolve()
    return final.with_name(f".{final.name[:100]}.unfinished")


def _clear_abandoned(parent: Path) -> None:
    """Remove the scratch folders of runs that were killed. A live run holds its folder's lock."""
    for path in parent.glob(f"{_SCRATCH}*/lock"):
        with contextlib.suppress(OSError), path.open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(path.parent)


@contextlib.contextmanager
def _locked_folder(parent: Path) -> Iterator[Path]:
    parent.mkdir(0o700, exist_ok=True)
    _clear_abandoned(parent)
    folder = Path(tempfile.mkdtemp(prefix=_SCRATCH, dir=parent))
    try:
        with (folder / "lock").open("a") as lock:
            with contextlib.suppress(OSError):  # Some network file systems have no locks.
                fcntl.flock(lock, fcntl.LOCK_EX)
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        with contextlib.suppress(OSError):  # It stays if it has results, or it is gone already.
            parent.rmdir()


@contextlib.contextmanager
def scratch_folder(out: PathLike | None) -> Iterator[Path]:
    """A new folder within an output's hidden one. It disturbs no result of an earlier run."""
    if out is None or output.is_stdout(out) or not is_regular(Path(out)):
        with tempfile.TemporaryDirectory(prefix=_SCRATCH) as folder:
            yield Path(folder)
    else:
        with _locked_folder(hidden_folder(Path(out))) as own:
            yield own
