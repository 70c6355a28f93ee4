"""A pytest plugin that checks every jaxtyping annotation in hapjax, at each call.

Dtypes and shapes are checked, and an axis's name must mean one size throughout a call. NumPy and
JAX arrays stand for each other. A named tuple's fields are checked too, each tuple by itself, and
may have more leading axes, as they do when `scan` or `vmap` stacks them.

`ArrayLike` marks what a user gives. That is left to hapjax's own checks and their `InputError`.
"""

import functools
import inspect
import types
import typing

import jax
import jaxtyping
import numpy as np


class ShapeError(TypeError):
    pass


def _is_array_type(hint):
    return isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray)


def _options(hint):
    is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    return typing.get_args(hint) if is_union else (hint,)


@functools.cache
def _array_types(hint, stacked):
    """The array types that a hint admits, for any array library. None for an `ArrayLike`."""
    options = [option for option in _options(hint) if _is_array_type(option)]
    if {jax.Array, np.ndarray} <= {option.array_type for option in options}:
        return []
    more = ["... " * (stacked and option.index_variadic is None) for option in options]
    return [x.dtype[typing.Any, axes + x.dim_str] for x, axes in zip(options, more, strict=True)]


def _check(name, value, hint, stacked=False):
    if hasattr(value, "_fields"):
        with jaxtyping.jaxtyped("context"):
            for field, kind in getattr(type(value), "__annotations__", {}).items():
                _check(f"{name}.{field}", getattr(value, field), kind, stacked=True)
    elif typing.get_origin(hint) is tuple and isinstance(value, tuple):
        kinds = typing.get_args(hint)
        kinds = kinds[:1] * len(value) if kinds[-1] is ... else kinds
        for i, (item, kind) in enumerate(zip(value, kinds, strict=True)):
            _check(f"{name}[{i}]", item, kind, stacked)
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        kinds = _array_types(hint, stacked)
        if kinds and not any(isinstance(value, kind) for kind in kinds):
            raise ShapeError(f"{name} is {value.dtype}{list(value.shape)}, not {hint}")


def checked(function):
    """jaxtyping calls this as its type checker."""
    signature = inspect.signature(function)
    name = f"{function.__module__}.{function.__qualname__}"

    @functools.wraps(function)
    def call(*arguments, **keywords):
        for key, value in signature.bind(*arguments, **keywords).arguments.items():
            parameter = signature.parameters[key]
            if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                _check(f"{name}: {key}", value, parameter.annotation)
        result = function(*arguments, **keywords)
        _check(f"{name}: its result", result, signature.return_annotation)
        return result

    return call


PACKAGES = "core", "panel", "ls", "mpsc", "probhap", "surface", "vmm"
PACKAGES += "ancestry", "imputation", "phasing"
jaxtyping.install_import_hook([f"hapjax.{name}" for name in PACKAGES], f"{__name__}.checked")
