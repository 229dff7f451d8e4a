"""A whole recording in memory: `cradio.read`, and the same made from a user's array."""

import os
import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cradio.api.arguments import PlayOptions, as_words, checked, path_text, reading_options
from cradio.errors import InputError
from cradio.slot.arrays import Floats
from cradio.slot.channels import BUSY, IDLE, MAX_CHANNELS, UNKNOWN, Channel, States, check_channels
from cradio.traces import Trace, TraceOptions

MAX_CELLS = 2**28
"""The most slots x channels that `read` holds. Each takes five bytes where there are levels."""


class _Origin(NamedTuple):
    words: list[str]
    """The file and the flags with which a command reads the same states."""
    checksum: int
    plan: tuple[Channel, ...]
    rewards: tuple[float, ...] | None
    """Those of the run that recorded it, if they were not 0 and 1."""


@dataclass(frozen=True, eq=False, repr=False)
class Band:
    """A recording, with a row for each slot and a column for each channel."""

    states: States
    """1 is idle, 0 is busy and -1 is unknown."""
    channels: list[str]
    """The channels' names."""
    times: Floats | None = None
    """Each slot's time in seconds. None if the file gives neither times nor a slot length."""
    levels: NDArray[np.float32] | None = None
    """The levels behind the states, with NaN for none. None if the file holds only states."""
    notices: list[str] = field(default_factory=list)
    """What was skipped or assumed while reading. It starts with the doubts."""
    doubts: list[str] = field(default_factory=list)
    """The reasons to think that the file was misread, each with the option that settles it."""
    name: str = "the array"
    slot_seconds: float | None = None
    _origin: _Origin | None = None

    def __repr__(self) -> str:
        slots, channels = self.states.shape
        doubts = "".join(f"; doubt: {each}" for each in self.doubts)
        return f"<Band {self.name}: {slots:,} slots of {channels:,} channels{doubts}>"

    @property
    def center_hz(self) -> list[float | None]:
        return [channel.center_hz for channel in channel_plan(self)]

    @property
    def width_hz(self) -> list[float | None]:
        return [channel.width_hz for channel in channel_plan(self)]


def read(path: str | os.PathLike[str], *, slots: int | None = None, **options: Any) -> Band:
    """Read a recording in any format that the commands read, or only its first `slots` slots.

    The options are the flags of `cradio inspect`, as in `channels="wifi-2.4", threshold=-80`.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read takes the path of a recording, not a {type(path).__name__}")
    path = path_text(path)
    slots = checked(PlayOptions, {"slots": slots}).slots
    given, notices = reading_options(options), list[str]()
    blocks, count = [], 0
    with Trace(Path(path), checked(TraceOptions, given, notices), keep_times=True) as trace:
        width = len(trace.channels)
        for block in trace.blocks(None if slots and slots * width <= MAX_CELLS else MAX_CELLS):
            blocks.append(block)
            count += len(block.states)
            if slots and count >= slots:
                break
    states = np.concatenate([block.states for block in blocks])[:slots]
    levels = [block.levels_db for block in blocks if block.levels_db is not None]
    return Band(
        states,
        [channel.name for channel in trace.channels],
        times=None if trace.times is None else trace.times[:slots],
        levels=np.concatenate(levels)[:slots] if levels else None,
        notices=[*trace.notices, *notices],
        doubts=list(trace.doubts),
        name=Path(trace.name).name,
        slot_seconds=trace.slot_seconds,
        _origin=_Origin(
            [path, *as_words(given)],
            _checksum(states),
            trace.channels,
            trace.rewards,
        ),
    )


def _checksum(states: States) -> int:
    return zlib.crc32(np.ascontiguousarray(states).data)


def channel_plan(band: Band) -> tuple[Channel, ...]:
    """Its channels, with the frequencies that its file gave them."""
    known = {channel.name: channel for channel in band._origin.plan} if band._origin else {}
    return tuple(known.get(name, Channel(name)) for name in band.channels)


def recorded_rewards(band: Band) -> tuple[float, ...] | None:
    return band._origin.rewards if band._origin else None


def command_words(band: Band) -> list[str] | None:
    """How a command names this recording. None unless the states are still those of a file."""
    origin = band._origin
    return origin.words if origin and origin.checksum == _checksum(band.states) else None


def checked_states(table: object) -> States:
    """A copy of a table of states. NaN and masked cells become unknown."""
    wanted = "give a row for each slot and a column for each channel"
    try:
        values = np.asarray(table)
        if values.dtype.kind == "O" and values.ndim:  # as from a pandas table of mixed columns
            if hasattr(table, "to_numpy"):  # pandas has a value of its own for a missing cell
                values = table.to_numpy(na_value=np.nan)
            values = values.astype(np.float64)
    except (ValueError, TypeError):
        raise InputError(f"the states are not a table of numbers; {wanted}") from None
    if not values.ndim:
        raise InputError(
            f"cannot play a {type(table).__name__}; give a path, a scenario's name, what "
            "cradio.read returned, or an array of states"
        )
    if values.ndim != 2 or not values.size:
        raise InputError(f"the states have the shape {values.shape}; {wanted}")
    if values.shape[1] > MAX_CHANNELS:
        raise InputError(
            f"the states have {values.shape[1]:,} columns, over the limit of {MAX_CHANNELS:,} "
            f"channels; {wanted}, which may mean transposing them"
        )
    meanings = "give 1 for idle, 0 for busy and -1 or NaN for unknown"
    if values.dtype.kind not in "biuf":
        raise InputError(f"the states are of the type {values.dtype}; {meanings}")
    missing = (values != values) | np.ma.getmask(table if np.ma.isMaskedArray(table) else values)
    wrong = ~(missing | (values == IDLE) | (values == BUSY) | (values == UNKNOWN))
    if wrong.any():
        row, column = np.unravel_index(wrong.argmax(), wrong.shape)
        raise InputError(
            f"states[{row}, {column}] is {values[row, column]:g}; {meanings}. If these are levels, "
            "compare them with a threshold first, as in levels < -85"
        )
    states = np.where(missing, 0, values).astype(np.int8, order="C")
    states[missing] = UNKNOWN
    if (states == UNKNOWN).all():
        raise InputError(f"every state is unknown; {meanings}")
    return states


def as_band(subject: object) -> Band:
    """A checked copy of a band or an array. A pandas table's columns name the channels."""
    band = subject if isinstance(subject, Band) else None
    states = checked_states(band.states if band else subject)
    slots, width = states.shape
    labels: list[Any] = list(band.channels if band else getattr(subject, "columns", range(width)))
    if len(labels) != width:
        raise InputError(
            f"the states have {width:,} columns, but {len(labels):,} channels are named"
        )
    numbered = labels == list(range(width))
    names = [f"ch{name}" if numbered else str(name) for name in labels]
    check_channels([Channel(name) for name in names])
    if band:
        return replace(band, states=states, channels=names)
    turned = f"the array was taken as {slots:,} slots of {width:,} channels; if not, transpose it"
    return Band(states, names, notices=[turned] if width > slots else [])
