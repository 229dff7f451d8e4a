"""What `cradio inspect` reports: each channel's idle share, Gilbert-Elliott fit and period."""

from collections.abc import Iterator
from typing import Any, Final

import numpy as np

from cradio.sensing import periods
from cradio.sensing.periods import Peaks
from cradio.slot.channels import BUSY, IDLE, UNKNOWN, States
from cradio.traces.trace import Trace

_STANDARD_ERRORS = 6.0
"""How significant a period must be before a user is told of it."""
LONGEST: Final = 2048
_CELLS: Final = 2**21
_AT_ONCE: Final = 32
"""Channels in one transform, which bounds its memory."""


class Periodicity:
    """Finds each channel's period from stretches of slots spread over the whole recording.

    After the first few stretches it skips ever more slots, so its time grows as ln(slots).
    """

    def __init__(self, channels: int) -> None:
        self._stretch = np.empty((min(max(_CELLS // channels, 1024), 8192), channels), np.int8)
        self._held = self._skip = self._passed = 0
        self._peaks: Peaks | None = None

    def add(self, states: States) -> None:
        size = len(self._stretch)
        while len(states):
            states, self._skip = states[self._skip :], max(0, self._skip - len(states))
            taken, states = states[: size - self._held], states[size - self._held :]
            self._stretch[self._held : self._held + len(taken)] = taken
            self._held += len(taken)
            if self._held == size:
                self._peaks, self._held = self._peaks_with(self._stretch), 0
                self._skip = self._passed // 3 // size * size
                self._passed += size + self._skip

    def _peaks_with(self, states: States) -> Peaks:
        parts = []
        for first in range(0, states.shape[1], _AT_ONCE):
            rows = np.ascontiguousarray(states[:, first : first + _AT_ONCE].T)
            known = rows != UNKNOWN
            series = periods.surprises((rows == IDLE) * np.float32(2), known)
            parts.append(periods.peaks(series, known, LONGEST))
        new = Peaks(*map(np.concatenate, zip(*parts, strict=True)))
        return Peaks(*map(np.add, new, self._peaks)) if self._peaks else new

    def periods(self) -> list[int | None]:
        """In slots, or None for a channel that shows none."""
        self._stretch[self._held :] = UNKNOWN  # sums can be added only over stretches of one size
        last = self._stretch if self._peaks else self._stretch[: self._held]
        peaks = self._peaks_with(last) if self._held or not self._peaks else self._peaks
        return [each or None for each in peaks.periods(_STANDARD_ERRORS, least=0.02).tolist()]


class Occupancy:
    """The fit is by maximum likelihood, over pairs of consecutive slots that are both known."""

    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        self.slots = 0
        self._seen = np.zeros((2, len(trace.channels)), np.int64)
        self._transitions = np.zeros((2, 2, len(trace.channels)), np.int64)  # from, to, channel
        self._last = np.full((1, len(trace.channels)), UNKNOWN, np.int8)
        self._periodicity = Periodicity(len(trace.channels))

    def add(self, states: States) -> None:
        self._periodicity.add(states)
        rows = np.ascontiguousarray(np.concatenate([self._last, states]).T)
        masks = [rows == state for state in (BUSY, IDLE)]
        for state, mask in enumerate(masks):
            self._seen[state] += mask[:, 1:].sum(axis=1, dtype=np.int32)
            for after, later in enumerate(masks):
                pairs = mask[:, :-1] & later[:, 1:]
                self._transitions[state, after] += pairs.sum(axis=1, dtype=np.int32)
        self.slots += len(states)
        self._last = states[-1:]

    def as_json(self) -> dict[str, Any]:
        return {
            "doubts": self._trace.doubts,
            "format": self._trace.format,
            "span_hz": self._trace.span_hz,
            "slots": self.slots,
            "slot_seconds": self._trace.slot_seconds,
            "threshold_db": self._trace.threshold_db,
            "level_unit": self._trace.unit if self._trace.has_levels else None,
            "channels": list(self._channels()),
            "notices": self._trace.notices,
        }

    def _channels(self) -> Iterator[dict[str, Any]]:
        thresholds, periods = self._trace.thresholds_db, self._periodicity.periods()
        for index, channel in enumerate(self._trace.channels):
            busy, idle = self._seen[:, index].tolist()
            (n00, n01), (n10, n11) = self._transitions[:, :, index].tolist()
            yield {
                "name": channel.name,
                "center_hz": channel.center_hz,
                "width_hz": channel.width_hz,
                "threshold_db": None if thresholds is None else thresholds.item(index),
                "idle": idle,
                "busy": busy,
                "unknown": self.slots - idle - busy,
                "idle_share": _ratio(idle, idle + busy),
                "p01": _ratio(n01, n00 + n01),
                "p10": _ratio(n10, n10 + n11),
                "mean_idle_slots": _ratio(n10 + n11, n10),
                "mean_busy_slots": _ratio(n00 + n01, n01),
                "period_slots": periods[index],
            }


def _ratio(part: int, whole: int) -> float | None:
    return part / whole if whole else None
