"""Spread tiles over every visible device, on one host or on many."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import PyTree

_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("queries")


def count() -> int:
    """The devices to use: all of them, unless the caller has set a default one."""
    return 1 if jax.config.values["jax_default_device"] is not None else jax.device_count()


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("queries",))


@functools.cache
def _sharded(kernel: Callable[..., PyTree]) -> Callable[..., PyTree]:
    mapped = jax.shard_map(
        kernel, mesh=_mesh(), in_specs=(_WHOLE, _SPLIT), out_specs=_SPLIT, check_vma=False
    )
    return jax.jit(mapped, out_shardings=NamedSharding(_mesh(), _WHOLE))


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
        results = _sharded(kernel)(shared, _placed(tiles, _SPLIT))
        return jax.tree.map(lambda x: x.addressable_data(0), results)

    return run


def agreed(value: int) -> int:
    """The first process's value, which must fit an int32."""
    if jax.process_count() == 1:
        return value
    from jax.experimental import multihost_utils

    return int(multihost_utils.broadcast_one_to_all(np.int32(value)))
