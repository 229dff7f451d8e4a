"""Follows the noise floor through a recording, so that one threshold holds all along it.

The slots are cut into windows, and the lowest class of levels in each window is compared with the
floor so far. That class becomes the new floor in four cases:

    it lies near the floor                  the floor is drifting;
    it lies lower                           signals only add power, so the floor has dropped;
    it lies where the floor was before      a dip has ended;
    it rose, and the signals rose with it   the gain was changed.

Any other rise may be a transmitter that covers every channel. It stays busy, and is reported.
"""

from dataclasses import dataclass, field
from typing import Any, Final, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cradio.sensing.detector import SILENCE_DB
from cradio.sensing.threshold import (
    LEAST_MARGIN_DB,
    MOST_MARGIN_DB,
    above_wide_noise,
    choose_threshold,
    hides_a_floor,
    sample_of,
)

Shifts: TypeAlias = NDArray[np.float32]

STEADY_DB: Final = 1.5
"""A floor that stays this near its usual level is not followed."""

_CHECKED_LEVELS = 1 << 16
_WINDOWS = 128  # the first slots are cut into this many
_FEWEST_SLOTS, _FEWEST_LEVELS = 8, 48  # in a window
_MOST_CHANNELS, _ENOUGH_LEVELS = 64, 256  # a window is judged on a sample of this size
_NEAR_DB = 2.0
_TOO_WIDE_DB = MOST_MARGIN_DB - 0.5  # a class that needs such a margin is not a noise floor
_CONFIRMATIONS = 3  # this many windows in a row must show a change of gain
_GOLDEN = (5**0.5 - 1) / 2


class _Window(NamedTuple):
    least: float
    low: float
    """The median of its lowest class, or NaN if it has too few levels."""
    gap: float
    """How far its strong signals lie above that."""
    channels: int
    """How many channels have a level in the lowest class."""
    members: int
    """How many levels are in that class."""
    spread: float


