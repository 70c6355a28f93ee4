"""Read the text of a program that XLA has compiled."""

import math
import re
from typing import NamedTuple

_COMPUTATION = re.compile(r"(?P<entry>ENTRY )?%(?P<name>[\w.-]+) .*\{$")
_INSTRUCTION = re.compile(
    r"\s+(?P<root>ROOT )?%(?P<name>[\w.-]+) = (?P<type>.*?) (?P<opcode>[a-z][\w-]*)"
    r"\((?P<operands>[^)]*)\)(?P<attributes>.*)"
)
_ARRAY = re.compile(r"([a-z]+)(\d*)\w*\[([\d,]*)\]")
_NAME = re.compile(r"%([\w.-]+)")


class Buffer(NamedTuple):
    shape: tuple[int, ...]
    bits: int

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.bits // 8


class Instruction(NamedTuple):
    """One line of a computation. It has several `results` if it gives a tuple."""

    name: str
    opcode: str
    results: list[Buffer]
    operands: list[str]
    attributes: str

    @property
    def nbytes(self) -> int:
        return sum(result.nbytes for result in self.results)

    def callees(self, key: str) -> list[str]:
        """The computations that an attribute names."""
        found = re.search(rf"\b{key}=(\{{[^}}]*\}}|%[\w.-]+)", self.attributes)
        return _NAME.findall(found[1]) if found else []

    def numbers(self, key: str) -> list[float]:
        """The numbers in an attribute or a back end's setting; none if it is absent."""
        found = re.search(rf'\b{key}"?[=:](\{{[^}}]*\}}|\[[^\]]*\]|[^,}}]*)', self.attributes)
        digits = re.findall(r"\d+\.?\d*(?:e[+-]?\d+)?", found[1]) if found else []
        return [float(number) for number in digits]


Computation = dict[str, Instruction]
"""Instructions by name, in order."""


class Module(NamedTuple):
    entry: str
    computations: dict[str, Computation]


def _instruction(fields: re.Match[str]) -> Instruction:
    results = [
        Buffer(tuple(int(axis) for axis in axes.split(",") if axis), int(bits or 8))
        for _, bits, axes in _ARRAY.findall(fields["type"])
    ]
    operands = _NAME.findall(fields["operands"])
    return Instruction(fields["name"], fields["opcode"], results, operands, fields["attributes"])


def parse(text: str) -> Module:
    """A line that cannot be read is an error, since it might be a launch or a loop."""
    entry, computations = None, {}
    current: Computation | None = None
    for line in text.splitlines():
        if current is None:
            if header := _COMPUTATION.match(line):
                current = computations[header["name"]] = {}
                entry = header["name"] if header["entry"] else entry
        elif line.startswith("}"):
            current = None
        elif fields := _INSTRUCTION.match(line):
            current[fields["name"]] = _instruction(fields)
        else:
            raise ValueError(f"cannot read this instruction: {line[:200]}")
    if entry is None:
        raise ValueError("the program has no entry computation")
    return Module(entry, computations)
