"""Keep a kernel's machine code under its name and shapes, so that a later run need not trace it.

JAX's own cache finds a program by its text, which takes tracing and lowering to write.
"""

import contextlib
import functools
import inspect
import os
import pickle
import platform
import secrets
import threading
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TypeVar

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Wrapped
from jaxtyping import PyTree

from hapjax.core import keeping

Function = TypeVar("Function", bound=Callable[..., PyTree])

CPU_OPTIONS: dict[str, object] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}
"""XLA's own threads would only slow a scan's small steps down. It takes vectors of 512 bits, where
a processor has them, only if it is asked to."""

_QUICKLY = {"xla_backend_optimization_level": 2, "xla_llvm_disable_expensive_passes": True}
"""A first run waits for its kernel. So it compiles in a fifth less time, and runs no slower."""

_keepable: set[Callable[..., PyTree]] = set()
_names: dict[Callable[..., PyTree], tuple[Hashable, ...]] = {}


def keepable(function: Function) -> Function:
    """Mark a kernel whose program follows from its static arguments and its arrays' shapes alone.

    Those arguments must be numbers, strings, modules' functions, or tuples of these.
    """
    _keepable.add(function)
    return function


def named(kernel: Wrapped, function: Callable[..., PyTree], *static: Hashable) -> Wrapped:
    """Note what a jitted kernel was made from."""
    if function in _keepable:
        _names[kernel] = function, *static
    return kernel


def compiled(
    kernel: Callable[..., PyTree], options: dict[str, object], donated: tuple[int, ...]
) -> Callable[..., PyTree]:
    """`jax.jit`. A keepable kernel's programs go to the cache folder, if there is one."""
    if kernel in _names and "xla_backend_optimization_level" not in os.environ.get("XLA_FLAGS", ""):
        options = options | _QUICKLY
    jit = functools.partial(
        jax.jit, compiler_options=options, donate_argnums=donated, keep_unused=bool(donated)
    )
    # A program is bound to one device.
    if keeping.cache is None or kernel not in _names or jax.device_count() > 1:
        return jit(kernel)
    return _KeptKernel(kernel, jit, keeping.cache)


def _spelled(value: object) -> object:
    if isinstance(value, tuple):
        return tuple(map(_spelled, value))
    return (value.__module__, value.__qualname__) if inspect.isfunction(value) else value


def _processor() -> str:
    """The instructions that machine code may use here, or else the machine's name."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


def _setting() -> tuple[object, ...]:
    """All else that a program depends on."""
    versions = jax.__version__, jaxlib.__version__, np.__version__, keeping.code()
    flags = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    return versions, flags, os.environ.get("XLA_FLAGS"), _processor()


def _load(path: Path) -> Compiled | None:
    """None if there is no sound file. Only the user can write to its folder."""
    try:
        parts = pickle.loads(zlib.decompress(path.read_bytes()))
        return serialize_executable.deserialize_and_load(*parts)
    except (OSError, zlib.error, RuntimeError):
        return None


def _save(path: Path, program: Compiled) -> None:
    with contextlib.suppress(OSError, RuntimeError), keeping.writing(path) as stream:
        stream.write(zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1))


class _KeptKernel:
    def __init__(
        self, kernel: Callable[..., PyTree], jit: Callable[..., Wrapped], folder: Path
    ) -> None:
        self._kernel, self._jit, self._folder = kernel, jit, folder
        self._programs: dict[str, Compiled] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = repr((structure, list(map(jax.typeof, leaves)), jax.config.read("jax_enable_x64")))
        with self._lock:
            if shapes not in self._programs:
                self._programs[shapes] = self._program(shapes, arguments)
        return self._programs[shapes](*arguments)

    def _program(self, shapes: str, arguments: tuple[PyTree, ...]) -> Compiled:
        key = keeping.digest(_spelled(_names[self._kernel]), shapes, _setting())
        path = self._folder / f"program-{key}{keeping.SUFFIX}"
        if (program := _load(path)) is None:
            program = self._compile(arguments)
            _save(path, program)
        return program

    def _compile(self, arguments: tuple[PyTree, ...]) -> Compiled:
        """Under a new name, since a program out of JAX's cache would be saved without its code."""

        def renamed(*arguments: PyTree) -> PyTree:
            return self._kernel(*arguments)

        renamed.__name__ = f"{self._kernel.__name__}_{secrets.token_hex(8)}"
        return self._jit(renamed).lower(*arguments).compile()
