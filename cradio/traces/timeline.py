"""Checks the times of a recording's rows, after any format.

`Timeline` leaves out rows that were written twice, turns gaps into missed slots, tells a clock that
was set from a pause, and measures the slot. Before that, a table may be sorted by `time_order`.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from cradio.settings.units import format_duration
from cradio.slot.arrays import Floats
from cradio.slot.channels import UNKNOWN
from cradio.traces.reading import Index, Reading, Request
from cradio.traces.text.times import EARLIEST_DATE, from_epoch

MAX_GAP_SLOTS: Final = 1 << 20
"""A longer gap is not filled."""
TIMES_USED: Final = 256
"""The length of a slot is measured on this many rows."""

_SPARE_CELLS = 1 << 26  # all gaps together may add this many cells, and 16 for each that was read
_REMEMBERED_CELLS = 1 << 20  # a copy is recognised if its original lies this near
_SHORT_GAP = 8
_EVERY_TIME, _LEARNED = 32, 4096  # between these counts of rows, the pace is learned as they double
_SWEEP_PAUSE_SECONDS = 2.0
_YEAR_SECONDS = 3e7
_IGNORE_TIMES = "to play the rows as they stand, give --time-column none"


def filled(times: Floats) -> Floats:
    """Gives a row with no time that of the row before."""
    if (known := np.isfinite(times)).all() or not known.any():
        return np.nan_to_num(times, posinf=0, neginf=0)
    return times[np.maximum.accumulate(np.where(known, np.arange(len(times)), known.argmax()))]


def is_unsorted(times: Floats) -> bool:
    """Whether to sort the rows. After a clock was set back, sorting would mix two runs."""
    steps = np.diff(times)
    if not (falls := np.count_nonzero(steps < 0)):
        return False
    if falls > max(1, len(times) // 3) or not (steps > 0).any():
        return True
    sorted_steps = np.diff(np.sort(times))
    if np.count_nonzero(sorted_steps == 0) - np.count_nonzero(steps == 0) >= 2 * falls:
        return False
    gain = even_steps(sorted_steps) - even_steps(steps)
    # A date is where it belongs, but a count may have wrapped, or its device been restarted.
    return bool(gain >= (-len(steps) / 10 if times.min() > EARLIEST_DATE else 2 * falls))


def even_steps(steps: Floats) -> int:
    """How many steps forward have about the usual length."""
    if not len(steps := steps[steps > 0]):
        return 0
    usual = np.median(steps)
    return int(np.count_nonzero(np.abs(steps - usual) < usual / 5))


def time_order(times: Floats, request: Request, ties: Index | None = None) -> Index:
    """The order of the rows by their times, and then by `ties`."""
    notes = request.notes
    if not (np.diff(times) > 0).any():
        notes.add(f"the rows are newest first, and were played in reverse order; {_IGNORE_TIMES}")
        return np.arange(len(times))[::-1]
    order = np.argsort(times, kind="stable") if ties is None else np.lexsort((ties, times))
    # Parts that were only swapped meet again once sorted. After a clock was set back, they do not.
    steps = np.diff(times[order])
    seams = steps[np.diff(order) != 1]
    apart = 0 < len(seams) <= 3 and seams.max() > 10 * np.median(steps[steps > 0])
    text = f"the rows are out of order, and were sorted by their times; {_IGNORE_TIMES}"
    if apart and not request.options.time_column:
        notes.doubt(f"{text}, as after a clock was set back, or name the column there to sort them")
    else:
        notes.add(text)
    return order


class _Copies:
    """Finds the rows that repeat an earlier row, in both time and values."""

    def __init__(self) -> None:
        self._recent: deque[tuple[NDArray[Any], Floats]] = deque()
        self._latest, self._cells = -np.inf, 0
        self._found = self._coarse = False

    def among(self, rows: NDArray[Any], times: Floats) -> Index:
        while self._cells > _REMEMBERED_CELLS or len(self._recent) > _LEARNED:
            self._cells -= self._recent.popleft()[0].size
        self._recent.append((rows, times))
        self._cells += rows.size
        latest = np.fmax.accumulate(np.append(self._latest, times))
        again, self._latest = np.flatnonzero(times <= latest[:-1]), latest[-1]
        if self._coarse or not len(again):
            return again[:0]
        earlier, stamps = map(np.concatenate, zip(*self._recent, strict=True))
        order = np.argsort(stamps, kind="stable")
        originals = order[np.searchsorted(stamps[order], times[again])]
        repeated = originals < again + len(stamps) - len(times)
        again, originals = again[repeated], originals[repeated]
        # If any of these rows differs, the times are coarse or the clock was restarted.
        if not np.array_equal(rows[again], earlier[originals], equal_nan=True):
            self._coarse = len(again) > _EVERY_TIME
            return again[:0]
        # A few states may well be equal by chance, and so may rows that seldom change.
        enough = len(again) * rows.shape[1] >= (12 if rows.dtype == np.int8 else 2)
        changes = [(each[1:] != each[:-1]).any(axis=1).sum() for each in (rows, rows[again])]
        lively = bool(2 * changes[0] > len(rows) - len(again) - 1 or changes[1] >= 8)
        self._found |= enough and lively
        return again if self._found else again[:0]


class Timeline:
    """It learns the pace from the first times, so that jitter and rounded times are no gaps."""

    def __init__(self, reading: Reading, request: Request, *, keep_times: bool) -> None:
        self._reading, self._notes = reading, request.notes
        self._kind, self._unit = reading.times, reading.time_unit
        column = request.options.time_column
        self._ignored = self._kind != "row numbers" and (column or "").lower() == "none"
        self._trusted = bool(column) or self._kind == "recorded"
        self._copies = _Copies()
        self._first: Floats = np.zeros(0)
        self._last, self._spare = np.nan, _SPARE_CELLS
        self._learned = self._slots = self._rows = self._longest_gap = 0
        # The usual step between different times, the time per row, and the shortest gap.
        self._tick = self._slot = self._least_gap = np.inf
        self._kept: list[Floats] | None = [] if keep_times else None

    def rows(self) -> Iterator[NDArray[Any] | int]:
        """The reading's rows. A number among them stands for that many missed slots."""
        for batch in self._reading.rows:
            rows, times = batch if isinstance(batch, tuple) else (batch, None)
            if times is None or self._ignored or not len(rows):
                yield rows
                continue
            times = np.where(np.abs(times) < 1e30, times, np.nan)
            if self._kind != "recorded" and len(copies := self._copies.among(rows, times)):
                what = "rows that repeat an earlier row, time and all, left out"
                self._notes.count(what, len(copies))
                rows, times = np.delete(rows, copies, axis=0), np.delete(times, copies)
            if len(rows):
                yield from self._with_gaps(rows, times)

    def slot_seconds(self) -> float | None:
        """The usual step, or the mean one where coarse times make it vary. Pauses are left out."""
        steps = np.diff(self._first[:TIMES_USED]) * (self._unit or 0)
        if not (steps := steps[(steps >= 0) & (steps < 1e9)]).any():
            return None
        usual = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
        steps = steps[steps <= 5 * usual]
        regular = np.abs(steps - usual) <= usual / 100
        return float(f"{(steps[regular] if regular.mean() > 0.9 else steps).mean():.5g}")

    def times(self, slots: int) -> Floats | None:
        """Each slot's time in seconds, interpolated where it has none. It needs `keep_times`."""
        if not (self._kept and self._unit):
            return None
        numbers, times = np.concatenate(self._kept, axis=1)
        return np.interp(np.arange(slots), numbers, times * self._unit) if len(times) else None

    def _learn(self, times: Floats) -> None:
        self._first = np.concatenate([self._first, times[: _LEARNED - len(self._first)]])
        if _EVERY_TIME < len(self._first) < min(2 * self._learned, _LEARNED):
            return
        self._learned, steps = len(self._first), np.diff(self._first)
        if len(ticks := steps[steps > 0]) < 3:
            return
        self._tick = tick = float(np.quantile(ticks, 0.5, method="lower"))
        self._slot = tick * len(ticks) / (len(ticks) + np.count_nonzero(steps == 0))
        sizes, sweeps = ticks / tick, self._kind == "sweeps"
        # Sweeps have coarse times and come in bursts, so only a clear pause counts between them.
        if sweeps or np.mean((np.abs(sizes - sizes.round()) < 0.2) & (sizes > 0.5)) < 0.9:
            usual = float(np.quantile(ticks, 0.9, method="lower"))
            self._least_gap = max(5 * tick, 4 * usual, _SWEEP_PAUSE_SECONDS * sweeps)
            return
        # Times in whole seconds skip one at even intervals if a row takes a little over a second.
        spaces = np.diff(np.flatnonzero(sizes.round() == 2))
        rounded = len(spaces) > 1 and np.ptp(spaces) <= 1 + spaces.mean() / 3
        rounded &= abs(tick * (self._unit or 1) - 1) < 1e-3
        self._least_gap = tick * (2.5 if rounded else 1.8)

    def _with_gaps(self, rows: NDArray[Any], times: Floats) -> Iterator[NDArray[Any] | int]:
        """A short gap becomes rows of no data, and a long one a count of missed slots."""
        steps, self._last = np.diff(times, prepend=self._last), times[-1]
        if self._kind == "row numbers":
            jumps = np.isfinite(steps) & (steps != 1)
            what = "jumps in the row numbers; the rows were still played one after another"
            self._notes.count(what, jumps.sum(), f"to {times[jumps.argmax()]:.15g}")
            yield rows
            return
        if len(self._first) < _LEARNED:
            self._learn(times)
        if self._kind != "sweeps":
            self._check_order(times, steps)
        self._rows += len(rows)
        self._spare += 16 * rows.size
        at = np.flatnonzero(steps >= self._least_gap)
        missed = self._missed_slots(at, times, steps, rows.shape[1]) if len(at) else at
        if self._kept is not None:
            numbers = np.arange(len(rows)) + np.bincount(at, missed, len(rows)).cumsum()
            self._kept.append(np.array([numbers + self._slots, times])[:, np.isfinite(times)])
        self._slots += len(rows) + int(missed.sum())
        short = missed <= _SHORT_GAP
        if len(places := np.repeat(at[short], missed[short])):
            rows = np.insert(rows, places, UNKNOWN if rows.dtype == np.int8 else np.nan, axis=0)
        *pieces, last = np.split(rows, at[~short] + np.searchsorted(places, at[~short]))
        for piece, count in zip(pieces, missed[~short].tolist(), strict=True):
            yield from (piece, count)
        yield last

    def _check_order(self, times: Floats, steps: Floats) -> None:
        for what, found in (
            ("times that run backward; the rows were played in the file's order", steps < 0),
            ("rows that repeat the time before them, each still a slot", steps == 0),
        ):
            self._notes.count(what, np.count_nonzero(found), self._place(found.argmax()))
        # A count may start again, but a date cannot.
        backward = (steps < 0) & (times * (self._unit or 0) > EARLIEST_DATE)
        if backward.any() and not self._trusted:
            self._notes.doubt(
                f"the date runs backward at {self._place(backward.argmax())}, so rows may have "
                f"been written twice, or the clock set back; {_IGNORE_TIMES}",
                "backward",
            )

    def _missed_slots(self, at: Index, times: Floats, steps: Floats, width: int) -> Index:
        """How many slots to insert before each of the rows `at`, which follow a gap."""
        lengths, after = steps[at], times[at]
        # A logger without a battery starts in 1970, or at its firmware's date.
        was_set = lengths * (self._unit or 0) > _YEAR_SECONDS
        was_set |= (2 * lengths > after) & np.isfinite(from_epoch(after.max())) & (after > 1e9)
        wanted = np.where(was_set, 0, ((lengths - self._tick) / self._slot).round().clip(1))
        missed = np.where(wanted > min(MAX_GAP_SLOTS, _SPARE_CELLS // width), 0, wanted)
        missed[(np.cumsum(missed) * width > self._spare) | (self._kind == "recorded")] = 0
        self._spare -= int(missed.sum()) * width
        for what, found in (
            ("jumps in time, taken for the clock being set and not for gaps", was_set),
            ("gaps in time, filled with missed slots", missed > 0),
            ("gaps in time, across which the rows were played", missed < wanted),
        ):
            first = found.argmax()
            length = f" of {format_duration(lengths[first] * self._unit)}" if self._unit else ""
            self._notes.count(what, found.sum(), f"one{length} before {self._place(at[first])}")
        self._longest_gap = max(self._longest_gap, int(wanted.max()))
        return missed.astype(np.intp)

    def doubts(self) -> list[str]:
        """They may pass as more rows are read, unlike those in the notes."""
        if self._trusted or self._longest_gap < min(max(1000, 10 * self._rows), MAX_GAP_SLOTS):
            return []
        return [
            f"the time jumps by {self._longest_gap:,} slots in a recording of {self._rows:,} rows, "
            f"so its clock may have been set; {_IGNORE_TIMES}, or name the column there to accept "
            "the gap"
        ]

    def _place(self, row: int | np.intp) -> str:
        return f"slot {self._slots + row + 1}"
