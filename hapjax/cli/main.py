"""The entry point. Commands import their tasks only when they run, to keep JAX out of --help."""

import gc
import os
import signal
import sys
from typing import Any, NoReturn

import click

from hapjax.cli import (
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
    """Ends a failed run with one message, and no traceback."""

    def invoke(self, context: click.Context) -> Any:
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


def _shown(message: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in message)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, prog_name="hapjax")
def cli() -> None:
    """Haplotype models in JAX. Try 'hapjax demo' first."""


for module in (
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


def _terminate(number: int, frame: Any) -> NoReturn:
    raise SystemExit(128 + number)


def main() -> None:
    # Leaving through Python removes partial output.
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is signal.SIG_DFL:
            signal.signal(number, _terminate)
    # Importing JAX makes a million objects that live on; collecting less often saves a third of it.
    gc.set_threshold(200_000, 50, 100)
    try:
        cli(prog_name="hapjax")
    finally:
        gc.freeze()
