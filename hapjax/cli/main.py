"""The entry point. Commands import their tasks only when they run, to keep JAX out of --help."""

import collections
import gc
import os
import signal
import sys
from types import FrameType
from typing import NoReturn

import click

from hapjax.cli import (
    ancestry,
    check,
    compare,
    demo,
    fit,
    impute,
    index,
    paint,
    phase,
    phase_reads,
    score,
    surface,
    thread,
)
from hapjax.core.errors import InputError
from hapjax.core.version import VERSION


class _Commands(click.Group):
    """Warns of options that override themselves, and ends a failed run with one message."""

    def resolve_command(
        self, context: click.Context, words: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, words = super().resolve_command(context, words)
        if command is not None:
            _warn_of_repeats(command, words)
        return name, command, words

    def invoke(self, context: click.Context) -> object:
        try:
            return super().invoke(context)
        except InputError as error:
            raise click.ClickException(_shown(str(error))) from None
        except BrokenPipeError:
            # Python flushes standard output at exit, which would fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise SystemExit(128 + signal.SIGPIPE) from None
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            raise click.ClickException(_shown(f"{where}{error.strerror or error}")) from None
        except MemoryError:
            raise click.ClickException("out of memory; lower --memory or --threads") from None
        except KeyboardInterrupt:
            click.echo("Interrupted", err=True)
            raise SystemExit(128 + signal.SIGINT) from None


def _warn_of_repeats(command: click.Command, words: list[str]) -> None:
    parser = command.make_parser(click.Context(command, resilient_parsing=True))
    values, _, given = parser.parse_args(list(words))
    for option, count in collections.Counter(given).items():
        if count > 1 and not option.multiple:
            names, last = "/".join(option.opts + option.secondary_opts), values[option.name or ""]
            used = f"the last, {last}," if isinstance(last, str) else "the last"
            warning = f"Warning: {names} is given {count} times; only {used} is used"
            click.echo(_shown(warning), err=True)


def _shown(message: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in message)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, prog_name="hapjax")
def cli() -> None:
    """Haplotype models in JAX. Try 'hapjax demo' first."""


for module in (
    ancestry,
    check,
    compare,
    demo,
    fit,
    impute,
    index,
    paint,
    phase,
    phase_reads,
    score,
    surface,
    thread,
):
    cli.add_command(module.command)


def _terminate(number: int, frame: FrameType | None) -> NoReturn:
    raise SystemExit(128 + number)


def main() -> None:
    # Leaving through Python removes partial output.
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is signal.SIG_DFL:
            signal.signal(number, _terminate)
    # Tracing and parsing make many small objects, and few cycles.
    gc.set_threshold(200_000, 50, 100)
    try:
        cli(prog_name="hapjax")
    finally:
        gc.freeze()
