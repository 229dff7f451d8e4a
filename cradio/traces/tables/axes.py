"""Finds the columns that say when and where a row was measured: its time and its channel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cradio.errors import InputError
from cradio.slot.arrays import Floats
from cradio.traces.reading import Notes, Request
from cradio.traces.tables.channels import in_known_band, unit_by_plan
from cradio.traces.tables.columns import ENOUGH_ROWS, Column, Columns
from cradio.traces.tables.grid import Batch
from cradio.traces.tables.headings import Role, number_in
from cradio.traces.text.times import Clock, from_epoch, is_time


@dataclass
class TimeColumns:
    notes: Notes
    clocks: Sequence[Column] = ()
    """A date and a time of day, or one column with both."""
    numbers: Sequence[Column] = ()
    """Columns that add up to the time, as seconds and microseconds do."""
    counter: Column | None = None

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
            f"column {each.label} only rises or falls, so it was taken for row numbers or times; "
            f"if it names each row's channel, give --channel-column {each.flag_value}"
        )
    if given and given.is_text and not given.is_clock:
        raise InputError(f"--time-column: column {given.label} holds no times that are known")
    if given and given.is_clock:
        clocks = [given, *(each for each in clocks if abs(each.at - given.at) == 1)]
    elif columns.request.options.time_column:
        return TimeColumns(notes, [], [given] if given else [])
    epochs = [each for each in rising if each.is_epoch]
    rising = [each for each in rising if each.role is not Role.OTHER and not each.is_epoch]
    counters += [each for each in rising if each.usual_step == 1]
    counter = next((each for each in counters if not each.is_constant), None)
    times = [each for each in times if each.name.lower() not in ("date", "day") and each.keys]
    # A sequence number may start from the Unix time, as a sensor's does.
    times = [c for c in times if not (c.role is Role.COUNTER and c.usual_step == 1)] or times
    times.sort(key=lambda each: (not each.is_epoch, -(each.heading.seconds or 1)))
    if clocks:
        return TimeColumns(notes, clocks[:2], _fractions(times, 1))
    if not times:
        unnamed = epochs or [each for each in rising if each.at < 2 and each not in counters]
        return TimeColumns(notes, [], unnamed[:1], counter)
    whole, *others = times
    parts = [] if (whole.numbers % 1).any() else _fractions(others, whole.heading.seconds or 1)
    return TimeColumns(notes, [], [whole, *parts], counter)


def _by_kind(columns: Columns) -> tuple[list[Column], list[Column], list[Column]]:
    """The columns headed as times, those headed as row numbers, and other monotonic ones."""
    times, counters, rising = [], [], []
    beside_states = sum(not each.is_binary for each in columns.all) <= 1
    # "second" may be a channel, but not beside "minute".
    named = [each for each in columns.candidates() if each.role is Role.TIME and each.name[1:]]
    units = [each for each in named if each.heading.seconds]
    headed = any(each.name for each in columns.all)
    for each in columns.candidates() if len(columns.all) > 1 else ():
        if each.is_clock or each.is_text:
            continue
        runs = each.is_monotonic(beside_states) or each.is_epoch
        # A scanner's channel rises too, and starts again. Files that were joined start from 0.
        tops = each.numbers[:-1][np.diff(each.numbers) < 0]
        scans = len(columns.all) == 2 and each.usual_step == 1 == len(set(tops)) < len(tops)
        runs = runs and (not each.cycles or (not each.at and each.numbers[0] <= 1 and not scans))
        unique = each.is_unsigned and each.distinct == len(each.keys) > 1
        part = each in units and each.is_unsigned
        part = part and (len(units) > 1 or (each.heading.seconds or 1) < 1)
        index = headed and not (each.name or each.at or each.is_epoch or (each.numbers % 1).any())
        index |= each.name.lower() == "id" and unique and bool(np.ptp(each.numbers) < each.distinct)
        # pandas heads an index alike whether it holds row numbers or times.
        dated = each.role is Role.COUNTER and (each.is_epoch or (runs and (each.numbers % 1).any()))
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


def is_corner(corner: Column, others: Sequence[Column], request: Request) -> bool:
    """Whether a first heading such as "Frequency" describes the other headings, not its column."""
    options = request.options
    if corner.role is not Role.CHANNEL or options.channel_column or options.transpose:
        return False
    found = [number_in(each.name) for each in others]
    if len(found) < 2 or not all(found) or not (corner.is_text or corner.is_monotonic(False)):
        return False

    def are_frequencies(numbers: Floats) -> bool:
        known = any(in_known_band(numbers * unit) for unit in (1, 1e3, 1e6))
        return known or 1e6 <= numbers.min() < 6e8 or bool(unit_by_plan(numbers, request))

    down = corner.numbers
    may_be = len(down) and down.min() > 1 and (corner.usual_step >= 1e3 or are_frequencies(down))
    return not may_be and are_frequencies(np.array([each[0] for each in found if each]))


def channel_by_heading(columns: Columns) -> Column | None:
    has_level = any(each.is_dbm or each.role is Role.LEVEL for each in columns.rest)

    def fits(each: Column) -> bool:
        if each.is_clock or each.is_empty:
            return False
        if each.role is not Role.CHANNEL:  # such as freq1
            offsets = each.heading.hertz and not (each.heading.family or each.is_binary)
            maybe = each.heading.of_frequency and (each.median > 1 or offsets) and has_level
            return bool(maybe) and (each.cycles or each.distinct * 8 < len(each.keys))
        if each.is_binary and not (each.numbers > 1).any():
            return has_level and each.heading.certain
        if each.heading.certain and (each.is_text or each.is_unsigned):
            return True
        return each.is_even or each.cycles

    if not (found := list(filter(fits, columns.candidates()))):
        return None
    best = max(found, key=lambda each: (each.distinct, each.heading.of_frequency))
    columns.take(best)
    columns.drop("another column gives the channel", found.__contains__, even_all=True)
    return best


def channel_by_axis(columns: Columns) -> Column | None:
    """Finds a column of evenly spaced frequencies that no heading declares."""
    for each in columns.candidates()[:3]:
        # A corner such as "Frequency/Time" may mean either.
        headed = each.role in (Role.TIME, Role.COUNTER) and not each.heading.of_frequency
        if headed or each.is_binary or not each.median > 0:
            continue
        few_rows = not each.at and 1 < each.distinct == len(each.values) < len(columns.all) / 4
        listed = few_rows and not each.is_even and in_known_band(each.numbers * 1e6)
        if not (each.is_even or listed or each.distinct == len(each.values) == 2):
            continue
        scanned = any(c.cycles and c.is_unsigned for c in columns.rest[:3])
        if scanned and each.distinct == len(each.keys):
            continue  # it is a clock, beside a scanner's channels
        low, high, step = each.readings[0], each.readings[-1], each.usual_step
        if each.is_epoch and 1.2e9 < low < 2.1e9 and (step < 1e3 or step % 900 == 0):
            continue
        full_span = low >= 9e3 and high >= 1e7 and len(columns.all) == 2  # as an analyser sweeps
        # A clock's microseconds rise evenly too, but from lower down, and not so exactly.
        exact = np.mean(np.abs(np.abs(np.diff(each.numbers)) - step) <= 2 + high * 2e-6) > 0.8
        lowest = 1e6 if len(columns.all) > len(each.values) else 2.4e7
        in_hertz = (low >= lowest or full_span) and high < 3e11 and step >= 100 and exact
        unit = unit_by_plan(each.numbers, columns.request) if low > 4 * step else None
        in_band = in_known_band(each.numbers * 1e6) and (step != 1 or low >= 2400)
        before = columns.all[: each.at]
        timed = any(c.is_clock or c.is_epoch or c.is_monotonic(False) for c in before)
        if in_hertz or unit or listed or (in_band and (each.cycles or timed)):
            columns.request.notes.add(
                f"column {each.label} was taken for frequencies; if it holds times, give "
                f"--time-column {each.flag_value}"
            )
            columns.take(each)
            return each
        if in_band:
            raise InputError(
                f"its column {each.label}, which starts at {each.numbers[0]:g}, may hold "
                f"frequencies in MHz (give --channel-column {each.flag_value}) or times "
                f"(give --time-column {each.flag_value})"
            )
    return None


def channel_by_values(columns: Columns, times: Sequence[Column]) -> Column | None:
    """Among the columns that were left out, finds one whose few values keep repeating."""
    first, values = columns.all[0], columns.rest
    labelled = first.is_text and not first.is_clock and first.distinct == len(first.values) > 1
    if labelled and len(values) > 1 and all(is_time(each.name.encode()) for each in values[:3]):
        columns.take(first)
        return first
    if labelled and not first.name and len(columns.all) > first.distinct and len(values) > 1:
        raise InputError(
            "its column 1 seems to name channels. If each row is one channel, add --transpose; "
            "if it is a slot, give --channel-column none"
        )
    # Beside levels that are all positive, a channel's number has not been left out.
    others = columns.candidates([*columns.left_out, *(values if len(values) == 2 else ())])
    others = [each for each in others if not each.is_dbm]
    others = [c for c in others if c in columns.left_out or not (c.is_binary or c.heading.family)]
    for each in sorted(others, key=lambda each: (each.role is Role.OTHER, not each.cycles)):
        rest = [other for other in values if other is not each]
        shares_times, is_out = distinguishes_rows(each, times), each in columns.left_out
        open_heading = each.role in (Role.UNKNOWN, Role.CHANNEL) and not each.heading.family
        labels = open_heading and (each.is_text or each.is_unsigned) and each.has_few_labels
        likely = not each.is_binary and (each.cycles or labels)
        if not rest or not (likely or (shares_times and each.has_few_labels)):
            continue
        named = [other for other in rest if other.role is Role.LEVEL]
        if 1 in (len(rest), len(named)) and (shares_times or (each.cycles and is_out)):
            columns.take(each)
            return each
        may_be = not each.is_text and each.role is not Role.OTHER and len(rest) <= 2
        if shares_times or (may_be and (each.cycles or (len(rest) == 1 and (is_out or named)))):
            raise ambiguous(each, rest[0])
    return None


def ambiguous(channel: Column, level: Column) -> InputError:
    return InputError(
        f"its column {channel.label} may name each row's channel. If a row is one reading, give "
        f"--channel-column {channel.flag_value} --level-column {level.flag_value}; if it is a "
        "slot, give --channel-column none"
    )


def distinguishes_rows(column: Column, times: Sequence[Column]) -> bool:
    """Whether `times` repeat, but never with the same value of this column."""
    rows = len(column.keys)
    if not times or any(len(each.keys) != rows for each in times):
        return False
    stamps = list(zip(*(each.keys for each in times), strict=True))
    return len(set(stamps)) <= 0.75 * rows == 0.75 * len(set(zip(stamps, column.keys, strict=True)))
