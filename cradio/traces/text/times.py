"""Recognises and reads dates, times of day and Unix times."""

import math
import re
from collections.abc import Sequence
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from cradio.slot.arrays import Floats
from cradio.traces.text.lines import decode

EARLIEST_DATE: Final = 6e8
"""In Unix seconds. A smaller time is taken to count from the start of something."""

_CLOCK = re.compile(r"(?<![\d:+])(\d{1,3}):(\d\d)(?::(\d\d))?([.,]\d+)?(?:\s*([ap])\.?m\b)?", re.I)
# Other ways to write a time of day, with the same groups.
_OTHER_CLOCKS = [
    re.compile(pattern + r"([.,]\d+)?()")
    for pattern in (
        r"\d{8}[T_ -](\d\d)(\d\d)(\d\d)",
        r"\d[-/.]\d{1,4}[T_ ]+(\d\d?)[-._](\d\d)[-._](\d\d)",
        r"(?<!\d)(\d\d?) ?h ?(\d\d) ?m(?:in)? ?(\d\d)",
    )
]
_DATE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?![\d.])|\d\d?[- .]+[a-z]{3,9}[- .,]+\d{2,4}"
    r"|[a-z]{3,9}\.? \d\d?,? \d{4}",
    re.IGNORECASE,
)
_MOST_SHAPES = 256  # in a batch; the rows of any others have no time
_DAY = 86400.0
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_DATES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?<!\d)(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)(?!\d)",
        # 2026年3月14日, as its bytes read in Latin-1
        r"(?<!\d)(?P<year>\d{4})[\x80-\xff]{2,3} ?(?P<month>\d\d?)[\x80-\xff]{2,3} ?(?P<day>\d\d?)",
        r"(?<![\d:.])(?P<a>\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)(?![\d:])",
        rf"(?<![\d:])(?P<day>\d\d?)[-. ]+{_NAME}[-, ]+(?P<year>\d{{4}}|\d\d)(?![\d:])",
        rf"{_NAME} +(?P<day>\d\d?)(?![\d:])(?:.* (?P<year>\d{{4}})(?!\d))?",
        r"(?<!\d)(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?!\d)",
    )
]
_ZONE = re.compile(r" ?(?:UTC|GMT)?([-+])(\d\d):?(\d\d)?(?!\d)")

_Chars = NDArray[np.uint8]


def is_time(cell: bytes) -> bool:
    """Whether it is written as a date or a time of day."""
    text = decode(cell[:64])
    dated = _DATE.match(text) or any(each.search(text) for each in (_CLOCK, *_OTHER_CLOCKS))
    return bool(dated) and len(cell) < 48 and len(re.findall(r"[^\W\d]{2,}", text)) <= 3


def from_epoch(number: float) -> float:
    """Seconds, from a Unix time in seconds, milliseconds, microseconds or nanoseconds; else NaN."""
    for scale in (1, 1e3, 1e6, 1e9):
        if EARLIEST_DATE < number / scale < 5e9:
            return number / scale
    return math.nan


