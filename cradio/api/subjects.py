"""What is played: a scenario, a recording's file, or states in memory."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from cradio.api.arguments import checked, flag, path_text
from cradio.api.band import Band, as_band, channel_plan
from cradio.errors import InputError
from cradio.experiments.recording import MAX_CELLS, Recording
from cradio.simulation import scenarios
from cradio.simulation.scenarios import Scenario
from cradio.slot.blocks import Block
from cradio.traces import Trace, TraceOptions

Subject: TypeAlias = str | os.PathLike[str] | Band | ArrayLike

Follow: TypeAlias = Callable[[Callable[[], float | None], str], None]
"""Is given a function that tells what part of some work is done, and the name of that work."""

_BLOCK_ROWS = 1 << 15


def classify(subject: Subject, reading: Mapping[str, Any]) -> str | Path | Band:
    """A scenario's name or file as text, a recording's path, or the checked states."""
    if isinstance(subject, str | os.PathLike):
        text = path_text(subject)
        # A Path cannot say "./five", so there a file wins over the scenario of the same name.
        is_file = not isinstance(subject, str) and os.path.lexists(text)
        if text.lower().endswith(".toml") or (
            text != "-" and not is_file and scenarios.is_scenario(text)
        ):
            for key in reading:
                raise InputError(f"{flag(key)} is for recordings; leave it out")
            return text
        return Path(text)
    for key in reading:
        raise InputError(f"{flag(key)} is for reading a file; give it to cradio.read instead")
    return as_band(subject)


def blocks_of(band: Band) -> Iterator[Block]:
    for start in range(0, len(band.states), _BLOCK_ROWS):
        yield Block(start + 1, band.states[start : start + _BLOCK_ROWS])


def load(
    subject: str | Path | Band,
    reading: Mapping[str, Any],
    slots: int | None,
    follow: Follow | None = None,
) -> Scenario | Recording:
    """Load what `classify` returned. Of a recording, only the first `slots` slots are kept."""
    if isinstance(subject, str):
        return scenarios.load(subject)
    if isinstance(subject, Band):
        return replace(
            Recording.read(subject.name, subject.channels, blocks_of(subject), slots),
            notices=tuple(subject.notices),
            channels=channel_plan(subject),
            doubts=tuple(subject.doubts),
        )
    notices: list[str] = []
    with Trace(subject, checked(TraceOptions, reading, notices)) as trace:
        if follow:
            follow(lambda: trace.fraction, "reading")
        names = [channel.name for channel in trace.channels]
        fits = slots is not None and slots * len(names) <= MAX_CELLS
        blocks = trace.blocks(None if fits else MAX_CELLS)
        recording = Recording.read(Path(trace.name).name, names, blocks, slots)
    return replace(
        recording,
        notices=(*trace.notices, *notices),
        channels=trace.channels,
        doubts=tuple(trace.doubts),
    )
