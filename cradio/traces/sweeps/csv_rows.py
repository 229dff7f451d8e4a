"""The CSV of rtl_power and its forks, rx_power, hackrf_sweep and soapy_power.

    date, time, hz_low, hz_high, hz_step, samples, value, value, ...

A row is one hop. With n = (high - low) / step, the writers place their values differently:

    osmocom rtl_power, rx_power   m values about the middle, then the last again; m is n to n + 2
    keenerd's rtl_power           n values, centred at low + i step
    soapy_power                   the same, with frequencies written as floats
    hackrf_sweep                  n values, centred at low + (i + 0.5) step
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cradio.errors import InputError
from cradio.slot.arrays import Floats
from cradio.traces.options import SWEEP_WRITERS
from cradio.traces.reading import Index, Reading, Request
from cradio.traces.sweeps.hops import MAX_HZ, Hops, read_sweeps
from cradio.traces.text.cells import CellCache, Cells, find_separator, ranges
from cradio.traces.text.lines import Chunk, Text, shown
from cradio.traces.text.times import Clock, from_epoch, is_time
from cradio.traces.text.values import FLAG, NAN, NUMBER, STATE, TEXT, parse_cell

# With 2>&1, a status line lands wherever the buffer of rows was last flushed, often in mid-row.
_STATUS = re.compile(
    rb"total sweeps completed|Caught signal|Signal caught|Exiting\.\.\.|User cancel|PLL not locked"
    rb"|Total sweeps|hackrf_\w+\(|dropped samples|INFO:|WARNING:|DEBUG:"
)
# A large number after the first cell, as hz_high is. A line without one is not a hop.
_LARGE = re.compile(rb"[,;|\s].*?(\d{5}|\d[eE]|\d[., ']\d{3}[., '\"]|[\x80-\xff])")
_WRAPPED = "it has negative frequencies, as rx_power writes where they wrap at 32 bits"
_WRAPPED_HZ = -1e7
_FIX = "correct or delete that line"


class Layout(NamedTuple):
    writer: str
    separator: bytes
    low_column: int
    """It is 2 as written, but a spreadsheet may have joined date and time, or added an index."""


def find_layout(text: Text) -> Layout | None:
    """None if no line of the sample is a row of a sweep."""
    separator = find_separator(text.sample)
    for line in text.sample:
        if not _LARGE.search(line, 0, 400):
            continue
        start = Cells(line[:400] + b"\n", separator).row(0)
        for column in (2, 1, 3):
            fields = [parse_cell(cell) for cell in start[column : column + 4]]
            if len(start) < column + 5 or any(kind != NUMBER for kind, _ in fields):
                continue
            low, high, step, samples = (value for _, value in fields)
            low, high = _unwrapped(np.array([low, high]))
            if not (0 <= low < high < MAX_HZ and high > 1e4 and 0 < step <= 1.5 * (high - low)):
                continue
            count = Cells(line + b"\n", separator).filled_counts()[0] - column - 4
            fits = -1 <= count - (high - low) / step <= 4 + count / 100
            dated = column == 2 and is_time(start[0]) and is_time(start[1])
            if not (fits or (dated and low > 1e6 and high < 2 * low)):
                continue
            writer = "rtl_power"
            if high - low == 5e6 and samples == 4 * count:
                writer = "hackrf_sweep"
            elif re.fullmatch(rb"\d+[.,]\d+", start[column + 1]):
                writer = "soapy_power"
            return Layout(writer, separator, column)
    return None


def _unwrapped(hertz: Floats) -> Floats:
    """rx_power prints frequencies as signed 32-bit numbers, which wrap at 2.147 GHz."""
    return np.where((hertz < _WRAPPED_HZ) & (hertz >= -(2**31)), hertz + 2**32, hertz)


def read(text: Text, layout: Layout | None, request: Request) -> Reading:
    if layout is None:
        raise InputError("no line is like 'date, time, hz_low, hz_high, hz_step, samples, dB, ...'")
    if request.options.format in SWEEP_WRITERS:
        layout = layout._replace(writer=request.options.format)
    parser = _Parser(layout, request)
    batches = (hops for chunk in text for hops in parser.hops(chunk))
    may_be_linear = layout.writer != "hackrf_sweep"
    return read_sweeps(layout.writer, batches, request, may_be_linear=may_be_linear)


class _Parser:
    def __init__(self, layout: Layout, request: Request) -> None:
        self._layout, self._notes = layout, request.notes
        self._planned = bool(request.options.channels or request.plan)
        self._caches: list[CellCache] = []
        self._clock = Clock()
        self._torn_line = -9
        self._last_shape = np.zeros((3, 1))

    def hops(self, chunk: Chunk) -> Iterator[Hops]:
        cells = Cells(chunk.data, self._layout.separator, self._caches)
        column = self._layout.low_column
        filled = cells.filled_counts()
        rows = np.flatnonzero(filled > column + 4)
        kinds, fields = cells.parse(np.arange(column, column + 3)[:, None] + cells.first[rows])
        if (fields[:2] < _WRAPPED_HZ).any():
            fields[:2] = _unwrapped(fields[:2])
            if not self._planned:
                plan = f"{fields[0].min():.0f}:{fields[1].max():.0f}:{np.ptp(fields[:2, 0]):.0f}"
                raise InputError(
                    f"{_WRAPPED}, so its band is known only to a multiple of 2^32 Hz; confirm it "
                    f"with a plan, as in --channels {plan}"
                )
            self._notes.add(f"{_WRAPPED}; 2^32 Hz was added to them")
        valid = (kinds == NUMBER).all(axis=0) & (fields[0] >= 0) & (fields[0] < fields[1])
        valid &= (fields[1] < MAX_HZ) & (fields[2] > 1e-3) & (fields[2] < MAX_HZ)
        # A hop that is written twice would start a sweep. With one hop, the timeline finds those.
        again = np.flatnonzero(np.diff(fields[0]) == 0)
        for at in again.tolist() if len(again) < len(rows) - 1 else ():
            if valid[at] and cells.line(rows[at]) == cells.line(rows[at + 1]):
                valid[at] = filled[rows[at]] = False
                self._notes.count("lines that repeat the one before, left out")
        rows, fields = rows[valid], fields[:, valid]
        counts = filled[rows] - column - 4
        if len(rows) and counts.min() == counts.max():
            kinds, values = cells.parse_columns(rows, column + 4 + np.arange(counts[0]))
            kinds, values = kinds.ravel(), values.ravel()
        else:
            kinds, values = cells.parse(ranges(cells.first[rows] + column + 4, counts))

        if kinds.any():
            wordy = (kinds == TEXT) | (kinds == STATE) | (kinds == FLAG)
            valid = ~np.logical_or.reduceat(wordy, np.cumsum(counts) - counts)
            kept = np.repeat(valid, counts)
            rows, fields, counts = rows[valid], fields[:, valid], counts[valid]
            kinds, values = kinds[kept], values[kept]
        if len(rows) < len(filled):
            for row in np.setdiff1d(np.flatnonzero(filled), rows, assume_unique=True).tolist():
                self._skip(cells, row, chunk.line + row)
        if not len(rows):
            return
        self._check_counts(fields, counts, chunk.line + rows)
        if self._layout.writer == "rtl_power" and kinds.any():
            overflowed = kinds == NAN
            values[overflowed] = np.inf
            self._notes.count(
                "values that are NaN because rtl_power's sum overflowed on a very strong signal, "
                "and so count as busy at any threshold (lower the gain or the interval)",
                int(overflowed.sum()),
            )

        def times(hops: Index) -> Floats:
            stamps = [cells.first[rows[hops]] + at for at in range(max(0, column - 2), column)]
            if np.isfinite(from_epoch(first := parse_cell(cells.cell(stamps[0][0]))[1])):
                return cells.parse(stamps[0])[1] * (from_epoch(first) / first)  # as with -E
            return self._clock.read([cells.texts(each) for each in stamps])

        low, high, step = fields
        first_center, step, counts, values = self._place(low, high, step, counts, values)
        levels = values.astype(np.float32)
        yield Hops(low, high, first_center, step, counts, levels, times)

    def _skip(self, cells: Cells, row: int, number: int) -> None:
        """Pass over a line that is not a row, unless it is a damaged one."""
        line = cells.line(row)
        if line.lstrip().startswith(b"#"):
            return
        column = self._layout.low_column
        parts = cells.row(row)
        kinds = [parse_cell(part)[0] for part in parts]
        numbers = kinds.count(NUMBER) + kinds.count(NAN)
        status = _STATUS.search(line)
        torn = status and (numbers or re.match(rb"\d{4}-", line))
        what = "lines that are not rows of a sweep, skipped"
        if torn or (number == self._torn_line + 1 and (status or numbers)):
            self._torn_line = number if status else -9
            what = "lines of rows torn by a status message, skipped (leave out 2>&1)"
        elif number > 1 and (numbers >= 4 or (numbers and is_time(parts[0]))):
            words = [part for part in parts[column:] if parse_cell(part)[0] in (TEXT, STATE, FLAG)]
            cause = f"{shown(words[0])} is not a number" if words else "it is not a whole hop"
            raise InputError(f"line {number} is a damaged row: {cause}; {_FIX}")
        self._notes.count(what, 1, f"line {number}, {shown(line)}")

    def _check_counts(self, fields: Floats, counts: Index, lines: Index) -> None:
        low, high, step = fields
        bins = (high - low) / step
        slack = 0.5 + bins * 0.005 / step  # the step is rounded to two decimals
        wrong = (counts < bins - slack) | (counts > bins + 3 + slack)
        shapes = np.concatenate([self._last_shape, [high - low, step, counts]], axis=1)
        self._last_shape = shapes[:, -1:]
        same = shapes[:, 1:] == shapes[:, :-1]
        for row in np.flatnonzero(wrong | (same[0] & same[1] & ~same[2]))[:1]:
            expected = (
                f"its frequencies call for {bins[row]:.0f}"
                if wrong[row]
                else f"the matching row before it has {shapes[2, row]:.0f}"
            )
            raise InputError(
                f"line {lines[row]} has {counts[row]} values, but {expected}; {_FIX}, "
                "or go back to the original if a spreadsheet has rounded the frequencies"
            )

    def _place(
        self, low: Floats, high: Floats, step: Floats, counts: Index, values: Floats
    ) -> tuple[Floats, Floats, Index, Floats]:
        """Each hop's first centre, its step, and its values without any repeat of the last."""
        if self._layout.writer == "hackrf_sweep":
            step = (high - low) / counts
            return low + step / 2, step, counts, values
        bins = (high - low) / step
        slack = bins * 0.005 / step
        last = np.cumsum(counts) - 1
        final, before = values[last], values[last - 1]
        alike = (final == before) | (np.abs(final - before) < 0.011) | np.isnan(final + before)
        repeats = alike & (counts > bins + 0.5 - slack) & (counts > 1)
        if repeats.any():
            values, counts = np.delete(values, last[repeats]), counts - repeats
        centred = (low + high) / 2 - step * np.where(counts == 1, 0, counts / 2)
        return np.where(repeats | (counts == 1), centred, low), step, counts, values
