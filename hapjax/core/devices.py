"""Spread tiles over every visible device, on one host or on many."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import PyTree

from hapjax.core import programs

_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("queries")
_are_local = contextvars.ContextVar("hapjax uses local devices", default=False)


@contextlib.contextmanager
def only_local() -> Iterator[None]:
    """Use this process's own devices, for work that the other processes do not repeat."""
    token = _are_local.set(True)
    try:
        yield
    finally:
        _are_local.reset(token)


def count() -> int:
    """The devices to use: all of them, unless the caller has set a default one."""
    if jax.config.values["jax_default_device"] is not None:
        return 1
    return jax.local_device_count() if _are_local.get() else jax.device_count()


def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices() if _are_local.get() else jax.devices()), ("queries",))


@functools.cache
def _sharded(kernel: Callable[..., PyTree], mesh: Mesh) -> Callable[..., PyTree]:
    mapped = jax.shard_map(
        kernel, mesh=mesh, in_specs=(_WHOLE, _SPLIT), out_specs=_SPLIT, check_vma=False
    )
    options = programs.CPU_OPTIONS if jax.default_backend() == "cpu" else None
    return jax.jit(mapped, out_shardings=NamedSharding(mesh, _WHOLE), compiler_options=options)


def _placed(tree: PyTree, spec: PartitionSpec) -> PyTree:
    def place(leaf: ArrayLike) -> jax.Array:
        x = np.asarray(leaf)
        return jax.make_array_from_callback(
            x.shape, NamedSharding(_mesh(), spec), lambda index: x[index]
        )

    return jax.tree.map(place, tree)


def spread(kernel: Callable[..., PyTree], shared: PyTree) -> Callable[[PyTree], PyTree]:
    """A function of one tile a device. Every process calls it alike, and gets all results."""
    shared = _placed(shared, _WHOLE)

    def run(tiles: PyTree) -> PyTree:
        results = _sharded(kernel, _mesh())(shared, _placed(tiles, _SPLIT))
        return jax.tree.map(lambda x: x.addressable_data(0), results)

    return run
