"""The `cradio` command: gathers the others and turns expected errors into messages."""

import importlib
import os
import signal
import sys
from typing import Annotated

import typer

from cradio import __version__
from cradio.cli import streams
from cradio.errors import CradioError

COMMANDS = (
    "init",
    "run",
    "replay",
    "inspect",
    "compare",
    "check",
    "calibrate",
    "ctl",
    "record",
    "sensor",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"cradio {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Choose radio channels and grant links their slots, live or on a recording."""


def _build() -> typer.Typer:
    # Plain help: importing Rich for it would double the time that `--help` takes.
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name in [word for word in sys.argv[1:2] if word in COMMANDS] or COMMANDS:
        command = getattr(importlib.import_module(f"cradio.cli.{name}"), name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def _stop(*_: object) -> None:
    """Ends a command that has no event loop running. Exiting unwinds it, so its files close."""
    os.write(2, b"cradio: stopped\n")
    sys.exit(0)


def main() -> None:
    # The matrices are small, so BLAS threads would only spin on cores that a radio needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    streams.guard()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    try:
        _build()(prog_name="cradio")
    except CradioError as error:
        typer.echo(f"cradio: {error}", err=True)
        sys.exit(error.exit_status)
