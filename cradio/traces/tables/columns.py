"""What a table's columns are: channels, times or row numbers, and whether they hold states."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.slot.channels import UNKNOWN, Channel
from cradio.traces.reading import Reading, Request, listed
from cradio.traces.tables.selection import select
from cradio.traces.text.times import Timing, from_epoch
from cradio.traces.text.values import EMPTY, FLAG, NUMBER, STATE, TEXT

MAX_COLUMNS: Final = 1 << 16

_COUNTER = re.compile(r"(time|slot|row|sample|frame|sweep)? ?(index|idx|slot|row|seq|number)")
_TIME = re.compile(
    r"(unix |epoch |elapsed )?(time|time ?stamp|date|date ?time|epoch|seconds|t|ts)"
    r"( (?P<unit>s|sec|secs|seconds|ms|us|\N{MICRO SIGN}s|ns|min|h|utc))?"
)
_UNITS = {"ms": 1e-3, "us": 1e-6, "\N{MICRO SIGN}s": 1e-6, "ns": 1e-9, "min": 60, "h": 3600}
_PLACE = re.compile(r"(cent(er|re) )?(freq|frequency|channel|chan|[kmg]?hz)( [kmg]?hz| name| id)?")
_SURELY_RISING = 8  # rows: noise rises so often in one column of 40,000
_MOSTLY = 0.9

Floats = NDArray[np.float64]


class Sample(NamedTuple):
    """The first rows of a table."""

    kinds: NDArray[np.uint8]
    values: Floats
    clocks: NDArray[np.bool_]
    """Which columns hold dates or times of day."""


def heads_columns(sample: Sample, first_cells: Sequence[bytes]) -> bool:
    """Whether a first row of numbers, such as 0,1,2 or 2412,2417, names the columns."""
    corner = int(
        sample.kinds[0, 0] != NUMBER or bool(sample.clocks[0]) or _rises(sample.values[1:, 0], 3)
    )
    names, body = sample.values[0, corner:], sample.values[1:, corner:]
    body = body[np.isfinite(body)]
    if not (len(body) and len(names) and (sample.kinds[0, corner:] == NUMBER).all()):
        return False
    if len(set(names.tolist())) < len(names):
        return False
    if not first_cells[0] and _rises(sample.values[1:, 0], 2):
        return True
    if np.isin(body, (0, 1)).all():
        wordy = (sample.kinds[1:, corner:] != NUMBER).all()
        return bool(wordy or (names.max() > 1 and len(names) > 1 and _rises(names, 2)))
    apart = names.min() > body.max() + (body.max() - body.min()) / 2
    return len(names) > 1 and _rises(names, 2) and bool(apart or names.min() >= 0 > body.max())


def _rises(values: Floats, fewest: int) -> bool:
    return len(values) >= fewest and bool((values[1:] > values[:-1]).all())


def _plain(heading: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", heading.lower()))


class Columns:
    def __init__(
        self,
        headings: Sequence[str] | None,
        sample: Sample,
        request: Request,
        places: Sequence[Channel] = (),
    ) -> None:
        """`places` is what the file itself says of its channels, in order."""
        self._request, self._notes = request, request.notes
        self.timing = Timing()
        self.clocks: list[int] = np.flatnonzero(sample.clocks).tolist()[:2]
        self.seconds: int | None = None
        """The column that gives the time as a number."""
        self.counter: int | None = None
        self._unit: float | None = None
        self._last_count = np.nan
        self._holes, self._recorded = False, bool(places)
        self._sample = sample = _widened(sample, len(headings or ()))
        self._headings = headings or [""] * len(sample.clocks)
        found = [column for column in range(len(sample.clocks)) if self._is_channel(column)]
        if not found:
            raise InputError("the table has no column of states or levels; check its separator")
        names = [
            " ".join(self._headings[column].split()) or f"ch{order}"
            for order, column in enumerate(found)
        ]
        self._selection = select(names, places, request)
        self.wanted = np.array(found)[self._selection.columns]
        """The columns that `convert` takes."""
        self._names = [names[each] for each in self._selection.columns]
        self.holds_states = self._find_states()

    def _is_channel(self, column: int) -> bool:
        kinds, values = self._sample.kinds[:, column], self._sample.values[:, column]
        heading = self._headings[column]
        plain, label = _plain(heading), repr(heading) if heading else str(column + 1)
        numbers = values[kinds == NUMBER]
        varied = not np.isin(numbers, (0, 1)).all()
        wordy = (kinds == TEXT).sum() > _MOSTLY * (kinds != EMPTY).sum()
        if self._sample.clocks[column]:
            return False
        if self._recorded and column:
            return True
        if self._request.options.transpose and not column and _PLACE.fullmatch(plain):
            return False  # the corner's heading was meant for the names below it
        if self._names_channels(column, wordy, numbers) or (
            _PLACE.fullmatch(plain) and len(self._headings) > 1 and (wordy or varied)
        ):
            raise InputError(
                f"its column {label} seems to name channels. If each row is one channel, add "
                "--transpose; if a row is one reading, pivot it to a column for each channel"
            )
        if wordy:
            self._notes.count("columns of text, ignored", 1, f"column {label}")
            return False
        time = _TIME.fullmatch(plain)
        if time and (len(plain) > 2 or self._counts(numbers, column)):
            if self.seconds is None and not self.clocks and plain != "date":
                self.seconds = column
                self._unit = _UNITS.get(time["unit"], 1) if time["unit"] else None
                self._unit = 1 if "seconds" in plain else self._unit
            return False
        if not _COUNTER.fullmatch(plain):
            if not self._counts(numbers, column):
                return True
            self._notes.add(f"column {label} only rises, so it was taken for row numbers or times")
            if np.isfinite(from_epoch(numbers[0])) and self.seconds is None and not self.clocks:
                self.seconds = column
        if self.counter is None and len(numbers) > 1 and np.median(np.diff(numbers)) == 1:
            self.counter = column
        return False

    def _names_channels(self, column: int, wordy: bool, numbers: Floats) -> bool:
        """Whether it is an unheaded first column of labels or frequencies, in a wide table."""
        rows, width = self._sample.kinds.shape
        options = self._request.options
        if column or self._headings[0] or width <= rows or options.transpose or options.format:
            return False
        if wordy or len(numbers) < 2:
            return wordy
        with np.errstate(all="ignore"):
            return bool(numbers.min() >= 1e6 and np.diff(numbers).min() >= 1e3)

    def _counts(self, numbers: Floats, column: int) -> bool:
        """Whether a column is more like row numbers or times than like a channel."""
        width = len(self._headings)
        if width == 1 or len(numbers) < 2 or 2 <= column < width - 1:
            return False
        if not np.isfinite(numbers).all():
            return False
        steps = np.diff(numbers)
        if np.isfinite(from_epoch(numbers[0])) and (steps >= 0).all():
            return True
        if np.isin(numbers, (0, 1)).all():
            unnamed = not self._headings[column] and any(self._headings)
            return unnamed and numbers.tolist() == [0, 1]
        if len(numbers) >= 4 * _SURELY_RISING:  # it may start again where files were joined
            return bool((steps > 0).mean() >= _MOSTLY and numbers[0] >= 0)
        others = np.delete(self._sample.values, column, axis=1)
        beside_states = np.isin(others[np.isfinite(others)], (0, 1)).all()
        even = len(numbers) > 2 and np.allclose(steps, steps[0])
        sure = even or beside_states or len(numbers) >= _SURELY_RISING
        return bool(sure and numbers[0] >= 0 and (steps > 0).all())

    def _find_states(self) -> bool:
        options = self._request.options
        kinds, values = (each[:, self.wanted] for each in self._sample[:2])
        numbers = values[kinds == NUMBER]
        words = np.count_nonzero((kinds == STATE) | (kinds == FLAG))
        binary = np.isin(numbers, (0, 1))
        if not binary.all() and options.threshold_db is not None and not words:
            return False
        if np.isin(numbers, (-1, 0, 1)).all() and not binary.all():
            if not (numbers == 0).any():
                raise InputError(
                    "its cells are -1 and 1, where -1 may mean busy or unknown; write 0 for busy "
                    "and leave unknown cells empty, or give --threshold if they are levels"
                )
            self._holes = True
            self._notes.add("-1 was taken to mean unknown")
            return True
        # A few strays among states are damage, which `convert` names.
        states = binary.sum() + words >= _MOSTLY * (len(numbers) + words) or words > len(numbers)
        if states and self._selection.combine:
            raise InputError("states cannot be summed into wider channels; name columns instead")
        return bool(states)

    def add_times(self, numbers: Floats) -> None:
        """From the column `seconds`."""
        if self._unit is None and len(known := numbers[np.isfinite(numbers)]):
            self._unit = from_epoch(known[0]) / (known[0] or 1)
            if np.isnan(self._unit) and (known % 1).any():
                # A spreadsheet counts days from 1900.
                days = 3e4 < known[0] < 8e4 and np.ptp(known[:2]) < 1e-3
                self._unit, unit = (86400, "days") if days else (1, "seconds")
                self._notes.add(f"the times were taken to be in {unit}; if not, give --slot")
        self.timing.add((numbers * (self._unit or np.nan)).tolist())

    def count_rows(self, numbers: Floats) -> None:
        """From the column `counter`."""
        with np.errstate(invalid="ignore"):
            steps = np.diff(numbers, prepend=self._last_count)
        if len(jumps := np.flatnonzero(np.isfinite(steps) & (steps != 1))):
            what = "jumps in the row numbers; the rows were still played one after another"
            self._notes.count(what, len(jumps), f"to {numbers[jumps[0]]:.15g}")
        self._last_count = numbers[-1] if len(numbers) else self._last_count

    def convert(
        self, kinds: NDArray[np.uint8], values: Floats, place: Callable[[int], str]
    ) -> NDArray[Any]:
        """Rows of the `wanted` columns, as states or levels. `place` names a row for a message."""
        if not self.holds_states:
            if kinds.any():
                self._refuse((kinds == STATE) | (kinds == FLAG), "a state among levels", place)
            with np.errstate(over="ignore"):
                return self._selection.levels(values.astype(np.float32))
        ones, zeros = values == 1, values == 0
        states: NDArray[np.int8] = ones.astype(np.int8)
        one_means = self._request.options.one_means
        if one_means == "busy":
            states = np.where(kinds == STATE, states, zeros.view(np.int8))
        elif one_means is None and ((kinds < STATE) & (ones | zeros)).any():
            self._notes.add("1 was taken to mean idle; if it means busy, give --one-means busy")
        if not (known := ones | zeros).all():
            strays = ~known & ~np.isnan(values) & ~(self._holes & (values == -1))
            mend = "a number other than 0 or 1 among states (for levels, give --threshold)"
            self._refuse(strays, mend, place)
            states[~known] = UNKNOWN
        return states

    def _refuse(self, wrong: NDArray[np.bool_], what: str, place: Callable[[int], str]) -> None:
        for row, column in np.argwhere(wrong)[:1].tolist():
            raise InputError(f"{place(row)} has, for {self._names[column]!r}, {what}; mend it")

    def reading(self, form: str, rows: Iterator[NDArray[Any]]) -> Reading:
        rows_seen, width = self._sample.kinds.shape
        if rows_seen < min(width, _SURELY_RISING * 4) and not self._request.options.transpose:
            self._notes.add(
                f"each column ({listed(self._names, 2)}) was taken for a channel, though they "
                "outnumber the rows; if each row is a channel, give --transpose"
            )
        return Reading(
            form,
            self._selection.channels,
            rows,
            holds_states=self.holds_states,
            slot_seconds=self.timing.slot_seconds,
            options_used=("transpose", "one_means") if self.holds_states else ("transpose",),
        )


def _widened(sample: Sample, width: int) -> Sample:
    """With empty columns for the headings that have no cells yet."""
    more = max(0, width - len(sample.clocks))
    return Sample(
        np.pad(sample.kinds, ((0, 0), (0, more)), constant_values=EMPTY),
        np.pad(sample.values, ((0, 0), (0, more)), constant_values=np.nan),
        np.pad(sample.clocks, (0, more)),
    )
