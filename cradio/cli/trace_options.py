"""The options that say how to read a recording, for `replay`, `inspect` and `compare`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from cradio.traces import TraceOptions


def _text(flag: str, metavar: str, about: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=about)


File = Annotated[Path, typer.Argument(metavar="FILE", help="The recording, or - for a pipe.")]
Channels = Annotated[
    list[str] | None,
    _text(
        "--channels",
        "PLAN",
        "2400M:2480M:5M (start:stop:width), 433.1M/200k,433.5M/200k (centre/width), "
        "names of columns, or a preset such as wifi-2.4 or 802.15.4.",
    ),
]
Threshold = Annotated[
    str | None, _text("--threshold", "DB", "Busy above this level. [default: from the noise floor]")
]
OneMeans = Annotated[
    str | None, _text("--one-means", "idle|busy", "What 1 means in a table. [default: idle]")
]
Transpose = Annotated[bool, typer.Option("--transpose", help="The table has a row a channel.")]
Slot = Annotated[
    str | None, _text("--slot", "TIME", "The length of a slot. [default: from the file]")
]
Center = Annotated[str | None, _text("--center", "HZ", "The centre frequency of IQ samples.")]
SampleRate = Annotated[str | None, _text("--sample-rate", "HZ", "The rate of IQ samples.")]
Stream = Annotated[str | None, _text("--stream", "N", "Which SigMF stream to read, from 0.")]
Format = Annotated[
    str | None, _text("--format", "NAME", "Such as cu8, cs16 or table. [default: by content]")
]
Plot = Annotated[Path | None, _text("--plot", "PNG", "Draw a picture into this file.")]

FLAGS = {
    "channels": "--channels",
    "threshold_db": "--threshold",
    "one_means": "--one-means",
    "transpose": "--transpose",
    "slot": "--slot",
    "center": "--center",
    "sample_rate": "--sample-rate",
    "stream": "--stream",
    "format": "--format",
}


def given(context: typer.Context) -> dict[str, Any]:
    """Those that the command was given, by their names in the settings, which it must use too."""
    values = {key: context.params[key] for key in FLAGS}
    return {key: value for key, value in values.items() if value not in (None, False, (), [])}


def parse(context: typer.Context) -> "TraceOptions":
    from cradio.errors import InputError
    from cradio.settings.section import validate
    from cradio.traces import TraceOptions

    try:
        return validate(TraceOptions, given(context))
    except InputError as error:
        named = re.sub(r"(?m)^\w+", lambda key: FLAGS.get(key[0], key[0]), str(error))
        raise InputError(named) from None
