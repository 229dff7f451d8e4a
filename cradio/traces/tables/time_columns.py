"""Finds the columns that give each row's time, and reads the time from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cradio.errors import InputError
from cradio.slot.arrays import Floats
from cradio.traces.reading import Notes
from cradio.traces.tables.columns import ENOUGH_ROWS, Column, Columns
from cradio.traces.tables.grid import Batch
from cradio.traces.tables.headings import Role
from cradio.traces.text.times import Clock, from_epoch


@dataclass
class TimeColumns:
    notes: Notes
    clocks: Sequence[Column] = ()
    """A date and a time of day, or one column with both."""
    numbers: Sequence[Column] = ()
    """Columns that add up to the time, as seconds and microseconds do."""
    counter: Column | None = None
    unheaded: Sequence[Column] = ()
    """Columns of whole numbers, after the first, that were taken only for being monotonic."""

    def __post_init__(self) -> None:
        self.timed = bool(self.clocks or self.numbers)
        self._clock = Clock()
        self._whole = self.numbers[0] if self.numbers and not self.clocks else None
        self._parts = self.numbers[self._whole is not None :]
        self._packed = self._whole is not None and _is_packed(self._whole)

    @cached_property
    def unit(self) -> float | None:
        """In seconds, where it is known."""
        if self._whole and not self._packed:
            return _unit(self._whole, self.notes) or (1.0 if self._parts else None)
        return 1.0 if self.timed else None

    def read(self, batch: Batch) -> Floats | None:
        """Each row's time or, in a table that is not `timed`, its row number."""
        if clocks := self.clocks:
            times = self._clock.read([batch.texts(each.at) for each in clocks])
            if len(times) > ENOUGH_ROWS and 2 * np.isnan(times).sum() > len(times):
                self.notes.add(
                    f"the times in column {clocks[0].label} could not be read, so order and gaps "
                    "were not checked; write them as 2026-03-14 09:00:00"
                )
        elif column := self._whole or self.counter:
            times = batch.numbers(column.at)
            times = np.where(np.abs(times) < 1e30, times, np.nan)
            if self._packed:
                times = self._clock.unpack(times)
        else:
            return None
        for part in self._parts:
            fraction = np.nan_to_num(batch.numbers(part.at), posinf=0, neginf=0)
            # RF Explorer writes its milliseconds as .294.
            unit = 1 if 0 < part.numbers.max() < 1 else part.heading.seconds or 0
            times = times + fraction.clip(0, 1e9) * (unit / (self.unit or 1))
        return times


def find_times(columns: Columns, given: Column | None) -> TimeColumns:
    """Takes every column of times or row numbers, whether it is then used or not."""
    notes, clocks = columns.request.notes, [each for each in columns.rest if each.is_clock]
    times, counters, rising = _by_kind(columns)
    columns.take(*clocks, *times, *counters, *rising)
    for each in rising:
        notes.add(
            f"column {each.label} only rises or falls, so it was taken for row numbers or times"
        )
    if given and given.is_text and not given.is_clock:
        raise InputError(f"--time-column: column {given.label} holds no times that are known")
    if given and given.is_clock:
        clocks = [given, *(each for each in clocks if abs(each.at - given.at) == 1)]
    elif columns.request.options.time_column:
        return TimeColumns(notes, [], [given] if given else [])
    epochs = [each for each in rising if each.is_epoch]
    rising = [each for each in rising if each.role is not Role.OTHER and not each.is_epoch]
    unheaded = [each for each in rising if each.at and not (each.numbers % 1).any()]
    counters += [each for each in rising if each.usual_step == 1]
    counter = next((each for each in counters if not each.is_constant), None)
    times = [each for each in times if each.name.lower() not in ("date", "day") and each.keys]
    times.sort(key=lambda each: (not each.is_epoch, -(each.heading.seconds or 1)))
    if clocks:
        return TimeColumns(notes, clocks[:2], _fractions(times, 1), None, unheaded)
    if not times:
        unnamed = epochs or [each for each in rising if each.at < 2 and each not in counters]
        return TimeColumns(notes, [], unnamed[:1], counter, unheaded)
    whole, *others = times
    parts = [] if (whole.numbers % 1).any() else _fractions(others, whole.heading.seconds or 1)
    return TimeColumns(notes, [], [whole, *parts], counter, unheaded)


