"""The windows that the reader's thread has measured, until the event loop takes them for a slot."""

import math
import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from cradio.sensing.band import Band
from cradio.slot.arrays import Floats

_DEFAULT_SLOT_SECONDS = 0.01
_JITTER_SECONDS = 0.01
_LONGEST_PAUSE_SECONDS = 0.02  # between windows, where they do not follow each other
_MOST_WINDOWS, _MOST_BINS = 2000, 1 << 22  # that one slot is judged by


class Window(NamedTuple):
    began: float
    """When its first sample was captured, by `time.monotonic`."""
    powers: Floats
    """A row of `Band.powers`."""
    clipped: bool


@dataclass(frozen=True, slots=True)
class Timing:
    """Times are in seconds, and counts are of windows."""

    window: float
    stride: float
    """From the start of one window to the start of the next."""
    own_slot: float
    """The pace that suits the radio, where the settings give none."""
    per_slot: int
    """How many windows a slot is judged by, at least."""
    most: int
    """How many it is judged by at most, after a pause."""
    advance: int
    """How many new windows a slot waits for."""
    backlog: int
    """How many may wait for a later slot."""
    usual_age: float
    """How old a slot's newest window can be when nothing is held up."""

    @property
    def listening(self) -> float:
        """For how long each slot is heard."""
        return self.window + (self.per_slot - 1) * min(self.stride, self.window)


def plan_timing(
    band: Band, block: float, slot: float | None, least_stride: float, *, one_window: bool
) -> Timing:
    """Let each slot hear all the samples since the slot before, or with `one_window` the newest.

    `block` is the time that the driver's samples come in. Where that spans several slots, its
    windows are handed out in turn, so the states are delayed by about a block but keep their
    spacing. `least_stride` is what this computer can keep up with.
    """
    rate, periodogram = band.setup.sample_rate, band.detector.periodogram
    window = band.setup.window / rate
    own_slot = _DEFAULT_SLOT_SECONDS * math.ceil(2 * window / _DEFAULT_SLOT_SECONDS)
    pace = max(window, own_slot if slot is None else slot)
    sparse = pace if block > pace else max(window, min(pace / 4, _LONGEST_PAUSE_SECONDS))
    if one_window:
        stride, per_slot, most = sparse, 1, 1
    else:
        stride = max(periodogram.stride / rate, min(least_stride, sparse))
        limit = max(1, min(_MOST_WINDOWS, _MOST_BINS // periodogram.size))
        per_slot = min(math.ceil(pace / stride), limit)
        # A sensor is not told its controller's slot, so it keeps all that it can.
        most = limit if slot is None else 2 * per_slot
    if block <= pace:
        return Timing(window, stride, own_slot, per_slot, most, 1, 0, block + stride)
    backlog = math.ceil((block + _JITTER_SECONDS) / stride)
    advance = max(1, math.floor(pace / stride))
    return Timing(
        window, stride, own_slot, per_slot, most, advance, backlog, backlog * stride + pace
    )


class History:
    """Holds the windows of one band at a time. A lock guards all of its state."""

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self._lock = threading.Lock()
        self._band: Band | None = None
        self._windows: deque[Window] = deque(maxlen=timing.most + timing.backlog)
        self._unread = 0
        self._extra: Window | None = None

    def clear(self) -> None:
        with self._lock:
            self._reset(None)

    def _reset(self, band: Band | None) -> None:
        self._band, self._unread, self._extra = band, 0, None
        self._windows.clear()

    def add(self, band: Band, windows: Sequence[Window], extra: Window | None = None) -> None:
        """`extra` was cut between the regular windows, so that links need not wait for the next."""
        with self._lock:
            if band is not self._band:
                self._reset(band)
            self._windows.extend(windows)
            self._unread = min(self._unread + len(windows), len(self._windows))
            self._extra = extra or self._extra

    def take(self, band: Band, oldest: float, fewest: int = 1) -> Floats | None:
        """The next slot's windows, if the last of them began at `oldest` or later.

        They cover a whole slot where they can, and so may overlap those of the slot before.
        """
        timing = self._timing
        with self._lock:
            if band is not self._band or len(self._windows) < fewest:
                return None
            if self._unread < timing.advance:
                return None
            left = min(self._unread - timing.advance, timing.backlog)
            while left and self._windows[-1 - left].began < oldest:
                left -= 1
            if self._windows[-1 - left].began < oldest:
                return None
            count = min(max(timing.per_slot, self._unread - left), timing.most)
            chosen = list(islice(reversed(self._windows), left, left + count))
            self._unread = left
        return np.array([each.powers for each in chosen])

    def take_unread(self, band: Band, since: float) -> list[Window] | None:
        """In order of time; None until the last of them began at `since` or later."""
        with self._lock:
            if band is not self._band:
                return None
            unread = list(islice(reversed(self._windows), self._unread))[::-1]
            if not unread or unread[-1].began < since:
                if not self._extra or self._extra.began < since:
                    return None
                unread.append(self._extra)
            self._unread, self._extra = 0, None
        return unread
