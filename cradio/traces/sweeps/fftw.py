"""The output of rtl_power_fftw.

As text, a hop is some `#` lines (one is `# Acquisition start: ... UTC`), a `frequency value` line
a bin, and a blank line. Its header says dB even where the values are linear.

As a matrix (`-m`), X.bin holds a row of little-endian f32 a sweep, and X.met has lines like
`88000000 # startFreq (Hz)`.
"""

import math
import re
from collections.abc import Iterator

import numpy as np

from cradio.errors import InputError
from cradio.slot.arrays import Floats
from cradio.traces.reading import Index, Notes, Reading, Request
from cradio.traces.stream import Stream
from cradio.traces.sweeps.hops import MAX_BINS, MAX_HZ, Hops, read_sweeps
from cradio.traces.text.cells import Cells, find_separator
from cradio.traces.text.lines import Text, shown
from cradio.traces.text.times import Clock
from cradio.traces.text.values import NAN, NUMBER, parse_cell

FORMAT = "rtl_power_fftw"
MATRIX_METADATA = b"# frequency bins (columns)"
_HEADER = re.compile(rb"(?i)#\s*(rtl.power.fftw output|soapy_power output|Acquisition start:)")
_START = re.compile(rb"(?i)Acquisition start:(.*)")


def is_text(text: Text) -> bool:
    return any(_HEADER.match(line.lstrip(b' "')) for line in text.sample)


def read_text(text: Text, request: Request) -> Reading:
    return read_sweeps(FORMAT, _hops(_bins(text, request.notes)), request)


def _bins(text: Text, notes: Notes) -> Iterator[Floats]:
    """Rows of frequency, value and, for the first bin after a header, its time (else -inf)."""
    separator = find_separator(text.sample)
    time, clock = -math.inf, Clock()
    for chunk in text:
        cells = Cells(chunk.data, separator)
        filled = cells.filled_counts()
        rows = np.flatnonzero(filled == 2)
        kinds, pairs = cells.parse(np.arange(2)[:, None] + cells.first[rows])
        valid = (kinds[0] == NUMBER) & ((kinds[1] == NUMBER) | (kinds[1] == NAN))
        valid &= np.abs(pairs[0]) < MAX_HZ
        rows, pairs = rows[valid], pairs[:, valid]
        times = np.full(len(rows) + 1, -math.inf)
        times[0], stamps = time, {}
        for row in np.setdiff1d(np.flatnonzero(filled), rows, assume_unique=True).tolist():
            line = cells.line(row)
            if start := _START.search(line):
                stamps[int(np.searchsorted(rows, row))] = start[1].strip()[:64]
            elif filled[row] <= 3 and parse_cell(cells.cell(cells.first[row]))[0] == NUMBER:
                raise InputError(
                    f"line {chunk.line + row}, {shown(line)}, is not a frequency and a value; "
                    "correct or delete that line"
                )
            elif not line.lstrip(b' "').startswith(b"#"):
                place = f"line {chunk.line + row}, {shown(line)}"
                notes.count("lines that are not bins of a sweep, skipped", 1, place)
        if stamps:
            times[list(stamps)] = clock.read([np.array(list(stamps.values()), "S64")])
        time = times[-1]
        yield np.vstack([pairs, times[:-1]])


def _hops(batches: Iterator[Floats]) -> Iterator[Hops]:
    """A hop ends at a header, or where the frequency falls or jumps."""
    waiting = np.zeros((3, 0))
    step = 0.0
    for bins in batches:
        waiting = np.concatenate([waiting, bins], axis=1)
        rises = np.diff(waiting[0])
        if not (rises > 0).any():
            if waiting.shape[1] > 1 << 16:
                break
            continue
        step = float(np.median(rises[rises > 0]))
        breaks = (rises < 0) | (rises > 2.5 * step) | (waiting[2, 1:] != -math.inf)
        starts = np.flatnonzero(np.concatenate([[True], breaks]))
        if len(starts) > 1:
            yield _as_hops(waiting[:, : starts[-1]], starts[:-1], step)
            waiting = waiting[:, starts[-1] :]
        if waiting.shape[1] > MAX_BINS // 8:
            raise InputError(f"a hop has over {MAX_BINS // 8:,} bins; record with fewer (-b)")
    if step and waiting.shape[1]:
        yield _as_hops(waiting, np.zeros(1, np.intp), step)


def _as_hops(bins: Floats, starts: Index, usual_step: float) -> Hops:
    frequencies, values, times = bins
    counts = np.diff(starts, append=len(values))
    low = frequencies[starts]
    rise = frequencies[starts + counts - 1] - low
    step = np.where(rise > 0, rise / (counts - 1).clip(1), usual_step)
    levels = values.astype(np.float32)
    return Hops(low, low + counts * step, low, step, counts, levels, times[starts].take)


def read_matrix(metadata: bytes, stream: Stream, request: Request) -> Reading:
    def field(label: bytes) -> float:
        found = re.search(rb"(?m)^\s*(\S{1,40}) *# *" + label, metadata)
        return parse_cell(found[1])[1] if found else math.nan

    bins, start, end, step = map(field, (b"frequency bins", b"startFreq", b"endFreq", b"stepFreq"))
    counted = 2 <= bins <= MAX_BINS and bins % 1 == 0
    if not (counted and -MAX_HZ < start < end < MAX_HZ and step > 0):
        raise InputError("its .met file lacks a valid bin count, startFreq, endFreq or stepFreq")
    exact_step = (end - start) / (bins - 1)
    if abs(exact_step - step) > 1.01:  # stepFreq is cut to whole hertz
        raise InputError(
            f"its {bins:.0f} bins of {step:g} Hz do not span startFreq to endFreq: the hops "
            "overlap, and the matrix does not say where each lies; record without -m, as text"
        )
    size, seconds = 4 * int(bins), field(b"avgScanDur")

    def sweeps() -> Iterator[Hops]:
        while len(data := stream.records(size)) >= size:
            count = len(data) // size
            times: Floats = seconds * np.arange(-count, 0.0) + seconds * (stream.offset // size)
            low, steps = np.full(count, start), np.full(count, exact_step)
            values = np.frombuffer(data, "<f4")
            counts = np.full(count, int(bins))
            yield Hops(low, low + bins * steps, low, steps, counts, values, times.take)
        if data:
            request.notes.add(f"the last sweep is cut after {len(data)} bytes and was left out")

    return read_sweeps(FORMAT, sweeps(), request)
