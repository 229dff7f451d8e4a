"""The period of each channel of a recording, from stretches spread over all of it."""

from typing import Final

import numpy as np

from cradio.sensing import periods
from cradio.sensing.periods import Peaks
from cradio.slot.channels import IDLE, UNKNOWN, States

SURE: Final = 6.0
"""Standard errors that a period needs before a user is told of it."""
LONGEST: Final = 2048
_CELLS: Final = 2**21
_AT_ONCE: Final = 32
"""Channels in one transform, which bounds its memory."""


class Rhythm:
    """After the first few stretches it skips ever more, so its time grows as ln(slots)."""

    def __init__(self, channels: int) -> None:
        self._stretch = np.empty((min(max(_CELLS // channels, 1024), 8192), channels), np.int8)
        self._held = self._skip = self._passed = 0
        self._peaks: Peaks | None = None

    def add(self, states: States) -> None:
        size = len(self._stretch)
        while len(states := self._skipped(states)):
            taken, states = states[: size - self._held], states[size - self._held :]
            self._stretch[self._held : self._held + len(taken)] = taken
            self._held += len(taken)
            if self._held == size:
                self._peaks, self._held = self._with(self._stretch), 0
                self._skip = self._passed // 3 // size * size
                self._passed += size + self._skip

    def _skipped(self, states: States) -> States:
        count = min(self._skip, len(states))
        self._skip -= count
        return states[count:]

    def _with(self, states: States) -> Peaks:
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
        peaks = self._peaks
        if peaks is None:
            peaks = self._with(self._stretch[: self._held])
        elif self._held:
            self._stretch[self._held :] = UNKNOWN
            peaks = self._with(self._stretch)
        return [each or None for each in peaks.periods(SURE, least=0.02).tolist()]
