"""Run a kernel over a batch in fixed-size tiles, on every core."""

import contextvars
import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hapjax import devices, resources

_CPU_CACHE_BYTES = 1 << 20
_ACCELERATOR_ITEMS = 1 << 16


def is_traced(*trees: Any) -> bool:
    """Whether a JAX transformation is under way, so that values cannot be looked at."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)):
        return True
    return isinstance(jax.device_put(np.zeros(1, np.int8)), jax.core.Tracer)


def bucket(size: int, steps: int = 1) -> int:
    """Round up to one of `steps` sizes an octave, so that few shapes compile."""
    unit = max(1, (1 << max(size - 1, 0).bit_length()) // (2 * steps))
    return max(1, -(-size // unit)) * unit


def memory() -> int:
    """The bytes that tiles may fill: the limit in force, or less on a small accelerator."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return min(resources.memory(), statistics.get("bytes_limit", 1 << 62) // 2)


def tile_size(item_bytes: int, *, lanes: int | None = None, hot_bytes: int = 0) -> int:
    """How many items a kernel takes at once. It never depends on the number of threads.

    An accelerator takes as many as fit. A CPU takes `lanes`, for a kernel with items in its last
    axis, or else as many as keep their `hot_bytes` in cache.
    """
    resources.require(item_bytes, "one query", memory())
    fit = max(1, memory() // (2 * item_bytes))
    fit = min(fit, _ACCELERATOR_ITEMS)
    if jax.default_backend() == "cpu":
        fit = min(fit, lanes or max(1, _CPU_CACHE_BYTES // max(hot_bytes, 1)))
    return 1 << (fit.bit_length() - 1)


def thread_map(function: Callable[[Any], Any], items: Any, workers: int) -> list[Any]:
    """`map` on threads, each with the caller's JAX settings and limits."""
    if workers <= 1:
        return [function(item) for item in items]
    x64, device = jax.config.read("jax_enable_x64"), jax.config.values["jax_default_device"]
    context = contextvars.copy_context()

    def run(item: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return context.copy().run(function, item)

    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(cancel_futures=True)


@functools.cache
def kernel(function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """`function(*static, shared, tile)` as a kernel, compiled once for each shape."""
    return jax.jit(functools.partial(function, *static))


def map_tiles(
    kernel: Callable[[Any, Any], Any],
    shared: Any,
    batch: Any,
    shape: tuple[int, ...],
    item_bytes: int,
    **layout: int,
) -> Any:
    """Apply `kernel(shared, tile)` to a batch whose leaves all start with the axes `shape`.

    The kernel maps arrays with one leading axis to arrays with the same leading axis. Eager calls
    return NumPy arrays; `layout` goes to `tile_size`.
    """
    count = math.prod(shape)
    tile = min(tile_size(item_bytes, **layout), bucket(count))
    flat = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(shape) :]), batch)
    if count == 0:
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape[1:]), x.dtype), flat)
        result = jax.eval_shape(kernel, shared, one)
        result = jax.tree.map(lambda x: np.zeros((0, *x.shape[1:]), x.dtype), result)
    elif is_traced(shared, batch):
        result = _traced(kernel, shared, flat, count, tile)
    else:
        if jax.default_backend() != "cpu":
            # A CPU's tiles are small already, and their width can change a sum's last digit.
            tile = min(tile, bucket(-(-count // devices.count())))
        workers = min(resources.threads(), max(1, memory() // (tile * item_bytes)))
        result = _eager(kernel, shared, flat, count, tile, workers)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), result)


def _traced(kernel: Callable[..., Any], shared: Any, batch: Any, count: int, tile: int) -> Any:
    if count <= tile:
        return kernel(shared, batch)
    items = np.minimum(np.arange(-(-count // tile) * tile), count - 1).reshape(-1, tile)
    tiles = jax.tree.map(lambda x: jnp.asarray(x)[items], batch)
    # Without the checkpoint, a gradient would keep the residuals of every tile.
    result = jax.lax.map(jax.checkpoint(lambda x: kernel(shared, x)), tiles)
    return jax.tree.map(lambda x: x.reshape(items.size, *x.shape[2:])[:count], result)


@functools.cache
def on_one_core(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Tiles have a thread each. XLA's own threads would only slow a scan's small steps down."""
    options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    return jax.jit(kernel, compiler_options=options) if jax.default_backend() == "cpu" else kernel


def _eager(
    kernel: Callable[..., Any], shared: Any, batch: Any, count: int, tile: int, workers: int
) -> Any:
    batch = jax.tree.map(np.asarray, batch)
    if devices.count() > 1:
        call, tile, workers = devices.spread(kernel, shared), tile * devices.count(), 1
    else:
        call = functools.partial(on_one_core(kernel), jax.device_put(shared))

    def run(start: int) -> Any:
        items: Any = slice(start, start + tile)
        if start + tile > count:
            items = np.minimum(np.arange(start, start + tile), count - 1)
        result = call(jax.tree.map(lambda x: x[items], batch))
        return jax.tree.map(lambda x: np.asarray(x)[: count - start], result)

    starts = range(0, count, tile)
    results = thread_map(run, starts, min(workers, len(starts)))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def on_device(tree: Any) -> Any:
    """Results as JAX arrays."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)
