import shlex
from pathlib import Path
from typing import Annotated

import typer

from cradio.cli import examples
from cradio.errors import InputError, file_error


def init(
    radio: Annotated[
        str, typer.Argument(metavar="RADIO", help=f"One of {', '.join(examples.RADIOS)}.")
    ],
    path: Annotated[
        Path, typer.Argument(metavar="[FILE]", help="The file to write, or - to print it.")
    ] = Path("cradio.toml"),
    channels: Annotated[
        list[str] | None,
        typer.Option(
            "--channels",
            metavar="PLAN",
            help="2400M:2480M:5M (start:stop:width), 433.1M/200k,433.5M/200k (centre/width), "
            "a preset such as wifi-2.4 or 802.15.4, or for mqtt and simulated a list of names.",
        ),
    ] = None,
) -> None:
    """Write a commented settings file for a radio.

    With gnuradio-link it also writes the flowgraph of a whole link, and the gate block for GNU
    Radio Companion. It never overwrites a file.
    """
    from cradio.cli.examples.compose import compose
    from cradio.storage.terminal import printable

    example = compose(radio, channels)
    if str(path) == "-":
        typer.echo(example.text, nl=False)
        for note in example.notes:
            typer.echo(f"note: {note}", err=True)
        return
    if path.name in example.companions:
        raise InputError(f"{path.name} is written beside the settings; give those another name")
    if not _create(path, example.text):
        raise InputError(f"{path} exists and was left as it is; remove it, or name another file")
    lines = [f"wrote {path}"]
    for name, text in example.companions.items():
        beside = path.with_name(name)
        lines.append(f"wrote {beside}" if _create(beside, text) else f"kept {beside}, which exists")
    lines += [f"note: {note}" for note in example.notes]
    if "flowgraph.py" in example.companions:
        script = shlex.quote(str(path.with_name("flowgraph.py")))
        lines.append(f"first, in another terminal: /usr/bin/python3 {script}")
    if "link.grc" in example.companions:
        enter = f"cd {shlex.quote(str(path.parent.absolute()))} && " if path.parent.parts else ""
        lines.append("first, in another terminal, unless a broker is running: mosquitto")
        lines.append(
            f"then, in a third: {enter}GRC_BLOCKS_PATH=. grcc link.grc && /usr/bin/python3 link.py"
        )
    argument = f"./{path}" if str(path).startswith("-") else str(path)
    lines.append(f"next: cradio {example.command} {shlex.quote(argument)}")
    for line in lines:
        typer.echo(printable(line))


def _create(path: Path, text: str) -> bool:
    """Return False if the name is taken, even by a dangling symbolic link."""
    try:
        file = path.open("x", encoding="utf-8")
    except FileExistsError:
        return False
    except OSError as error:
        raise file_error("write", path, error) from None
    try:
        with file:
            file.write(text)
    except OSError as error:
        path.unlink()  # half a file might still load, and would block the next attempt
        raise file_error("write", path, error) from None
    return True
