"""The options that say how to read a recording, for `replay`, `inspect` and `compare`."""

import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

if TYPE_CHECKING:
    from cradio.traces import TraceOptions


class _Flag(NamedTuple):
    name: str
    metavar: str | None
    about: str
    kind: Any = str | None


File = Annotated[Path, typer.Argument(metavar="FILE", help="The recording, or - for a pipe.")]
Plot = Annotated[
    Path | None, typer.Option("--plot", metavar="PNG", help="Draw a picture into this file.")
]

_OPTIONS = {
    "channels": _Flag(
        "--channels",
        "PLAN",
        "2400M:2480M:5M (start:stop:width), 433.1M/200k,433.5M/200k (centre/width), "
        "names of columns, or a preset such as wifi-2.4 or 802.15.4.",
        list[str] | None,
    ),
    "threshold_db": _Flag(
        "--threshold", "DB", "Busy above this level. [default: from the noise floor]"
    ),
    "level_unit": _Flag(
        "--level-unit",
        "UNIT",
        "db, negated-db (RSSI without its sign), linear (such as mW), energy (0 to 255) or "
        "percent. [default: db or linear, by the values]",
    ),
    "one_means": _Flag("--one-means", "idle|busy", "What 1 means in a table. [default: idle]"),
    "transpose": _Flag("--transpose", None, "The table has a row for each channel.", bool),
    "time_column": _Flag(
        "--time-column", "COLUMN", "A table's times: a heading, a number from 1, or none."
    ),
    "channel_column": _Flag(
        "--channel-column", "COLUMN", "Where a row is one reading: its channel or frequency."
    ),
    "level_column": _Flag(
        "--level-column", "COLUMN", "Where a row is one reading: its level or state."
    ),
    "no_reading": _Flag(
        "--no-reading",
        "VALUE",
        "What stands for no reading, such as -128, or none. [default: by the values]",
        list[str] | None,
    ),
    "array": _Flag(
        "--array", "NAME", "Which array, sheet or JSON key to read, where a file has several."
    ),
    "slot": _Flag("--slot", "TIME", "The length of a slot. [default: from the file]"),
    "center": _Flag("--center", "HZ", "The centre frequency of IQ samples."),
    "sample_rate": _Flag("--sample-rate", "HZ", "The rate of IQ samples."),
    "stream": _Flag("--stream", "N", "Which SigMF stream to read, from 0."),
    "keep_dc": _Flag("--keep-dc", None, "Keep the DC spike of IQ samples in the levels.", bool),
    "format": _Flag("--format", "NAME", "Such as cu8, cs16 or table. [default: by content]"),
}
FLAGS = {key: flag.name for key, flag in _OPTIONS.items()}


def added(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command these options, after its own. It gets them from `given` or `parse`."""

    @functools.wraps(command)
    def with_options(**values: Any) -> None:
        command(**{key: value for key, value in values.items() if key not in _OPTIONS})

    more = [
        inspect.Parameter(
            key,
            inspect.Parameter.KEYWORD_ONLY,
            default=False if kind is bool else None,
            annotation=Annotated[kind, typer.Option(name, metavar=metavar, help=about)],
        )
        for key, (name, metavar, about, kind) in _OPTIONS.items()
    ]
    own = inspect.signature(command).parameters.values()
    vars(with_options)["__signature__"] = inspect.Signature([*own, *more])
    return with_options


def given(context: typer.Context) -> dict[str, Any]:
    """The options that were given, by their keys in the settings. A command uses the same keys."""
    values = {key: context.params[key] for key in FLAGS}
    return {key: value for key, value in values.items() if value not in (None, False, (), [])}


def parse(context: typer.Context, notices: list[str] | None = None) -> "TraceOptions":
    from cradio.errors import InputError
    from cradio.settings.section import validate
    from cradio.traces import TraceOptions

    try:
        return validate(TraceOptions, given(context), notices=notices)
    except InputError as error:
        named = re.sub(r"(?m)^\w+", lambda key: FLAGS.get(key[0], key[0]), str(error))
        raise InputError(named) from None
