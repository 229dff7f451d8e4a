"""The table that `cradio record` writes, version 1: a plain table under a few comments.

    # cradio trace 1
    # center_hz: 433100000 433500000        a value for each channel, or - where it has none
    # width_hz: 200000 200000
    # bitrate: 50000 -
    time,a,b                                Unix seconds, then the channels
    1797850000.250000,idle,busy             states or levels in dB; empty where unknown

The comments hold no commas or quotes, so that they survive a spreadsheet.
"""

import csv
import io
import math
import re
from collections.abc import Sequence
from typing import Final

from cradio.errors import InputError
from cradio.slot.channels import Channel
from cradio.storage.spreadsheet import as_text
from cradio.traces.text.values import parse_cell

VERSION: Final = 1
_FIELDS = ("center_hz", "width_hz", "bitrate")


def heading(channels: Sequence[Channel]) -> str:
    text = io.StringIO()
    text.write(f"# cradio trace {VERSION}\n")
    for field in _FIELDS:
        values = (getattr(channel, field) for channel in channels)
        words = ("-" if each is None else repr(float(each)).removesuffix(".0") for each in values)
        text.write(f"# {field}: {' '.join(words)}\n")
    names = [as_text(channel.name) for channel in channels]
    csv.writer(text, lineterminator="\n").writerow(["time", *names])
    return text.getvalue()


def channels(lines: Sequence[bytes]) -> list[Channel]:
    """The channels that the comments describe, without their names. Other tables have none."""
    head = b"\n".join(lines[:16]).lower()
    version = re.search(rb"(?m)^\W*cradio trace (\d{1,9})\b", head)
    if not version:
        return []
    if int(version[1]) > VERSION:
        raise InputError(
            f"it is a trace of version {int(version[1])}, from a newer cradio; upgrade this one"
        )
    columns = []
    for field in _FIELDS:
        found = re.search(rb"(?m)^\W*%b: ([-+\d.e ]*)" % field.encode(), head)
        columns.append([_number(word) for word in found[1].split()] if found else [])
    return [Channel("", *values) for values in zip(*columns, strict=False)]


def _number(word: bytes) -> float | None:
    value = parse_cell(word)[1]
    return value if math.isfinite(value) else None