@dataclass(slots=True)
class _FloorTracker:
    floor: float
    near: float
    gaps: list[float]
    channels: int = 0
    members: int = 0
    before_dip: float = np.nan
    risen: list[float] = field(default_factory=list)
    raised: bool = False
    """Whether no level of the last window came down to the floor."""
    dips: int = 0
    """How many windows in a row have had a few levels far under the floor."""

    def update(self, window: _Window) -> int:
        """Returns how many windows, counting back from this one, have the floor as it now is."""
        rise = window.low - self.floor
        self.raised = window.least > self.floor + self.near / 2 and rise > self.near
        # A few channels may have a lower floor of their own.
        fell = rise < -self.near and 2 * window.channels > self.channels
        self.dips = self.dips + 1 if fell else 0
        count = 1
        if abs(window.low - self.before_dip) <= self.near:
            self.before_dip = np.nan
        elif rise > self.near:
            gap = sorted(self.gaps)[(len(self.gaps) - 1) // 2] if self.channels > 1 else 0
            alike = self.raised and gap > 2 * self.near and abs(window.gap - gap) < STEADY_DB
            self.risen = [*self.risen[1 - _CONFIRMATIONS :], window.low] if alike else []
            if len(self.risen) < _CONFIRMATIONS or np.ptp(self.risen) > self.near:
                return 1
            count = _CONFIRMATIONS
        elif fell and (2 * window.members > self.members or self.dips == _CONFIRMATIONS):
            self.before_dip = self.floor if np.isnan(self.before_dip) else self.before_dip
        elif not rise >= -self.near:
            return 1
        self.floor, self.risen, self.raised, self.dips = window.low, [], False, 0
        if abs(rise) <= self.near or not self.channels:
            self.gaps = [*self.gaps[-4:], window.gap]
            self.channels, self.members = window.channels, window.members
        return count


class Drift:
    """Chooses the threshold from the first slots, and then says how far to shift it in each slot.

    In the first slots, the floor is followed both ways from the window where it is clearest.
    """

    def __init__(
        self, levels_db: NDArray[Any], noise_offsets_db: NDArray[np.float64], *, in_db: bool = True
    ) -> None:
        """The floor is not followed if the levels are not `in_db`, or the noise is very wide."""
        slots, channels = levels_db.shape
        ample = max(min(_ENOUGH_LEVELS // channels, slots // 32), slots // _WINDOWS)
        self._size = max(_FEWEST_SLOTS, min(_FEWEST_LEVELS // channels, slots // 10), ample)
        self._columns = _scattered(channels, _MOST_CHANNELS)
        self._rows = _scattered(self._size, max(16, _ENOUGH_LEVELS // len(self._columns)))
        self._offsets = noise_offsets_db[self._columns].astype(np.float32)
        self._first, self._slot = slots, 0
        self._waiting = levels_db[:0]
        self._moved, self._unsteady, self._dipped = [0.0, 0.0], False, False
        self._raised: list[int] = []  # the first and last slot of the present raised stretch
        self._longest = (0, -1)
        self._tracker: _FloorTracker | None = None
        self._steady = STEADY_DB
        self._shifts: Shifts = np.zeros(slots, np.float32)

        levels = levels_db - noise_offsets_db
        self.threshold = choose_threshold(levels)
        self.sample = sample_of(levels)
        """The sorted levels that the threshold was chosen for, with the drift taken out."""
        wide = above_wide_noise(levels, self.sample, self.threshold, in_db=in_db)
        if wide or not in_db:
            self.threshold = wide or self.threshold
            return
        floors = self._follow_first(self._windows(levels_db), self.threshold.floor_db)
        self._usual = float(np.median(floors))
        self._following = bool(np.ptp(floors) > 2 * self._steady)
        if self._following:
            window = (np.arange(slots) // self._size).clip(max=len(floors) - 1)
            self._shifts += (floors - self._usual)[window]
            levels -= self._shifts[:, None]
            followed = choose_threshold(levels)
            if followed.doubt and followed.threshold_db - (followed.floor_db or 0) > _TOO_WIDE_DB:
                self._unsteady, self._tracker, self._shifts[:] = True, None, 0
            else:
                self.threshold, self.sample = followed, sample_of(levels)

    def hides_a_floor(self, levels_db: NDArray[Any]) -> bool:
        """Whether the first slots have a second noise floor, which was not followed."""
        first = slice(max(2, _CHECKED_LEVELS // levels_db.shape[1]))
        return hides_a_floor(
            levels_db[first] - self._shifts[first, None], self.threshold.threshold_db
        )

    def _follow_first(self, windows: list[_Window], floor: float | None) -> NDArray[np.float64]:
        lows = np.array([each.low for each in windows])
        steps = np.abs(np.diff(lows[np.isfinite(lows)], 2))
        if floor is None or not len(steps):
            return np.zeros(1)
        # Levels of single FFTs are so noisy that the lowest class wanders by itself.
        wander = min(float(np.quantile(steps, 0.25)), 1.0)
        self._steady = max(STEADY_DB, 6 * wander, 1.5 * np.nanmedian([w.spread for w in windows]))
        start = int(np.nanargmin(np.abs(lows - floor)))
        floors, raised = np.empty(len(lows)), np.zeros(len(lows), np.bool_)
        quiet = [each for each in windows if abs(each.low - floor) <= _NEAR_DB]
        gaps = sorted(each.gap for each in quiet)[len(quiet) // 2 :][:1] * 3
        for order in (np.arange(start, -1, -1), np.arange(start, len(lows))):
            self._tracker = tracker = _FloorTracker(floor, max(_NEAR_DB, self._steady), gaps)
            for done, at in enumerate(order.tolist(), 1):
                settled = order[done - tracker.update(windows[at]) : done]
                floors[settled], raised[settled] = tracker.floor, tracker.raised
                self._dipped |= tracker.dips > 0
        for at, is_raised in enumerate(raised.tolist()):
            self._note_raised(is_raised, (at + 1) * self._size)
        return floors

    def shifts_db(self, levels_db: NDArray[Any]) -> Shifts:
        """How far the floor lies from its usual level in each of the next slots, from the first."""
        known = self._shifts[self._slot : self._slot + len(levels_db)]
        self._slot += len(known)
        shifts = np.concatenate([known, self._follow_later(levels_db[len(known) :])])
        self._moved = [shifts.min(initial=self._moved[0]), shifts.max(initial=self._moved[1])]
        return shifts

    def _follow_later(self, levels_db: NDArray[Any]) -> Shifts:
        """Each window uses the floor found in the one before, so that a pipe need not wait."""
        tracker, before = self._tracker, len(self._waiting)
        self._slot += len(levels_db)
        if tracker is None or not len(levels_db):
            return np.zeros(len(levels_db), np.float32)
        levels = np.concatenate([self._waiting, levels_db])
        windows = self._windows(levels)
        self._waiting = levels[len(windows) * self._size :]
        shifts = [(tracker.floor - self._usual) * self._following]
        for number, window in enumerate(windows, 1):
            tracker.update(window)
            self._dipped |= tracker.dips > 0
            self._note_raised(tracker.raised, self._slot - len(levels) + number * self._size)
            self._following |= abs(tracker.floor - self._usual) > self._steady
            shifts.append((tracker.floor - self._usual) * self._following)
        return np.repeat(np.array(shifts, np.float32), self._size)[before : len(levels)]

    def _note_raised(self, raised: bool, end: int) -> None:
        first = self._raised[0] if self._raised else end - self._size + 1
        self._raised = [first, end] if raised else []
        if raised and end - first > self._longest[1] - self._longest[0]:
            self._longest = (first, end)

    def remarks(self) -> list[str]:
        """Notices about how the floor has moved in the slots so far."""
        remarks = []
        if self._unsteady:
            return ["the lowest levels drift, but show no noise floor that could be followed"]
        if any(self._moved):
            remarks.append(
                f"the noise floor drifts or steps, from {self._moved[0]:+.1f} to "
                f"{self._moved[1]:+.1f} dB about its usual level, and the threshold followed it; "
                "--threshold gives a fixed one"
            )
        elif self._dipped:
            remarks.append(
                "the levels dip under the noise floor for moments too short to follow; "
                "if the gain fell there, busy slots may read as idle"
            )
        first, last = self._longest
        if last - first + 1 >= max(2 * self._size, self._first // 20):
            remarks.append(
                f"in slots {first:,} to {last:,} no channel comes down to the noise floor, and "
                "that was taken for signal; if the floor or the gain drifted or stepped instead, "
                "idle slots read as busy there: split the recording, or give --threshold"
            )
        return remarks

    def _windows(self, levels_db: NDArray[Any]) -> list[_Window]:
        starts = np.arange(len(levels_db) // self._size) * self._size
        if not len(starts):
            return []
        picked = levels_db.take(starts[:, None] + self._rows, axis=0).transpose(0, 2, 1)
        picked = picked[:, self._columns] - self._offsets[:, None]
        picked[~(picked > SILENCE_DB + 1)] = np.inf
        levels = np.sort(picked.reshape(len(starts), -1))
        valid, every = np.isfinite(levels).sum(axis=1), np.arange(len(starts))
        low, margin = levels[every, valid // 50], np.float32(LEAST_MARGIN_DB)
        count = np.zeros_like(valid)
        with np.errstate(invalid="ignore"):
            for _ in range(8):  # grow the lowest class as `choose_threshold` does
                within = (levels <= (low + margin)[:, None]).sum(axis=1, dtype=np.int16)
                before, count = count, np.minimum(within, valid)
                low = levels[every, count // 2]
                spread = low - levels[every, count * 4 // 25]
                margin = (4 * spread).clip(LEAST_MARGIN_DB, MOST_MARGIN_DB)
                if (count == before).all():
                    break
            gap = levels[every, valid * 19 // 20] - low
        low[(valid < _FEWEST_SLOTS) | (count < np.minimum(8, valid // 16))] = np.nan
        channels = (picked.min(axis=2) <= (low + _NEAR_DB)[:, None]).sum(axis=1)
        columns = (each.tolist() for each in (levels[:, 0], low, gap, channels, count, spread))
        return list(map(_Window, *columns))


def _scattered(count: int, most: int) -> NDArray[np.intp]:
    """Picks up to `most` of `count` indices, unevenly spaced since traffic may be periodic."""
    if count <= most:
        return np.arange(count)
    return np.unique((np.arange(most) * _GOLDEN % 1 * count).astype(np.intp))
