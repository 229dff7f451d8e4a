"""Puts rows in the order of their times, with missed slots where time has gaps."""

from collections.abc import Iterator
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from cradio.settings.units import format_duration
from cradio.slot.arrays import Floats
from cradio.slot.channels import UNKNOWN
from cradio.traces.reading import Notes
from cradio.traces.text.values import Index

MAX_GAP_SLOTS: Final = 1 << 20
"""A longer gap is shortened to this."""

_SPARE_CELLS = 1 << 26  # in all gaps together, beyond 16 for each cell that was read
_SHORT_GAP = 8
_EVERY_TIME, _LEARNED = 32, 4096  # times: between these, the pace is learned as they double
_SWEEP_PAUSE_SECONDS = 2.0
_DATED = 6e8  # Unix seconds


def filled(times: Floats) -> Floats:
    """A row with no time has that of the row before."""
    if (known := np.isfinite(times)).all() or not known.any():
        return np.nan_to_num(times, posinf=0, neginf=0)
    return times[np.maximum.accumulate(np.where(known, np.arange(len(times)), known.argmax()))]


def is_newest_first(times: Floats) -> bool:
    steps = np.diff(times)
    return bool((steps < 0).any() and not (steps > 0).any())


def starts_again(times: Floats) -> bool:
    """Whether its few falls are a clock that was set back, so that sorting would mix two runs."""
    falls = np.count_nonzero(np.diff(times) < 0)
    if not 0 < falls <= max(1, len(times) // 3) or is_newest_first(times):
        return False
    steps, sorted_steps = np.diff(times), np.diff(np.sort(times))
    if np.count_nonzero(sorted_steps == 0) - np.count_nonzero(steps == 0) >= 2 * falls:
        return True
    gain = _even_steps(sorted_steps) - _even_steps(steps)
    # A date is where it belongs, but a count may have wrapped, or its device been restarted.
    return bool(gain < (-len(steps) / 10 if times.min() > _DATED else 2 * falls))


def _even_steps(steps: Floats) -> int:
    if not len(steps := steps[steps > 0]):
        return 0
    usual = np.median(steps)
    return int(np.count_nonzero(np.abs(steps - usual) < usual / 5))


def is_patchy(times: Floats) -> bool:
    """Whether the rows that come later may belong between these."""
    steps = np.diff(times)
    return bool(_even_steps(steps) < 0.95 * np.count_nonzero(steps))


def in_order(times: Floats, notes: Notes, ties: Index | None = None) -> Index:
    """The rows by their times, and then by `ties`."""
    mend = "to play them as they stand, give --time-column none"
    if is_newest_first(times):
        notes.add(f"the rows are newest first, and were played in reverse order; {mend}")
        return np.arange(len(times))[::-1]
    notes.add(f"the rows are out of order, and were sorted by their times; {mend}")
    return np.argsort(times, kind="stable") if ties is None else np.lexsort((ties, times))


def without_copies(times: Floats, rows: NDArray[Any], notes: Notes) -> NDArray[np.bool_]:
    """The rows to keep. A repeated time is a coarse stamp, unless every such row is a copy."""
    again = np.flatnonzero(np.diff(times) == 0) + 1
    keep = np.ones(len(times), np.bool_)
    sure = len(again) * rows.shape[1] >= (12 if rows.dtype == np.int8 else 2)
    sure = sure and np.array_equal(rows[again], rows[again - 1], equal_nan=True)
    # Where rows seldom change anyway, two that are alike are no copies.
    others = np.flatnonzero(np.diff(times) != 0) + 1
    if sure and 2 * (rows[others] != rows[others - 1]).any(axis=1).sum() > len(others):
        keep[again] = False
        notes.count("rows that repeat the one before, time and all, left out", len(again))
    return keep


class Gaps:
    """Learns the pace from the first times. Jitter and rounded stamps are no gaps."""

    def __init__(
        self, notes: Notes, seconds: float | None, *, fill: bool = True, sweeps: bool = False
    ) -> None:
        """`seconds` is the unit of the times, if known. Without `fill`, gaps are only reported.

        Those of `sweeps` are coarse, and come in bursts, so only a clear pause counts.
        """
        self._notes, self._seconds, self._fill, self._sweeps = notes, seconds, fill, sweeps
        self._first: Floats = np.zeros(0)
        self._learned = 0
        self._last, self._slots, self._spare = np.nan, 0, _SPARE_CELLS
        self._tick = self._slot = self._least = np.inf

    def _learn(self, times: Floats) -> None:
        self._first = np.concatenate([self._first, times[: _LEARNED - len(self._first)]])
        if _EVERY_TIME < len(self._first) < min(2 * self._learned, _LEARNED):
            return
        self._learned, steps = len(self._first), np.diff(self._first)
        ticks = steps[steps > 0]
        if len(ticks) < 3:
            return
        self._tick = tick = float(np.quantile(ticks, 0.5, method="lower"))
        self._slot = tick * len(ticks) / (len(ticks) + np.count_nonzero(steps == 0))
        sizes = ticks / tick
        if self._sweeps or np.mean((np.abs(sizes - sizes.round()) < 0.2) & (sizes > 0.5)) < 0.9:
            usual = float(np.quantile(ticks, 0.9, method="lower"))
            self._least = max(5 * tick, 4 * usual, _SWEEP_PAUSE_SECONDS * self._sweeps)
            return
        # Stamps of whole seconds skip one at even spaces, where a row takes a little over one.
        spaces = np.diff(np.flatnonzero(sizes.round() == 2))
        rounded = len(spaces) > 1 and np.ptp(spaces) <= 1 + spaces.mean() / 3
        rounded &= abs(tick * (self._seconds or 1) - 1) < 1e-3
        self._least = tick * (2.5 if rounded else 1.8)

    def around(self, times: Floats, rows: NDArray[Any]) -> Iterator[NDArray[Any] | int]:
        """The rows, with those that are missing: as rows, or as a count where they are many."""
        times = np.where(np.abs(times) < 1e30, times, np.nan)
        if len(self._first) < _LEARNED:
            self._learn(times)
        steps = np.diff(times, prepend=self._last)
        self._last = times[-1]
        for what, found in (
            ("times that run backward; the rows were played in the file's order", steps < 0),
            ("rows that repeat the time before them, each still a slot", steps == 0),
        ):
            if found.any() and not self._sweeps:
                self._notes.count(what, np.count_nonzero(found), self._place(found.argmax()))
        at = np.flatnonzero(steps >= self._least)
        if len(at):
            length = f" of {format_duration(steps[at[0]] * self._seconds)}" if self._seconds else ""
            how = "filled with missed slots" if self._fill else "across which the rows were played"
            self._notes.count(
                f"gaps in time, {how}", len(at), f"one{length} before {self._place(at[0])}"
            )
        self._slots += len(rows)
        self._spare += 16 * rows.size
        if not (len(at) and self._fill):
            yield rows
            return
        missed = self._affordable((steps[at] - self._tick) / self._slot, rows.shape[1])
        self._slots += int(missed.sum())
        short = missed <= _SHORT_GAP
        places = np.repeat(at[short], missed[short])
        rows = np.insert(rows, places, UNKNOWN if rows.dtype == np.int8 else np.nan, axis=0)
        *pieces, last = np.split(rows, at[~short] + np.searchsorted(places, at[~short]))
        for piece, count in zip(pieces, missed[~short].tolist(), strict=True):
            yield from (piece, count)
        yield last

    def _affordable(self, slots: Floats, width: int) -> Index:
        wanted = slots.round().clip(1)
        missed = wanted.clip(max=min(MAX_GAP_SLOTS, _SPARE_CELLS // width)).astype(np.intp)
        missed[np.cumsum(missed) * width > self._spare] = 1
        self._spare -= int(missed.sum()) * width
        self._notes.count("gaps too long to fill, shortened", np.count_nonzero(missed < wanted))
        return missed

    def _place(self, row: int | np.intp) -> str:
        return f"slot {self._slots + row + 1}"
