"""Describe the public surface. `python -m tests.released` prints it, for `released.json`."""

import dataclasses
import functools
import importlib
import inspect
import json

import click

from hapjax.cli.main import cli

PACKAGES = "", ".ls", ".ls.diploid", ".mpsc", ".probhap", ".surface", ".vmm"
PLAIN_MODULES = ".metrics", ".plot", ".simulate"


def arguments(function):
    """Each argument as `name`, `name=default` or, if it is keyword-only, `*name=default`."""
    described = []
    for x in inspect.signature(function).parameters.values():
        default = "" if x.default is x.empty else f"={x.default!r}"
        described.append("*" * (x.kind is x.KEYWORD_ONLY) + x.name + default)
    return described


def members(name, kind):
    if hasattr(kind, "_fields"):
        yield f"{name}._fields", list(kind._fields)
    elif dataclasses.is_dataclass(kind) or "__init__" in vars(kind):
        yield name, arguments(kind)
    for key, value in vars(kind).items():
        if key.startswith("_"):
            continue
        if isinstance(value, property | functools.cached_property):
            yield f"{name}.{key}", []
        elif inspect.isroutine(value) and callable(getattr(kind, key)):
            yield f"{name}.{key}", arguments(getattr(kind, key))


def names():
    for suffix in (*PACKAGES, *PLAIN_MODULES):
        module = importlib.import_module(f"hapjax{suffix}")
        own = (
            key
            for key, value in vars(module).items()
            if key.isupper()
            or (key[0] != "_" and getattr(value, "__module__", "") == module.__name__)
        )
        for key in getattr(module, "__all__", None) or list(own):
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            yield name, arguments(value) if callable(value) and not inspect.isclass(value) else []
            if inspect.isclass(value):
                yield from members(name, value)


def flags():
    """Each flag, with its choices if it has any."""
    for name, command in cli.commands.items():
        for x in command.params:
            for flag in (*x.opts, *x.secondary_opts):
                choices = x.type.choices if isinstance(x.type, click.Choice) else ()
                yield f"hapjax {name} {flag}", list(choices)


def surface():
    return dict([*names(), *flags()])


if __name__ == "__main__":
    entries = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in surface().items())
    print("{\n" + ",\n".join(entries) + "\n}")
