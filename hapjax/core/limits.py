"""The settings that a caller can put around any call."""

import contextlib
import numbers
from collections.abc import Iterator

from hapjax.core import resources
from hapjax.core.errors import InputError


@contextlib.contextmanager
def limits(
    *, threads: int | None = None, memory: int | None = None, schedule: str | None = None
) -> Iterator[None]:
    """Set how the calls inside a `with` block run. What is not given stays as it was.

    Args:
        threads: The most threads to use.
        memory: The most working memory, in bytes.
        schedule: "gpu" or "cpu": which form of each kernel runs. The default follows JAX's
            backend. Either runs on any device, and both give the same answers.
    """
    for name, value in (("threads", threads), ("memory", memory)):
        if value is not None and not (isinstance(value, numbers.Real) and value >= 1):
            raise InputError(f"{name} must be at least 1, not {value!r}")
    if schedule not in (None, "cpu", "gpu"):
        raise InputError(f"schedule must be one of cpu, gpu, not {schedule!r}")
    with contextlib.ExitStack() as stack:
        stack.enter_context(resources.bounded(threads, memory))
        if schedule is not None:
            # Imported here, so that commands which compute nothing start without JAX.
            from hapjax.core import schedules

            stack.enter_context(schedules.chosen(schedule))
        yield
