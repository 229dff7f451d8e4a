"""The table that `cradio record` writes, version 1: a plain table under a few comments.

    # cradio trace 1
    # center_hz: 433100000 433500000        a value for each channel, or - where it has none
    # width_hz: 200000 200000
    # bitrate: 50000 -
    # rewards: 0.1 1                        optional: of a busy and of an idle slot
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
    columns = (_numbers(head.decode("latin-1"), field) for field in _FIELDS)
    return [Channel("", *values) for values in zip(*columns, strict=False)]


def rewards(comments: str) -> tuple[float, float] | None:
    """The rewards of a busy and an idle slot, where a run's were not 0 and 1."""
    busy, idle, *_ = (*_numbers(comments, "rewards"), None, None)
    return (busy, idle) if busy is not None and idle is not None and busy < idle else None


def slot_seconds(comments: str) -> float | None:
    """The length of a run's slots, which is more exact than the times of its rows."""
    seconds, *_ = (*_numbers(comments, "every slot of a run, each of"), None)
    return seconds if seconds and 0 < seconds < 1e9 else None


def _numbers(comments: str, field: str) -> list[float | None]:
    found = re.search(rf"(?m)^\W*{field}:? ([-+\d.e ]*)", comments)
    values = [parse_cell(word.encode())[1] for word in found[1].split()] if found else []
    return [value if math.isfinite(value) else None for value in values]