class Clock:
    """Reads the times of many rows at once, as seconds. It works out midnight and the date order.

    Cells that differ only in their digits share a shape, so one of them shows where the fields lie.
    """

    def __init__(self) -> None:
        self._origin: Floats | None = None
        self._order: int | None = None
        self._last = np.nan

    def read(self, columns: Sequence[NDArray[np.bytes_]]) -> Floats:
        count = len(columns[0])
        space = np.full((count, 1), ord(" "), np.uint8)
        parts = [np.ascontiguousarray(each).view(np.uint8).reshape(count, -1) for each in columns]
        chars = np.hstack([part for each in parts for part in (each, space)])
        digits = chars - np.uint8(ord("0"))
        shapes = (chars - digits * (digits < 10)).view(f"S{chars.shape[1]}").ravel()
        days, seconds = np.full((2, count), np.nan), np.full(count, np.nan)
        left, period = np.arange(count), 0.0
        for _ in range(_MOST_SHAPES):
            if not len(left):
                break
            alike = shapes == shapes[0]
            rows = slice(None) if len(left) == count and alike.all() else left[alike]
            text = chars[left[0]].tobytes().replace(b"\0", b" ").decode("latin-1")
            days[:, rows], seconds[rows], own = _read_shape(text, digits[rows])
            period = max(period, own)
            left, shapes = left[~alike], shapes[~alike]
        if period and self._origin is None and 2 * np.isfinite(days).any(axis=0).sum() < count:
            return self._unwrapped(seconds, period)
        return np.asarray(self._days(days) * _DAY + seconds)

    def unpack(self, numbers: Floats) -> Floats:
        """From numbers whose digits are the date, if any, and the time of day."""
        seconds = numbers % 1e6 // 1e4 * 3600 + numbers % 1e4 // 100 * 60 + numbers % 100
        if not (numbers > 1e6).any():
            return self._unwrapped(seconds, _DAY)
        return _day(numbers // 1e10, numbers // 1e8 % 100, numbers // 1e6 % 100) * _DAY + seconds

    def _days(self, days: Floats) -> Floats:
        """Of the two orders of day and month, chooses the one that is valid and moves least."""
        known = np.flatnonzero(np.isfinite(days).any(axis=0))
        if not len(known):
            return np.asarray(days[0])
        if self._origin is None:
            self._origin = days[:, known[0]].copy()
        days = days - self._origin[:, None]
        if self._order is None and not np.array_equal(days[0], days[1], equal_nan=True):
            spans = np.nan_to_num(np.abs(days[:, known]), nan=1e6).sum(axis=1)
            self._order = int(spans.argmin())
        return np.asarray(days[self._order or 0] + np.nanmax(self._origin))

    def _unwrapped(self, seconds: Floats, period: float) -> Floats:
        if len(known := np.flatnonzero(np.isfinite(seconds))):
            last = seconds[known[0]] if np.isnan(self._last) else self._last
            steps = np.diff(seconds[known], prepend=last % period) / period
            turns = np.cumsum((steps < -0.75).astype(int) - (steps > 0.75)) + last // period
            seconds[known] += turns * period
            self._last = seconds[known[-1]]
        return seconds


def _read_shape(text: str, digits: _Chars) -> tuple[Floats | float, Floats | float, float]:
    """Days by either order of day and month, seconds of the day, and when an undated one wraps."""

    def number(found: re.Match[str], group: int | str, skip: int = 0) -> Floats:
        kind = np.int32 if len(found[group] or "") < 10 else np.int64
        value: NDArray[Any] = np.zeros(len(digits), kind)
        for at in range(found.start(group) + skip, found.end(group)):
            value *= 10
            value += digits[:, at]
        return value.astype(np.float64)

    seconds: Floats | float = 0.0
    period = _DAY
    if clock := next(filter(None, (each.search(text) for each in (_CLOCK, *_OTHER_CLOCKS))), None):
        first, second = number(clock, 1), number(clock, 2)
        fraction = number(clock, 4, 1) / 10.0 ** (len(clock[4]) - 1) if clock[4] else 0.0
        if clock[4] and not clock[3]:  # a spreadsheet's "10:28.7" is minutes and seconds
            seconds, period = 60 * first + second + fraction, 3600.0
        else:
            hour = first % 12 + 12 * (clock[5].lower() == "p") if clock[5] else first
            seconds = 3600 * hour + 60 * second + number(clock, 3) + fraction
        if zone := _ZONE.match(text, clock.end()):
            seconds -= int(f"{zone[1]}1") * (3600 * number(zone, 2) + 60 * number(zone, 3))
    date = next(filter(None, (pattern.search(text) for pattern in _DATES)), None)
    if date is None:
        return np.nan, seconds if clock else np.nan, period if clock else 0
    fields = date.groupdict()
    year = number(date, "year") + 2000 * (len(date["year"] or "") < 4)
    if "a" in fields:
        a, b = number(date, "a"), number(date, "b")
        days = np.array([_day(year, b, a), _day(year, a, b)])
        return days[[0, 0]] if date["mark"] == "." else days, seconds, 0
    if "name" in fields:
        month = np.full(len(digits), _MONTHS.index(date["name"].lower()) + 1.0)
    else:
        month = number(date, "month")
    return _day(year, month, number(date, "day")), seconds, 0


def _day(year: Floats, month: Floats, day: Floats) -> Floats:
    """Days from 1970; NaN for no such date. It is worked out only where the date changes."""
    starts = np.flatnonzero(np.diff(year * 1e4 + month * 100 + day, prepend=-1) != 0)
    counts = np.diff(starts, append=len(year))
    year, month, day = year[starts], month[starts], day[starts]
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (np.abs(year) < 1e4)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    first = months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    return np.repeat(np.where(valid, first + day - 1, np.nan), counts)
