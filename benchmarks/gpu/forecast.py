"""Count a compiled program's launches and waits, and predict its time."""

from collections.abc import Iterator
from typing import NamedTuple

import jax

from benchmarks.gpu import h100, hlo, prices


class Launch(NamedTuple):
    """A kernel that runs some `times`. `seconds` is its work, which `modelled` says XLA priced."""

    times: int
    seconds: float
    modelled: bool

    def duration(self, scale: float) -> float:
        """One run, on `scale` times the data. XLA's figure has the launch in it, and ours not."""
        if self.modelled:
            return max(h100.LAUNCH_SECONDS, scale * self.seconds)
        return h100.LAUNCH_SECONDS + scale * self.seconds


class Wait(NamedTuple):
    """The host reads a condition back: a "while" of unknown length, or a "conditional"."""

    times: int
    opcode: str


class Forecast(NamedTuple):
    """One call. An open loop's body is counted once, so then the totals are those of one round."""

    kernels: list[Launch]
    waits: list[Wait]
    temporary_bytes: int

    @property
    def launches(self) -> int:
        return sum(kernel.times for kernel in self.kernels)

    @property
    def open_loops(self) -> int:
        return sum(wait.times for wait in self.waits if wait.opcode == "while")

    @property
    def branches(self) -> int:
        return sum(wait.times for wait in self.waits if wait.opcode == "conditional")

    def seconds(self, scale: float = 1) -> float:
        """The predicted time, for a batch of `scale` times the one that was compiled."""
        working = sum(kernel.times * kernel.duration(scale) for kernel in self.kernels)
        return working + (self.open_loops + self.branches) * h100.WAIT_SECONDS


def _arms(branch: hlo.Instruction) -> list[str]:
    keys = "branch_computations", "true_computation", "false_computation"
    return [name for key in keys for name in branch.callees(key)]


def _seconds(events: list[Launch | Wait]) -> float:
    return sum(event.times * event.duration(1) for event in events if isinstance(event, Launch))


def _events(module: hlo.Module, name: str, times: int) -> Iterator[Launch | Wait]:
    """What happens when a computation runs some `times`.

    A branch takes its fastest arm, since the other is the fallback for extreme rates. The waits in
    every arm count.
    """
    computation = module.computations[name]
    for instruction in computation.values():
        opcode = instruction.opcode
        if opcode == "while":
            trips = instruction.numbers("known_trip_count")
            if not trips:
                yield Wait(times, opcode)
            body = instruction.callees("body")[0]
            yield from _events(module, body, times * int(trips[0] if trips else 1))
        elif opcode == "conditional":
            yield Wait(times, opcode)
            arms = [list(_events(module, arm, times)) for arm in _arms(instruction)]
            yield from (event for arm in arms for event in arm if isinstance(event, Wait))
            yield from (x for x in min(arms, key=_seconds) if isinstance(x, Launch))
        elif opcode == "call":
            yield from _events(module, instruction.callees("to_apply")[0], times)
        elif opcode not in prices.FREE and not opcode.endswith("-done"):
            if microseconds := sum(instruction.numbers("exec_time_us")):
                yield Launch(times, microseconds / 1e6, True)
            else:
                yield Launch(times, prices.seconds(instruction, computation, module), False)


def from_text(text: str, temporary_bytes: int = 0) -> Forecast:
    module = hlo.parse(text)
    events = list(_events(module, module.entry, 1))
    kernels = [event for event in events if isinstance(event, Launch)]
    return Forecast(kernels, [x for x in events if isinstance(x, Wait)], temporary_bytes)


def from_program(program: jax.stages.Compiled) -> Forecast:
    return from_text(program.as_text(), program.memory_analysis().temp_size_in_bytes)


def break_even(forecast: Forecast, n_queries: int, cpu_seconds_a_query: float) -> int | None:
    """The least power of two of queries, up to 65,536, that the GPU finishes before the CPU."""
    for batch in (1 << power for power in range(17)):
        if forecast.seconds(batch / n_queries) < batch * cpu_seconds_a_query:
            return batch
    return None
