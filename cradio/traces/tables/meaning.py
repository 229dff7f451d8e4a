"""What a table's values mean: states or levels, in dB or linear, and which are no reading."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.sensing.no_reading import IMPOSSIBLE_DBM, PLACEHOLDERS, are_dbm, find_placeholders
from cradio.slot.arrays import Floats
from cradio.slot.channels import UNKNOWN
from cradio.traces.reading import Levels, Request
from cradio.traces.tables.grid import Batch, Kinds
from cradio.traces.tables.headings import Heading, read_heading
from cradio.traces.text.values import FLAG, NUMBER, STATE

_MOSTLY = 0.9
_UNITS = {"energy": "counts", "percent": "%"}
_IF_READINGS = " (if they are readings, give --no-reading none)"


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
        self._stated_unit = unit = self._options.level_unit
        self._linear, self.unit = False, _UNITS.get(unit or "", "dB")
        self.unit_is_assumed = not (unit or as_written)
        if unit == "negated-db":
            self._marks = [-abs(each) for each in self._marks]
        self._bounds = (-np.inf, np.inf)
        self._one_means = self._options.one_means
        self.holds_states = self._find_states(kinds, values)

    def _find_states(self, kinds: Kinds, values: Floats) -> bool:
        numbers = values[kinds == NUMBER]
        numbers = numbers[~np.isin(numbers, self._marks)]
        words = np.count_nonzero((kinds == STATE) | (kinds == FLAG))
        binary = np.isin(numbers, (0, 1))
        told = self._options.threshold_db is not None or self._stated_unit
        if not binary.all() and told and not words:
            return False
        others = set(numbers[~binary].tolist())
        if others == {-1} and not (numbers == 0).any():
            raise InputError(
                "its cells are -1 and 1, where -1 may mean busy or unknown; write 0 for busy "
                "and leave unknown cells empty, or give --threshold if they are levels"
            )
        marked = self._guess and others <= PLACEHOLDERS | {-1} and (numbers == 1).any()
        # A few strays among states are damage, which `convert` names.
        mostly = binary.sum() + words >= _MOSTLY * (len(numbers) + words) or words > len(numbers)
        if not (marked or mostly or others == {-1}):
            return False
        if not (words or (numbers == 1).any()) and min(others, default=0) < -10:
            return False  # levels, with 0 for no reading
        self._marks += [-1, *PLACEHOLDERS] if self._guess else [-1] * (-1 in others)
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
                levels = values.astype(np.float32)
            return 0 - np.abs(levels) if self._stated_unit == "negated-db" else levels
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
        first = first[~np.isin(first, np.array(self._marks, np.float32))]
        found, plain = find_placeholders(first)
        if not self._guess:
            found, plain = [], np.unique(first[np.isfinite(first)])
        if self.unit != "dB":  # both ends of such a scale are readings
            found = [each for each in found if not 0 <= each <= 255]
        if not len(plain):
            self._marks += found
            return
        low, high = float(plain[0]), float(plain[-1])
        self._linear = self._is_linear(first[(first >= low) & (first <= high)], low, high)
        if self._linear:
            told = self._stated_unit or self._headings[0].linear
            if (first == 0).any() and 0.05 < high <= 1 and not told:
                raise InputError(
                    "its values, from 0 to 1, may be shares of time or linear power; give the "
                    "value above which a channel is busy, as in --threshold 0.5"
                )
            self._notes.add("the values are linear power, such as mW, and were converted to dB")
            self._marks += [
                each for each in (-1, *PLACEHOLDERS, *found) if each < 0 and self._guess
            ]
            return
        # Levels that were made up, with no noise, may well include -128 or 0.
        self._marks += [each for each in found if len(plain) > 2 or abs(each) > 128]
        if self._guess and are_dbm(low, high) and low > -150:
            self._bounds = IMPOSSIBLE_DBM  # for placeholders that first come later

    def _is_linear(self, values: Levels, low: float, high: float) -> bool:
        threshold = self._options.threshold_db
        if threshold is not None and (0 < threshold < 1 or low <= threshold <= high):
            return False  # the threshold is in the file's own unit
        if self._stated_unit:
            return self._stated_unit == "linear"
        if low <= 0 or any(each.decibels for each in self._headings):
            return False
        if all(each.linear for each in self._headings):
            return True
        return bool(np.median(values) < 1 or (high > 255 and (values % 1).any()) or high > 1e5)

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
