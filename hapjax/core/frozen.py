"""Arrays that say how data are laid out, as the static part of a pytree.

A plan is made from them on the host, so they must stay concrete under `jit`. They are compared by
value: data that are rebuilt the same share their plan and their compiled code.
"""

import dataclasses
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from hapjax.core.errors import InputError

# A plan's arrays are NumPy's where it is made, and JAX's in a kernel. Shapes are checked as JAX's.
if TYPE_CHECKING:
    HostOrDevice: TypeAlias = jax.Array | np.ndarray
else:
    HostOrDevice = jax.Array


@dataclasses.dataclass(frozen=True)
class FrozenArray:
    """A hashable copy of an array."""

    dtype: str
    shape: tuple[int, ...]
    data: bytes = dataclasses.field(repr=False)

    def thawed(self) -> np.ndarray:
        return np.frombuffer(self.data, self.dtype).reshape(self.shape)


def on_host(name: str, value: ArrayLike) -> np.ndarray:
    """The values of an argument that cannot be traced."""
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        raise InputError(f"{name} cannot be traced: its values are needed on the host") from None


def freeze(name: str, value: ArrayLike) -> FrozenArray:
    array = on_host(name, value)
    return FrozenArray(array.dtype.str, array.shape, array.tobytes())
