"""Run a kernel over a batch in fixed-size tiles, on every core."""

import collections
import contextvars
import functools
import math
from collections.abc import Callable, Generator, Hashable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypedDict, TypeVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from hapjax.core import devices, programs, resources, schedules

Item = TypeVar("Item")
Result = TypeVar("Result")
Kernel = Callable[..., Any]

_CPU_CACHE_BYTES = 1 << 20
_ACCELERATOR_ITEMS = 1 << 16


class Tiling(TypedDict, total=False):
    """How a CPU cuts a batch. See `tile_size`."""

    lanes: int
    hot_bytes: int


def is_traced(*trees: object) -> bool:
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

    A GPU takes as many as fit. A CPU takes `lanes`, for a kernel with items in its last axis, or
    else as many as keep their `hot_bytes` in cache.
    """
    resources.require(item_bytes, "one query", memory())
    fit = min(int(memory()) // max(item_bytes, 1), _ACCELERATOR_ITEMS)
    if not schedules.on_gpu():
        fit = min(max(1, fit // 2), lanes or max(1, _CPU_CACHE_BYTES // max(hot_bytes, 1)))
    return 1 << (fit.bit_length() - 1)


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int
) -> list[Result]:
    """`map` on threads, each with the caller's JAX settings and limits."""
    if workers <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(with_settings(function), items))
    finally:
        pool.shutdown(cancel_futures=True)


def ahead(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int, lead: int
) -> Generator[Result]:
    """A lazy `map`, on threads that work up to `lead` items past the one that the caller has.

    With no workers it is the caller that works. Close the generator if it is left unfinished.
    """
    if not workers:
        yield from map(function, items)
        return
    pool, function = ThreadPoolExecutor(workers), with_settings(function)
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > lead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def with_settings(function: Callable[[Item], Result]) -> Callable[[Item], Result]:
    """`function`, for another thread to call under this one's JAX settings and limits."""
    x64, device = jax.config.read("jax_enable_x64"), jax.config.values["jax_default_device"]
    context, schedule = contextvars.copy_context(), schedules.chosen.value

    def run(item: Item) -> Result:
        with jax.enable_x64(x64), jax.default_device(device), schedules.chosen(schedule):
            return context.copy().run(function, item)

    return run


def kernel(function: Kernel, *static: Hashable) -> Kernel:
    """`function(*static, shared, tile)` as a kernel, compiled once for each shape and schedule."""
    return _kernel(schedules.current(), function, *static)


@functools.cache
def _kernel(schedule: str, function: Kernel, *static: Hashable) -> Kernel:
    def scheduled(*arguments: PyTree) -> PyTree:
        with schedules.chosen(schedule):
            return function(*static, *arguments)

    scheduled.__name__ = function.__name__
    return programs.named(jax.jit(scheduled), function, schedule, *static)


def map_tiles(
    kernel: Kernel,
    shared: PyTree,
    batch: PyTree,
    shape: tuple[int, ...],
    item_bytes: int,
    *,
    rooms: "Rooms | None" = None,
    **layout: Unpack[Tiling],
) -> PyTree:
    """Apply `kernel(shared, tile)` to a batch whose leaves all start with the axes `shape`.

    The kernel maps arrays with one leading axis to arrays with the same leading axis. Eager results
    stay on the device in the GPU schedule, and are NumPy arrays in the CPU's. `layout` goes to
    `tile_size`. A lone CPU lends the kernel its `rooms`.
    """
    count = math.prod(shape)
    tile = min(tile_size(item_bytes, **layout), bucket(count))
    flat = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(shape) :]), batch)
    if count == 0:
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape[1:]), x.dtype), flat)
        result = jax.eval_shape(kernel, shared, one)
        result = jax.tree.map(lambda x: np.zeros((0, *x.shape[1:]), x.dtype), result)
    elif is_traced(shared, batch):
        if is_traced():
            shared, flat = _unfolded((shared, flat))
        result = (kernel if count <= tile else _looped(kernel, count, tile))(shared, flat)
    elif schedules.on_gpu():
        # A CPU's tiles are small already, and their width can change a sum's last digit.
        tile = min(tile, bucket(-(-count // devices.count())))
        result = _eager(kernel, shared, flat, count, tile, 1)
    else:
        workers = min(resources.threads(), max(1, memory() // (tile * item_bytes)))
        flat = jax.tree.map(np.asarray, flat)
        result = _eager(kernel, shared, flat, count, tile, workers, rooms)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), result)


def _unfolded(tree: PyTree) -> PyTree:
    """Hide the arrays that a jitted function closes over. XLA would compute on them as it compiles,
    many times more slowly than the program does."""
    return jax.tree.map(
        lambda x: x if isinstance(x, jax.core.Tracer) else jax.lax.optimization_barrier(x), tree
    )


@functools.lru_cache(256)
def _looped(kernel: Kernel, count: int, tile: int) -> Kernel:
    """A kernel for `count` items, which runs `kernel` on a tile at a time."""
    items = np.minimum(np.arange(-(-count // tile) * tile), count - 1).reshape(-1, tile)

    def looped(shared: PyTree, batch: PyTree) -> PyTree:
        tiles = jax.tree.map(lambda x: x[items], batch)
        # Without the checkpoint, a gradient would keep the residuals of every tile.
        result = jax.lax.map(jax.checkpoint(lambda x: kernel(shared, x)), tiles)
        return jax.tree.map(lambda x: x.reshape(items.size, *x.shape[2:])[:count], result)

    return jax.jit(looped)


@functools.cache
def on_one_core(kernel: Kernel, donated: tuple[int, ...] = ()) -> Kernel:
    """Tiles have a thread each."""
    if jax.default_backend() != "cpu":
        return kernel
    return programs.compiled(kernel, programs.CPU_OPTIONS, donated)


class Rooms:
    """Large arrays to work in, which a kernel takes as a third argument and returns second.

    XLA would allocate them for every tile, and leave a hole of their size in the heap.
    """

    def __init__(self, make: Callable[[], PyTree]) -> None:
        self._make = make
        self._free: list[PyTree] = []

    def lend(self, kernel: Kernel, shared: PyTree, tile: PyTree) -> PyTree:
        try:
            room = self._free.pop()
        except IndexError:
            room = jax.device_put(self._make(), may_alias=False)
        result, room = jax.block_until_ready(on_one_core(kernel, (2,))(shared, tile, room))
        self._free.append(room)
        return result


def _eager(
    kernel: Kernel,
    shared: PyTree,
    batch: PyTree,
    count: int,
    tile: int,
    workers: int,
    rooms: Rooms | None = None,
) -> PyTree:
    if devices.count() > 1:
        call, tile, workers = devices.spread(kernel, shared), tile * devices.count(), 1
    elif rooms is not None:
        call = functools.partial(rooms.lend, kernel, jax.device_put(shared))
    else:
        call = functools.partial(on_one_core(kernel), jax.device_put(shared))
    library = jnp if schedules.on_gpu() else np

    def run(start: int) -> PyTree:
        items: slice | np.ndarray = slice(start, start + tile)
        if start + tile > count:
            items = np.minimum(np.arange(start, start + tile), count - 1)
        result = call(jax.tree.map(lambda x: x[items], batch))
        return jax.tree.map(lambda x: library.asarray(x)[: count - start], result)

    starts = range(0, count, tile)
    results = thread_map(run, starts, min(workers, len(starts)))
    return jax.tree.map(lambda *parts: library.concatenate(parts), *results)


def on_device(tree: PyTree) -> PyTree:
    """Results as JAX arrays."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)
