"""Decodes a table's values: states or levels, their unit, and the placeholders for no reading."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.sensing.no_reading import IMPOSSIBLE_DBM, PLACEHOLDERS, are_dbm, find_placeholders
from cradio.slot.channels import UNKNOWN
from cradio.traces.reading import Levels, Request
from cradio.traces.tables.columns import MOSTLY, Column
from cradio.traces.tables.grid import Batch, Grid
from cradio.traces.tables.headings import read_heading
from cradio.traces.text.values import FLAG, NUMBER, STATE

_UNITS = {"energy": "counts", "percent": "%"}
_IF_READINGS = " (if they are readings, give --no-reading none)"


class ValueDecoder:
    """The grid's sample tells states from levels. Levels then need a call of `learn`."""

    def __init__(self, grid: Grid, columns: Sequence[Column], request: Request) -> None:
        self._grid, self._columns = grid, columns
        self._options, self._notes = request.options, request.notes
        self._negated = self._options.level_unit == "negated-db"
        given = self._options.no_reading or ()
        self._placeholders = [-abs(each) if self._negated else each for each in given]
        # Nothing is guessed about the numbers in a trace that cradio recorded.
        self._guess = self._options.no_reading is None and not grid.recorded
        self._linear, self._bounds = False, (-np.inf, np.inf)
        self._one_means = self._options.one_means
        self.unit = _UNITS.get(self._options.level_unit or "", "dB")
        self.holds_states = self._find_states()

    def _find_states(self) -> bool:
        kinds, values = (each[:, [c.at for c in self._columns]] for each in self._grid.sample[:2])
        numbers = values[(kinds == NUMBER) & ~np.isin(values, self._placeholders)]
        words = np.count_nonzero((kinds == STATE) | (kinds == FLAG))
        binary = np.isin(numbers, (0, 1))
        others = set(numbers[~binary].tolist())
        told = self._options.threshold_db is not None or self._options.level_unit
        if told and not words and (others or not len(numbers)):
            return False
        if others == {-1} and not (numbers == 0).any():
            raise InputError(
                "its cells are -1 and 1, where -1 may mean busy or unknown; write 0 for busy "
                "and leave unknown cells empty, or give --threshold if they are levels"
            )
        explained = self._guess and others <= PLACEHOLDERS | {-1} and (numbers == 1).any()
        # A few other numbers among states are damage, which `convert` reports.
        mostly = binary.sum() + words >= MOSTLY * (len(numbers) + words) or words > len(numbers)
        if not (explained or mostly or others == {-1}):
            return False
        if not (words or (numbers == 1).any()) and min(others, default=0) < -10:
            return False  # they are levels, with 0 for no reading
        self._placeholders += [-1, *PLACEHOLDERS] if self._guess else [-1] * (-1 in others)
        headed, title = all(each.heading.busy for each in self._columns), self._grid.title
        if self._one_means is None and (headed or read_heading(title).busy):
            self._one_means = "busy"
            who = f"column {self._columns[0].label}" if headed else f"the name {title[:40]!r}"
            self._notes.add(
                f"1 was taken to mean busy, as {who} says; if it means idle, give --one-means idle"
            )
        return True

    def convert(self, batch: Batch) -> NDArray[Any]:
        """Returns states, or levels that still have their placeholders and may be linear."""
        kinds, values = batch.kinds, batch.values
        if not self.holds_states:
            if kinds.any():
                self._refuse((kinds == STATE) | (kinds == FLAG), "a state among levels", batch)
            return (0 - np.abs(values) if self._negated else values).astype(np.float32)
        ones, zeros = values == 1, values == 0
        states: NDArray[np.int8] = ones.astype(np.int8)
        if self._one_means == "busy":
            states = np.where(kinds == STATE, states, zeros.view(np.int8))
        elif self._one_means is None and ((kinds < STATE) & (ones | zeros)).any():
            self._notes.add("1 was taken to mean idle; if it means busy, give --one-means busy")
        known = ones | zeros
        if self._options.no_reading:
            known &= ~np.isin(values, self._placeholders)
        if not known.all():
            wrong = ~known & ~np.isnan(values) & ~self._find(self._placeholders, values)
            what = "a number other than 0 or 1 among states (for levels, give --threshold)"
            self._refuse(wrong, what, batch)
            states[~known] = UNKNOWN
        return states

    def _refuse(self, wrong: NDArray[np.bool_], what: str, batch: Batch) -> None:
        for row, column in np.argwhere(wrong)[:1].tolist():
            label = self._columns[column].label
            raise InputError(f"{batch.place(row)} has, for {label}, {what}; correct it")

    def _find(self, placeholders: Any, values: NDArray[Any]) -> NDArray[np.bool_]:
        found = np.isin(values, placeholders)
        for value, count in zip(*np.unique(values[found], return_counts=True), strict=True):
            guessed = self._guess and value > -np.inf and not self.holds_states
            what = f"cells of {value:g}, taken to mean unknown{_IF_READINGS if guessed else ''}"
            self._notes.count(what, count)
        return found

    def learn(self, first: Levels) -> None:
        """Finds the unit and the placeholders from the first levels."""
        if self.holds_states or self._grid.recorded:
            return
        first, given = first.ravel()[: 1 << 18], np.array(self._placeholders, np.float32)
        first = first[np.isfinite(first) & ~np.isin(first, given)]
        found, plain = find_placeholders(first) if self._guess else ([], np.unique(first))
        if not len(plain):
            self._placeholders += found
            return
        low, high = float(plain[0]), float(plain[-1])
        self._linear = self._is_linear(first[(first >= low) & (first <= high)], low, high)
        if self._linear:
            stated = self._options.level_unit or self._columns[0].heading.linear
            if (first == 0).any() and 0.05 < high <= 1 and not stated:
                raise InputError(
                    "its values, from 0 to 1, may be shares of time or linear power; give the "
                    "value above which a channel is busy, as in --threshold 0.5"
                )
            self._notes.add("the values are linear power, such as mW, and were converted to dB")
            found = [each for each in (-1, *PLACEHOLDERS, *found) if each < 0 and self._guess]
        elif self.unit != "dB":  # both ends of such a scale are readings
            found = [each for each in found if not 0 <= each <= 255]
        elif len(plain) <= 2:  # levels that were made up, with no noise, may well be -128 or 0
            found = [each for each in found if abs(each) > 128]
        self._placeholders += found
        if self._guess and are_dbm(low, high) and low > -150:
            self._bounds = IMPOSSIBLE_DBM  # for placeholders that first appear later

    def _is_linear(self, values: Levels, low: float, high: float) -> bool:
        threshold = self._options.threshold_db
        if threshold is not None and (0 < threshold < 1 or low <= threshold <= high):
            return False  # the threshold is in the file's own unit, so the levels stay in it
        if self._options.level_unit:
            return self._options.level_unit == "linear"
        if low <= 0 or any(each.heading.decibels for each in self._columns):
            return False
        headed = all(each.heading.linear for each in self._columns)
        return bool(headed or np.median(values) < 1 or high > (255 if (values % 1).any() else 1e5))

    def levels(self, written: NDArray[Any]) -> NDArray[Any]:
        """Finishes what `convert` gave: linear power becomes dB, and no reading becomes NaN."""
        if self.holds_states or not written.size:
            return written
        low, high = (each.reduce(written, axis=None) for each in (np.fmin, np.fmax))
        wanted = np.array([*self._placeholders, -np.inf, *[0] * self._linear], np.float32)
        if len(wanted := wanted[(wanted >= low) & (wanted <= high)]):
            written = np.where(self._find(wanted, written), np.nan, written)
        under, over = self._bounds
        if low <= under or high >= over:
            beyond = np.isfinite(written) & ((written <= under) | (written >= over))
            for first in written[beyond][:1].tolist():
                what = f"cells that can be no level, taken to mean unknown{_IF_READINGS}"
                self._notes.count(what, np.count_nonzero(beyond), f"{first:g}")
            written = np.where(beyond, np.nan, written)
        if self._linear and (written < 0).any():
            raise InputError("it is in linear power, but goes on below 0; split it there")
        return np.asarray(10 * np.log10(written)) if self._linear else written
