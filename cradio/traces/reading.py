"""What a format's reader is given, and what it gives back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cradio.slot.arrays import Floats
from cradio.slot.channels import Channel
from cradio.traces.options import TraceOptions

Levels: TypeAlias = NDArray[np.float32]
Index: TypeAlias = NDArray[np.intp]
Band: TypeAlias = tuple[float, float]
"""The lowest and the highest frequency, in hertz."""


class Notes:
    """What was skipped, assumed or doubted. Repeats are counted, so a long file has few notes."""

    def __init__(self) -> None:
        self._notes: dict[str, tuple[int, str]] = {}
        self.doubts: dict[str, str] = {}

    def add(self, text: str) -> None:
        self._notes.setdefault(text, (0, ""))

    def count(self, what: str, times: int | np.integer[Any] = 1, first: str = "") -> None:
        """The note reads "what: 3 (first: line 7)"."""
        if times:
            before, first = self._notes.get(what, (0, first))
            self._notes[what] = (before + int(times), first)

    def doubt(self, text: str, kind: str = "") -> None:
        """Say why the result may be wrong, and which flag settles it. One of a `kind` is kept."""
        self.doubts.setdefault(kind or text, text)

    def __iter__(self) -> Iterator[str]:
        yield from list(self.doubts.values())
        for text, (times, first) in list(self._notes.items()):
            place = f" ({'first: ' if times > 1 else ''}{first})" if first else ""
            yield f"{text}: {times:,}{place}" if times else text


@dataclass(frozen=True, slots=True)
class Request:
    options: TraceOptions
    plan: Sequence[Channel]
    """The `[[channels]]` of the settings, if any."""
    notes: Notes


@dataclass(frozen=True, slots=True)
class Reading:
    format: str
    channels: tuple[Channel, ...]
    rows: Iterator[NDArray[Any] | tuple[NDArray[Any], Floats | None]]
    """Batches with a row for each slot, alone or with their times. They can be read once.

    They hold int8 states, or float32 levels with NaN for no reading.
    """
    holds_states: bool = False
    times: Literal["timestamps", "sweeps", "recorded", "row numbers"] = "timestamps"
    """What the times are, which decides what counts as a gap and whether it is filled."""
    time_unit: float | None = 1.0
    """In seconds, where it is known."""
    slot_seconds: Callable[[], float | None] = lambda: None
    """Where the format states it. Otherwise it is measured on the times."""
    noise_offsets_db: Sequence[float] | None = None
    """How much more noise each channel holds than the narrowest, where levels are total power."""
    span_hz: Band | None = None
    unit: str = "dB"
    unit_is_assumed: bool = False
    options_used: tuple[str, ...] = ()
    """The options that the reader heeds. Any other gets a notice."""
    least_slots: int | None = None
    """The number of slots, where the file states it beforehand."""
    rewards: tuple[float, float] | None = None
    also_busy: Callable[[int], NDArray[np.bool_]] | None = None
    """For IQ: which cells of the next so many rows hold a narrow or short signal, and so are busy.

    It must be asked once for every row, in order.
    """


def listed(names: Sequence[str], most: int = 6) -> str:
    """A few names, for a message."""
    shown = ", ".join(repr(name[:40]) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")
