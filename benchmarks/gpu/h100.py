"""The GPU that predictions are for, and XLA's compiler for it, which needs no device."""

import functools
from collections.abc import Callable

import jax
from jax.experimental import topologies
from jaxtyping import PyTree

CORES, UNITS_A_CORE, GIGAHERTZ = 132, 128, 1.98
OPERATIONS_A_SECOND = 2 * CORES * UNITS_A_CORE * GIGAHERTZ * 1e9
"""Of float32, with a multiply-add counted as two."""

BYTES_A_SECOND = 3.35e12
MEMORY = 80 * 2**30
TILE_MEMORY = MEMORY * 3 // 8
"""JAX takes three quarters of a device's memory, and tiles may fill half of that."""

LAUNCH_SECONDS = 3e-6
"""Assumed: the least time from one kernel to the next one, which depends on it."""

WAIT_SECONDS = 10e-6
"""Assumed: the time for the host to read a condition and start the device again."""

_DEVICE = {
    "core_count": CORES,
    "fpus_per_core": UNITS_A_CORE,
    "clock_rate_ghz": GIGAHERTZ,
    "memory_bandwidth": int(BYTES_A_SECOND),
    "device_memory_size": MEMORY,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": {"major": 9},
}
_TARGET = {
    "platform_name": '"CUDA"',
    "device_description_str": '"NVIDIA H100 80GB HBM3"',
    "runtime_version": {"major": 12, "minor": 9},
    "dnn_version_info": {"major": 9, "minor": 10},
    "gpu_device_info": _DEVICE,
}

WITH_TIMES = {"xla_gpu_collect_cost_model_stats": True}
"""The compiler's option that marks each launch with its modelled time."""

# Autotuning needs a device. The machine code never runs, so it need not be good.
_WITHOUT_DEVICE = {
    "xla_gpu_autotune_level": 0,
    "xla_backend_optimization_level": 0,
    "xla_gpu_disable_gpuasm_optimizations": True,
}


def _text_proto(message: dict[str, object]) -> str:
    return " ".join(
        f"{name} {{ {_text_proto(value)} }}" if isinstance(value, dict) else f"{name}: {value}"
        for name, value in message.items()
    )


@functools.cache
def _placement() -> jax.sharding.Sharding:
    jax.devices()  # Loads the plugins.
    try:
        topology = topologies.get_topology_desc(
            platform="cuda", topology="1x1x1", target_config=_text_proto(_TARGET)
        )
    except (NotImplementedError, RuntimeError) as error:
        raise RuntimeError("the CUDA compiler is missing: install hapjax[gpu-plan]") from error
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def compiled(function: Callable[..., PyTree], *arguments: PyTree) -> jax.stages.Compiled:
    """The program for arguments of these shapes. It can be read, but not run."""
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_placement()),
        jax.eval_shape(lambda *same: same, *arguments),
    )
    return jax.jit(function).lower(*shapes).compile(WITH_TIMES | _WITHOUT_DEVICE)
