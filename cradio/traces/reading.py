"""What a reader is given, and what it gives back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cradio.slot.channels import Channel
from cradio.traces.options import TraceOptions

Levels: TypeAlias = NDArray[np.float32]
Band: TypeAlias = tuple[float, float]
"""From and to, in hertz."""


class Notes:
    """What was skipped or assumed. Repeats are counted, so there are few notes however long."""

    def __init__(self) -> None:
        self._notes: dict[str, tuple[int, str]] = {}

    def add(self, text: str) -> None:
        self._notes.setdefault(text, (0, ""))

    def count(self, what: str, times: int | np.integer[Any] = 1, first: str = "") -> None:
        """Reads as "what: 3 (first: line 7)"."""
        if times:
            before, first = self._notes.get(what, (0, first))
            self._notes[what] = (before + int(times), first)

    def __iter__(self) -> Iterator[str]:
        for text, (times, first) in list(self._notes.items()):
            place = f" ({'first: ' if times > 1 else ''}{first})" if first else ""
            yield f"{text}: {times:,}{place}" if times else text


@dataclass(frozen=True, slots=True)
class Request:
    options: TraceOptions
    plan: Sequence[Channel] = ()
    """The `[[channels]]` of the settings, if any."""
    notes: Notes = field(default_factory=Notes)


@dataclass(frozen=True, slots=True)
class Reading:
    format: str
    channels: tuple[Channel, ...]
    rows: Iterator[NDArray[Any] | int]
    """Slots down, channels across, once only: int8 states, or float32 levels with NaN for none.

    A number stands for so many missed slots.
    """
    holds_states: bool = False
    slot_seconds: Callable[[], float | None] = lambda: None
    """Asked once rows have been read, since it may come from their times."""
    noise_offsets_db: Sequence[float] | None = None
    """How much more noise each channel holds than the narrowest, where levels are total power."""
    span_hz: Band | None = None
    unit: str = "dB"
    options_used: tuple[str, ...] = ()
    """Those that only some formats heed. Any other that was given gets a notice."""
    least_slots: int | None = None
    """Where the file says beforehand how long it is."""


def listed(names: Sequence[str], most: int = 6) -> str:
    """A few names, for a message."""
    shown = ", ".join(repr(name[:40]) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")
