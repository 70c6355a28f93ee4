"""Short messages between the processes of a job, through the coordinator of `jax.distributed`."""

import atexit
import copy
import itertools
import json
from typing import TypeVar

import jax

# JAX has no public name for its coordinator's table of keys and values.
from jax._src import distributed

Value = TypeVar("Value")

_POLL_MILLISECONDS = 1000
_FOREVER = 1 << 40
_connections = [distributed.global_state]
_teams = itertools.count()


def detach_devices() -> None:
    """Keep the connection to the others, but let JAX run as if this process were alone.

    Only so does every process use the cache of compiled kernels. Call it before any computation.
    """
    _connections.append(copy.copy(distributed.global_state))
    vars(distributed.global_state).update(client=None, service=None, process_id=0, num_processes=1)
    atexit.register(_connections[-1].shutdown)


class Team:
    """The job's processes in one task. Every process makes its teams in the same order.

    Without `jax.distributed`, it is a team of one.
    """

    def __init__(self) -> None:
        state = _connections[-1]
        self.index, self.size = state.process_id, state.num_processes
        self._client = state.client
        self._prefix = f"hapjax/{next(_teams)}/" if self._client else ""

    def tell(self, topic: str, text: str = "") -> None:
        if self._client:
            self._client.key_value_set(self._prefix + topic, text, allow_overwrite=True)

    def hear(self, topic: str, *, interruptible: bool = True) -> str:
        """Wait until some process has told of a topic."""
        assert self._client
        patience = _POLL_MILLISECONDS if interruptible else _FOREVER
        while True:
            try:
                return str(self._client.blocking_key_value_get(self._prefix + topic, patience))
            except jax.errors.JaxRuntimeError as error:
                if not str(error).startswith("DEADLINE_EXCEEDED"):
                    raise

    def told(self, folder: str) -> dict[str, str]:
        """What has been told so far of the topics `folder/NAME`, by name."""
        assert self._client
        pairs = self._client.key_value_dir_get(self._prefix + folder)
        return {key.rpartition("/")[2]: text for key, text in pairs}

    def is_first_to(self, topic: str) -> bool:
        """True in only the first process that asks."""
        return not self._client or self._client.key_value_increment(self._prefix + topic, 1) == 1

    def gathered(self, topic: str, value: Value) -> list[Value]:
        """Every process's value, once all have given theirs."""
        self.tell(f"{topic}/{self.index}", json.dumps(value))
        each = range(0 if self.index else self.size)
        return self.agreed(f"all/{topic}", [json.loads(self.hear(f"{topic}/{x}")) for x in each])

    def agreed(self, topic: str, value: Value) -> Value:
        """Process 0's value, which must be as JSON gives it back."""
        if self.index:
            return json.loads(self.hear(topic))
        self.tell(topic, json.dumps(value))
        return value
