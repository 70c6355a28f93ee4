"""The time of a launch that XLA's model does not price, from its bytes and its arithmetic."""

import math

from benchmarks.gpu import h100
from benchmarks.gpu.hlo import Computation, Instruction, Module

FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
"""Instructions that only name a buffer."""

_READS_A_PART = {"slice", "dynamic-slice", "gather"}
_UPDATE_OPERAND = {"dynamic-update-slice": 1, "scatter": -1}


def _source(name: str, computation: Computation) -> str:
    """The instruction that holds a value, behind any change of its shape."""
    while computation[name].opcode == "bitcast":
        name = computation[name].operands[0]
    return name


def _written(instruction: Instruction, computation: Computation) -> int:
    if instruction.opcode in _UPDATE_OPERAND:
        return computation[instruction.operands[_UPDATE_OPERAND[instruction.opcode]]].nbytes
    if instruction.opcode in ("tuple", "bitcast"):
        return sum(_written(computation[name], computation) for name in instruction.operands)
    return instruction.nbytes


def _read(instruction: Instruction, computation: Computation) -> list[tuple[str, int]]:
    """The bytes that are read of each operand. An update in place reads none of its target."""
    sizes = [computation[name].nbytes for name in instruction.operands]
    if instruction.opcode in _READS_A_PART:
        sizes[0] = instruction.nbytes
    elif instruction.opcode in _UPDATE_OPERAND:
        sizes[0] = 0
    sources = [_source(name, computation) for name in instruction.operands]
    return list(zip(sources, sizes, strict=True))


def _fused_bytes(fused: Computation) -> int:
    """A fusion reads its parameters once at most, and writes only its last instruction."""
    taken = {name: 0 for name, instruction in fused.items() if instruction.opcode == "parameter"}
    for instruction in fused.values():
        for name, size in _read(instruction, fused) if instruction.opcode not in FREE else ():
            if name in taken:
                taken[name] = min(taken[name] + size, fused[name].nbytes)
    return sum(taken.values()) + _written(list(fused.values())[-1], fused)


def _passes(instruction: Instruction) -> int:
    """A sort goes through its data once for each doubling of the sorted length."""
    if instruction.opcode == "sort":
        length = instruction.results[0].shape[int(instruction.numbers("dimensions")[0])]
        return max(1, math.ceil(math.log2(length)))
    if "DeviceRadixSort" in instruction.attributes or "cub_sort" in instruction.attributes:
        return instruction.results[0].bits // 8
    return 1


def _operations(instruction: Instruction, computation: Computation) -> int:
    if instruction.opcode in FREE or not instruction.results:
        return 0
    inputs = [x for name in instruction.operands for x in computation[name].results]
    axes = instruction.numbers("lhs_contracting_dim(?:ension)?s")
    if axes:
        terms = math.prod(inputs[0].shape[int(axis)] for axis in axes)
        return 2 * terms * instruction.results[0].size
    if instruction.opcode in _UPDATE_OPERAND:
        return inputs[_UPDATE_OPERAND[instruction.opcode]].size
    if instruction.opcode == "reduce":
        return inputs[0].size
    window = instruction.numbers("size") if instruction.opcode == "reduce-window" else []
    return int(math.prod(window)) * instruction.results[0].size * _passes(instruction)


def work(instruction: Instruction, computation: Computation, module: Module) -> tuple[int, int]:
    """The bytes that a launch moves, and the arithmetic operations that it does."""
    if callees := instruction.callees("calls"):
        fused = module.computations[callees[0]]
        passes = max(map(_passes, fused.values()))
        return passes * _fused_bytes(fused), sum(_operations(x, fused) for x in fused.values())
    read = sum(size for _, size in _read(instruction, computation))
    written = _written(instruction, computation)
    if instruction.opcode == "custom-call" and len(instruction.results) > 1:
        written -= instruction.results[-1].nbytes  # A library's last result is its scratch space.
    return _passes(instruction) * (read + written), _operations(instruction, computation)


def seconds(instruction: Instruction, computation: Computation, module: Module) -> float:
    """The longer of the times that the memory and the arithmetic units need."""
    moved, operations = work(instruction, computation, module)
    return max(moved / h100.BYTES_A_SECOND, operations / h100.OPERATIONS_A_SECOND)
