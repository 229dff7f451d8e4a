"""What `cradio inspect` reports: each channel's idle share, Gilbert-Elliott fit and period."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cradio.slot.channels import BUSY, IDLE, UNKNOWN, States
from cradio.traces.rhythm import Rhythm
from cradio.traces.trace import Trace


class Occupancy:
    """The fit is the most likely one, over pairs of consecutive slots that are both known."""

    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        self.slots = 0
        self._seen = np.zeros((2, len(trace.channels)), np.int64)
        self._moves = np.zeros((2, 2, len(trace.channels)), np.int64)  # from, to, channel
        self._last = np.full((1, len(trace.channels)), UNKNOWN, np.int8)
        self._rhythm = Rhythm(len(trace.channels))

    def add(self, states: States) -> None:
        self._rhythm.add(states)
        rows = np.ascontiguousarray(np.concatenate([self._last, states]).T)
        masks = [rows == state for state in (BUSY, IDLE)]
        for state, mask in enumerate(masks):
            self._seen[state] += mask[:, 1:].sum(axis=1, dtype=np.int32)
            for after, later in enumerate(masks):
                pairs = mask[:, :-1] & later[:, 1:]
                self._moves[state, after] += pairs.sum(axis=1, dtype=np.int32)
        self.slots += len(states)
        self._last = states[-1:]

    def as_json(self) -> dict[str, Any]:
        trace = self._trace
        return {
            "doubts": trace.doubts,
            "format": trace.format,
            "span_hz": trace.span_hz,
            "slots": self.slots,
            "slot_seconds": trace.slot_seconds,
            "threshold_db": trace.threshold_db,
            "level_unit": trace.unit if trace.has_levels else None,
            "channels": list(self._channels()),
            "notices": trace.notices,
        }

    def _channels(self) -> Iterator[dict[str, Any]]:
        thresholds, periods = self._trace.thresholds_db, self._rhythm.periods()
        for index, channel in enumerate(self._trace.channels):
            busy, idle = self._seen[:, index].tolist()
            (n00, n01), (n10, n11) = self._moves[:, :, index].tolist()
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
