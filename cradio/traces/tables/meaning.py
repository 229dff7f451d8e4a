"""What a table's values mean: states or levels, in dB or linear, and which are no reading."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.slot.arrays import Floats
from cradio.slot.channels import UNKNOWN
from cradio.traces.reading import Levels, Request
from cradio.traces.tables.grid import Batch, Kinds
from cradio.traces.tables.headings import Heading, read_heading
from cradio.traces.text.values import FLAG, NUMBER, STATE

_BELOW = (-127, -128, -255, -999, -999.9, -999.99, -1000, -9999, -32768, -99999, -9.9e37)
MARKS: Final = frozenset((*_BELOW, 127, 255, 999, 9999, 65535, 9.91e37))
"""What drivers and loggers write for no reading. Beside levels in dBm, so are 0, 1 and -1."""

_APART_DB = 6  # between a mark and the nearest level
_FAR_DB = 12  # the same, for a number that is not known as a mark
_NO_LEVEL_DBM = (-200, 90)  # from these on, no receiver gives a reading
_MOSTLY = 0.9
_IF_READINGS = " (if they are readings, give --no-reading none)"


def _outliers(known: Levels, counts: NDArray[np.intp]) -> list[float]:
    """Of the different values in rising order, those at either end that stand far from the rest."""
    if len(known) < 4:
        return []
    found: list[float] = []
    under, over = _NO_LEVEL_DBM
    for at in range(min(4, len(known) - 3)):
        value, rest = float(known[at]), known[at + 1 :]
        # One that comes often is the floor, unless the rest is wide enough to have its own.
        rare = 5 * counts[at] < counts.sum() and value % 1 == 0 and value <= -110
        impossible = value < -900 or (value <= under and rest[-1] - rest[0] > 2 * _FAR_DB)
        if rest[0] - value < _FAR_DB or not (rare or impossible or value in MARKS):
            break
        found.append(value)
    if known[len(known) // 2] < 0:
        found += [each for each in known[-3:].tolist() if each >= over]
    return found


class Meaning:
    """Made from the first rows of the columns that are played. Levels then need `learn`."""

    def __init__(
        self,
        kinds: Kinds,
        values: Floats,
        columns: Sequence[tuple[str, Heading]],
        request: Request,
        *,
        title: str,
        as_written: bool,
    ) -> None:
        """With `as_written`, nothing is guessed about the numbers."""
        self._options, self._notes = request.options, request.notes
        self._labels, self._headings = zip(*columns, strict=True)
        self._title, self._as_written = title, as_written
        self._marks = list(self._options.no_reading or ())
        self._guess = self._options.no_reading is None and not as_written
        self._linear = False
        self._bounds = (-np.inf, np.inf)
        self._one_means = self._options.one_means
        self.holds_states = self._find_states(kinds, values)

    def _find_states(self, kinds: Kinds, values: Floats) -> bool:
        numbers = values[kinds == NUMBER]
        numbers = numbers[~np.isin(numbers, self._marks)]
        words = np.count_nonzero((kinds == STATE) | (kinds == FLAG))
        binary = np.isin(numbers, (0, 1))
        if not binary.all() and self._options.threshold_db is not None and not words:
            return False
        others = set(numbers[~binary].tolist())
        if others == {-1} and not (numbers == 0).any():
            raise InputError(
                "its cells are -1 and 1, where -1 may mean busy or unknown; write 0 for busy "
                "and leave unknown cells empty, or give --threshold if they are levels"
            )
        marked = self._guess and others <= MARKS | {-1} and (numbers == 1).any()
        # A few strays among states are damage, which `convert` names.
        mostly = binary.sum() + words >= _MOSTLY * (len(numbers) + words) or words > len(numbers)
        if not (marked or mostly or others == {-1}):
            return False
        if not (words or (numbers == 1).any()) and min(others, default=0) < -10:
            return False  # levels, with 0 for no reading
        self._marks += [-1, *MARKS] if self._guess else [-1] * (-1 in others)
        headed = all(each.busy for each in self._headings)
        if self._one_means is None and (headed or read_heading(self._title).busy):
            self._one_means = "busy"
            who = f"column {self._labels[0]}" if headed else f"the name {self._title[:40]!r}"
            self._notes.add(
                f"1 was taken to mean busy, as {who} says; if it means idle, give --one-means idle"
            )
        return True

    def convert(self, batch: Batch) -> NDArray[Any]:
        """States, or the levels as they were written."""
        kinds, values = batch.kinds, batch.values
        if not self.holds_states:
            if kinds.any():
                self._refuse((kinds == STATE) | (kinds == FLAG), "a state among levels", batch)
            with np.errstate(over="ignore"):
                return values.astype(np.float32)
        ones, zeros = values == 1, values == 0
        states: NDArray[np.int8] = ones.astype(np.int8)
        if self._one_means == "busy":
            states = np.where(kinds == STATE, states, zeros.view(np.int8))
        elif self._one_means is None and ((kinds < STATE) & (ones | zeros)).any():
            self._notes.add("1 was taken to mean idle; if it means busy, give --one-means busy")
        known = ones | zeros
        if self._options.no_reading:
            known &= ~np.isin(values, self._marks)
        if not known.all():
            marked = self._marked(values, np.isin(values, self._marks))
            mend = "a number other than 0 or 1 among states (for levels, give --threshold)"
            self._refuse(~known & ~np.isnan(values) & ~marked, mend, batch)
            states[~known] = UNKNOWN
        return states

    def _refuse(self, wrong: NDArray[np.bool_], what: str, batch: Batch) -> None:
        for row, column in np.argwhere(wrong)[:1].tolist():
            raise InputError(f"{batch.place(row)} has, for {self._labels[column]}, {what}; mend it")

    def _marked(self, values: NDArray[Any], marked: NDArray[np.bool_]) -> NDArray[np.bool_]:
        for mark, count in zip(*np.unique(values[marked], return_counts=True), strict=True):
            guessed = self._guess and mark > -np.inf and not self.holds_states
            mend = _IF_READINGS if guessed else ""
            self._notes.count(f"cells of {mark:g}, taken to mean unknown{mend}", count)
        return marked

    def learn(self, first: Levels) -> None:
        """From the first levels: a mark is one only if it lies apart from all of them."""
        if self.holds_states or self._as_written:
            return
        first = first.ravel()[: 1 << 18]
        known, counts = np.unique(first[np.isfinite(first)], return_counts=True)
        maybe = [0, 1, -1, *MARKS, *_outliers(known, counts)] if self._guess else []
        plain = known[~np.isin(known, np.array([*maybe, *self._marks], np.float32))]
        if not len(plain):
            self._marks += [each for each in maybe if each < -1]
            return
        low, high = float(plain[0]), float(plain[-1])
        if low > 0:
            self._linear = self._seems_linear(first[(first >= low) & (first <= high)], low, high)
        if self._linear and known[0] == 0 and 0.05 < high <= 1 and not self._headings[0].linear:
            raise InputError(
                "its values, from 0 to 1, may be shares of time or linear power; give the value "
                "above which a channel is busy, as in --threshold 0.5"
            )
        if self._linear:
            self._notes.add("the values are linear power, such as mW, and were converted to dB")
            self._marks += [each for each in maybe if each < 0]
            return
        if len(plain) <= 2:  # levels that were made up, with no noise, may well be these
            maybe = [each for each in maybe if abs(each) > 128]
        two_classes = high - low > 2 * _FAR_DB  # or else a high mark may be the busy one, clipped
        in_dbm = high < -_APART_DB and low < -45
        self._marks += [
            mark
            for mark in maybe
            if (mark not in (0, 1) and mark < low - _APART_DB)
            or (in_dbm and mark > high + _APART_DB)
            or (high < 200 and mark > 900)
            or (two_classes and mark in MARKS and mark > 2 * high - low)
        ]
        if self._guess and in_dbm and low > -150:  # for marks that first come later
            self._bounds = _NO_LEVEL_DBM

    def _seems_linear(self, values: Levels, low: float, high: float) -> bool:
        threshold = self._options.threshold_db
        if threshold is not None and (0 < threshold < 1 or low <= threshold <= high):
            return False  # it is in the file's own unit
        if any(each.decibels for each in self._headings):
            return False
        if all(each.linear for each in self._headings):
            return True
        whole = not (values % 1).any()
        return bool(np.median(values) < 1 or (high > 200 and not whole) or high > 1e5)

    def levels(self, written: NDArray[Any]) -> NDArray[Any]:
        """In dB, with NaN for no reading."""
        if self.holds_states or not written.size:
            return written
        low, high = (each.reduce(written, axis=None) for each in (np.fmin, np.fmax))
        marks = np.array([*self._marks, -np.inf, *[0] * self._linear], np.float32)
        if len(marks := marks[(marks >= low) & (marks <= high)]):
            written = np.where(self._marked(written, np.isin(written, marks)), np.nan, written)
        under, over = self._bounds
        if low <= under or high >= over:
            beyond = np.isfinite(written) & ((written <= under) | (written >= over))
            for first in written[beyond][:1].tolist():
                what = f"cells that can be no level, taken to mean unknown{_IF_READINGS}"
                self._notes.count(what, np.count_nonzero(beyond), f"{first:g}")
            written = np.where(beyond, np.nan, written)
        if not self._linear:
            return written
        if (written < 0).any():
            raise InputError("it starts in linear power and goes on below 0; split it there")
        return np.asarray(10 * np.log10(written))
