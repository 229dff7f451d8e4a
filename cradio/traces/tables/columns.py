"""Describes a table's columns by their headings and first values, for `roles` to judge."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError, unknown
from cradio.sensing.no_reading import PLACEHOLDERS
from cradio.slot.arrays import Floats
from cradio.traces import plans
from cradio.traces.reading import Request
from cradio.traces.tables.grid import Batch, Grid
from cradio.traces.tables.headings import Role, read_heading
from cradio.traces.text.times import from_epoch
from cradio.traces.text.values import EMPTY, FLAG, NUMBER, STATE, TEXT

MOSTLY: Final = 0.9
ENOUGH_ROWS: Final = 24
_QUIET_DB = 8  # the range of a column that never leaves the noise
_SURELY_RISING = 8  # rows; only one column of noise in 40,000 rises through so many
_EDGE = 16  # columns from either end; further in, only its heading can show one to be no channel
IS_TEXT: Final = "it holds text"


class Column:
    def __init__(self, grid: Grid, at: int, heading: str) -> None:
        """`heading` is read in place of the column's own."""
        self.at, self.name, self._sample = at, " ".join(grid.headings[at].split()), grid.sample
        self.heading = read_heading(heading, grid.units[at] if at < len(grid.units) else "")
        self.role = self.heading.role
        self.label = repr(self.name[:40]) if self.name else str(at + 1)
        plain = self.name.replace("_", "").isalnum() and not self.name.isdigit()
        self.flag_value = self.name if plain else str(at + 1)  # how to name it in an option
        kinds, self.values = grid.sample.kinds[:, at], grid.sample.values[:, at]
        counts = np.bincount(kinds, minlength=TEXT + 1).tolist()
        self.numbers: Floats = self.values[(kinds == NUMBER) & (np.abs(self.values) < 1e30)]
        self.is_text = counts[TEXT] > MOSTLY * (len(kinds) - counts[EMPTY])
        self.is_clock = counts[TEXT] > 0 and grid.sample.is_clock(at)
        self.words = counts[STATE] + counts[FLAG]
        self.all_flags = counts[FLAG] == len(kinds)
        self.readings = sorted(x for x in self.numbers.tolist() if x not in PLACEHOLDERS)
        """The numbers in order, without those that may be placeholders."""
        self.median = self.readings[len(self.readings) // 2] if self.readings else np.nan
        self.spread = self.readings[-1] - self.readings[0] if self.readings else 0.0
        self.is_unsigned = len(self.numbers) > 0 and bool(self.numbers.min() >= 0)
        self.is_empty = not (self.readings or self.words or self.is_text)
        binary = self.words + sum(map(self.readings.count, (-1, 0, 1)))
        # A few other numbers among states are damage, which is reported later.
        known = len(self.readings) + self.words
        self.is_binary = binary >= max(1, MOSTLY * known - 1) and 2 * binary > known

    def cells(self, batch: Batch) -> NDArray[Any]:
        return (batch.texts if self.is_text else batch.numbers)(self.at)

    @cached_property
    def keys(self) -> list[bytes] | list[float]:
        if self.is_text:
            return list(filter(None, self._sample.texts(self.at).tolist()))
        return list(self.numbers.tolist())

    @cached_property
    def distinct(self) -> int:
        return len(set(self.keys))

    @property
    def is_constant(self) -> bool:
        return self.distinct == 1 < len(self.keys)

    @cached_property
    def usual_step(self) -> float:
        """The median size of its changes from row to row."""
        steps = np.abs(np.diff(self.numbers))
        steps = np.sort(steps[steps > 0])
        return float(steps[len(steps) // 2]) if len(steps) else 0.0

    @property
    def is_dbm(self) -> bool:
        """Whether it looks like received power in dBm. A longitude changes too smoothly."""
        return -200 < self.median < -10 and not 0 < self.usual_step < 0.01

    @property
    def is_quiet(self) -> bool:
        """Whether it holds levels that all lie in one class."""
        long_enough = len(self.readings) >= ENOUGH_ROWS and self.is_dbm
        return long_enough and self.spread < _QUIET_DB

    @property
    def has_two_classes(self) -> bool:
        """Whether it holds levels that jump between classes, as a channel's do."""
        return self.is_dbm and bool((np.abs(np.diff(self.numbers)) > 2 * _QUIET_DB).any())

    @cached_property
    def cycles(self) -> bool:
        """Whether it repeats a few values in a fixed order, as a scanner's channel does."""
        if self.distinct < 2 or not (self.is_text or self.is_unsigned or self.is_even):
            return False
        moves = Counter(pair for pair in pairwise(self.keys) if pair[0] != pair[1])
        usual = {before: count for (before, _), count in reversed(moves.most_common())}
        total, again = moves.total(), moves.total() - len(moves)
        if self.distinct == 2:  # any two values follow each other
            return total >= max(4, MOSTLY * (len(self.keys) - 1))
        return again >= max(3, total / 10) and sum(usual.values()) >= 0.75 * total

    @cached_property
    def is_even(self) -> bool:
        """Whether nearly all its steps are the same, and not zero."""
        steps = np.diff(self.numbers)
        if len(steps) < 2 or not (usual := np.sort(steps)[len(steps) // 2]):
            return False
        return bool(np.mean(np.abs(steps - usual) <= abs(usual) / 20) >= MOSTLY)

    @property
    def is_epoch(self) -> bool:
        """Whether it looks like Unix times, in any unit and order."""
        if len(self.numbers) < 2 or np.isnan(from_epoch(low := self.numbers.min())):
            return False
        return bool(np.ptp(self.numbers) < low / 20)

    def is_monotonic(self, beside_states: bool) -> bool:
        """Whether it only rises or only falls, as row numbers or times do."""
        numbers = self.numbers
        if len(numbers) < 2 or (self.is_binary and numbers.max() <= 1):
            return False
        if not self.is_unsigned:  # such as times before a trigger
            return len(numbers) >= ENOUGH_ROWS and self.is_even and self.distinct == len(numbers)
        steps = np.diff(numbers)
        if 2 * np.count_nonzero(steps < 0) > np.count_nonzero(steps):
            steps, beside_states = -steps, False
        if len(numbers) >= 4 * _SURELY_RISING:  # it may start again where files were joined
            rises = np.count_nonzero(steps > 0)
            return bool(rises >= MOSTLY * len(steps) or (rises >= 5 and steps.min() == 0))
        sure = self.is_even or beside_states or len(numbers) >= _SURELY_RISING
        return sure and bool((steps > 0).all())

    @property
    def has_few_labels(self) -> bool:
        """Whether a few words or whole numbers come again and again."""
        whole = self.is_text or not (self.numbers % 1).any()
        return whole and 2 <= self.distinct <= len(self.keys) / 4


def labels(columns: Sequence[Column]) -> str:
    more = f" and {len(columns) - 8:,} more" if len(columns) > 8 else ""
    return ", ".join(each.label for each in columns[:8]) + more


class Columns:
    """A table's columns while their roles are assigned, and why any of them was left out."""

    def __init__(self, columns: list[Column], request: Request) -> None:
        self.all, self.request = columns, request
        self.rest = list(columns)
        """Those with no role so far."""
        self.left_out: dict[Column, str] = {}
        self.families = Counter(each.heading.family for each in columns if each.heading.family)
        names = (*plans.items_of(request.options.channels), *(each.name for each in request.plan))
        asked = set(map(str.lower, names))
        self._asked = {each for each in columns if each.name.lower() in asked}
        """Those that the user named as channels, which settles that they are."""

    def in_family(self, column: Column) -> bool:
        """Whether another heading differs from its own only by a number."""
        return self.families[column.heading.family] > 1

    def candidates(self, columns: Iterable[Column] | None = None) -> list[Column]:
        """The columns that may be something other than a channel."""
        far = range(_EDGE, len(self.all) - _EDGE)
        return [
            each
            for each in (self.rest if columns is None else columns)
            if (each.at not in far or each.role is not Role.UNKNOWN) and each not in self._asked
        ]

    def take(self, *columns: Column) -> None:
        taken = set(columns)
        self.rest = [each for each in self.rest if each not in taken]
        for each in columns:
            self.left_out.pop(each, None)

    def given(self, flag: str, name: str | None) -> Column | None:
        """Takes the column that an option names."""
        if name is None or name.lower() == "none":
            return None
        found = [each for each in self.all if each.name == name.strip()]
        found = found or [each for each in self.all if each.name.lower() == name.strip().lower()]
        if not found and name.isascii() and name.isdigit() and len(name) < 9:
            found = self.all[int(name) - 1 : int(name)]
        if not found:
            names = [each.name or str(each.at + 1) for each in self.all]
            raise InputError(f"{flag}: {unknown('column', name, names)}")
        if found[0] not in self.rest:
            raise InputError(f"{flag}: column {found[0].label} is named twice; give each one role")
        self.take(found[0])
        return found[0]

    def drop(self, why: str, test: Callable[[Column], bool], *, even_all: bool = False) -> None:
        """Leaves out the columns that pass `test`. If all do, it tells nothing, and all stay."""
        out = dict.fromkeys((c for c in self.rest if c not in self._asked and test(c)), why)
        if even_all or any(not (each in out or each.is_empty) for each in self.rest):
            self.take(*out)
            self.left_out |= out

    def note_left_out(self, fix: str) -> None:
        notes = self.request.notes
        for why in dict.fromkeys(self.left_out.values()):
            columns = [each for each, reason in self.left_out.items() if reason == why]
            if why == IS_TEXT:
                notes.add(f"columns of text, ignored: {labels(columns)}")
            else:
                notes.add(f"column {labels(columns)} left out, as {why}{fix}")
