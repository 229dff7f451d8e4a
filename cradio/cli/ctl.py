"""`cradio ctl`: steers a running daemon through its control socket."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cradio.cli import options

ctl = typer.Typer(no_args_is_help=True, rich_markup_mode=None)

Channel = Annotated[str, typer.Argument(metavar="CHANNEL", help="The channel's name.")]


@ctl.callback()
def _choose(
    context: typer.Context,
    path: Annotated[
        Path, typer.Argument(metavar="CONFIG", help="The daemon's settings file, or its socket.")
    ],
) -> None:
    """Steer a running daemon.

    A command returns once it is in force. Its status is 2 for a bad request, and 1 where no daemon
    answers.
    """
    context.obj = path


def _send(context: typer.Context, command: str, **arguments: object) -> dict[str, Any]:
    from cradio.daemon.config import control_socket
    from cradio.daemon.steering.wire import ask
    from cradio.storage.terminal import printable

    reply = ask(control_socket(context.obj), {"command": command, **arguments})
    for line in reply["lines"]:
        typer.echo(printable(line))
    return reply


@ctl.command()
def status(context: typer.Context, as_json: options.Json = False) -> None:
    """Show the summary so far.

    It includes blocks, pins, the sensors' health and what the rules still allow.
    """
    from cradio.cli import output, view
    from cradio.scoring.summary import Summary

    summary = _send(context, "status")["summary"]
    if as_json:
        output.print_json(summary)
    else:
        view.report(Summary.from_json(summary))


@ctl.command()
def block(
    context: typer.Context,
    channel: Channel,
    duration: Annotated[
        str | None,
        typer.Option("--for", metavar="TIME", help="As in 30min. [default: until unblocked]"),
    ] = None,
) -> None:
    """Keep the node off a channel."""
    from cradio.daemon.steering.wire import LONGEST_BLOCK_SECONDS
    from cradio.errors import InputError
    from cradio.settings.units import parse_duration

    seconds = None if duration is None else parse_duration(duration)
    if seconds is not None and not 0 < seconds <= LONGEST_BLOCK_SECONDS:
        raise InputError("--for must be above 0 and within ten years; leave it out for no end")
    _send(context, "block", channel=channel, seconds=seconds)


@ctl.command()
def unblock(context: typer.Context, channel: Channel) -> None:
    """End a channel's block."""
    _send(context, "unblock", channel=channel)


@ctl.command()
def pin(
    context: typer.Context,
    channel: Channel,
    link: Annotated[
        str | None, typer.Option("--link", metavar="NAME", help="Needed with several links.")
    ] = None,
) -> None:
    """Hold a link on a channel. It sends only in idle slots."""
    _send(context, "pin", channel=channel, link=link)


@ctl.command()
def unpin(
    context: typer.Context,
    link: Annotated[
        str | None, typer.Option("--link", metavar="NAME", help="[default: every link]")
    ] = None,
) -> None:
    """Let a link move again."""
    _send(context, "unpin", link=link)


@ctl.command()
def recalibrate(context: typer.Context) -> None:
    """Learn the noise floor anew, and accept the present lag."""
    _send(context, "recalibrate")


@ctl.command()
def reload(context: typer.Context) -> None:
    """Apply the settings file, and name what needs a restart."""
    _send(context, "reload")
