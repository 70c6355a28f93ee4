"""The error that hapjax raises for bad input."""

import contextlib
from collections.abc import Callable, Iterator


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause."""


@contextlib.contextmanager
def as_input_error(
    kinds: tuple[type[Exception], ...], message: Callable[[Exception], str]
) -> Iterator[None]:
    """Blame a file for the errors that a library raises while reading it."""
    try:
        yield
    except InputError:
        raise
    except kinds as error:
        raise InputError(message(error)) from None