def _by_kind(columns: Columns) -> tuple[list[Column], list[Column], list[Column]]:
    """The columns headed as times, those headed as row numbers, and other monotonic ones."""
    times, counters, rising = [], [], []
    beside_states = sum(not each.is_binary for each in columns.all) <= 1
    # "second" may be a channel, but not beside "minute".
    units = [
        c for c in columns.candidates() if c.role is Role.TIME and c.heading.seconds and c.name[1:]
    ]
    headed = any(each.name for each in columns.all)
    for each in columns.candidates() if len(columns.all) > 1 else ():
        if each.is_clock or each.is_text:
            continue
        runs = each.is_monotonic(beside_states) or each.is_epoch
        # A scanner's channel rises too, and starts again. Files that were joined start from 0.
        tops = each.numbers[:-1][np.diff(each.numbers) < 0]
        scans = (
            len(columns.all) == 2 and len(tops) > 1 and not np.ptp(tops) and each.usual_step == 1
        )
        runs = runs and (not each.cycles or (not each.at and each.numbers[0] <= 1 and not scans))
        unique = each.is_unsigned and each.distinct == len(each.keys) > 1
        part = each in units and each.is_unsigned
        part = part and (len(units) > 1 or (each.heading.seconds or 1) < 1)
        index = headed and not (each.name or each.at or each.is_epoch or (each.numbers % 1).any())
        index |= each.name.lower() == "id" and unique and bool(np.ptp(each.numbers) < each.distinct)
        # pandas heads an index alike whether it holds row numbers or times.
        dated = each.role is Role.COUNTER and each.is_epoch
        certain = each.heading.certain or runs
        if dated or (each.role is Role.TIME and (certain or part)):
            times.append(each)
        elif (index and unique) or (each.role is Role.COUNTER and (certain or unique)):
            counters.append(each)
        elif runs and not (each.heading.family and each.at) and each.role is not Role.LEVEL:
            rising.append(each)
    return times, counters, rising


def _fractions(columns: list[Column], whole: float) -> list[Column]:
    """The columns that give ever smaller parts of a unit of `whole` seconds."""
    parts = []
    for each in columns:
        unit = each.heading.seconds or whole
        wraps = (np.diff(each.numbers) < 0).any() or whole > 1
        if unit < whole and wraps and (each.numbers * unit < whole).all():
            parts.append(each)
            whole = unit
    return parts


def _is_packed(column: Column) -> bool:
    """Whether its digits are 20260314090059, or 090059 and then 090100."""
    numbers = column.numbers
    if not len(numbers) or (numbers % 100 >= 60).any() or (numbers % 1e4 >= 6e3).any():
        return False
    if 1.99e13 < numbers.min() <= numbers.max() < 2.1e13:
        return True
    numbers = np.unique(numbers)
    steps, turns = np.diff(numbers), np.diff(numbers // 100) != 0
    if column.heading.seconds or numbers.max() >= 24e4 or not 0 < turns.sum() < len(turns) / 2:
        return False
    return bool(np.median(steps[turns]) - np.median(steps[~turns]) == 40)


def _unit(column: Column, notes: Notes) -> float | None:
    if not len(known := column.numbers):
        return None
    if column.heading.seconds:
        return column.heading.seconds
    for time in known[[0, -1]]:  # the clock may have been set in between
        if np.isfinite(seconds := from_epoch(time)):
            return float(f"{seconds / time:.0e}")
    if not (known % 1).any() or not (column.heading.certain or column.name.lower() in ("t", "ts")):
        return None
    # A spreadsheet counts days from 1900, and MATLAB from the year 0.
    days = (3e4 < known[0] < 8e4 or 7.2e5 < known[0] < 7.6e5) and np.ptp(known[:2]) < 1e-3
    notes.add(f"the times were taken to be in {'days' if days else 'seconds'}; if not, give --slot")
    return 86400.0 if days else 1.0
