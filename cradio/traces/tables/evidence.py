"""What the first values of a column look like."""

from collections import Counter
from functools import cached_property
from itertools import pairwise
from typing import Final

import numpy as np

from cradio.sensing.no_reading import PLACEHOLDERS
from cradio.slot.arrays import Floats
from cradio.traces.tables.grid import Grid
from cradio.traces.tables.headings import Says, read_heading
from cradio.traces.text.values import EMPTY, FLAG, NUMBER, STATE, TEXT

MOSTLY: Final = 0.9
ENOUGH_ROWS: Final = 24
_QUIET_DB = 8  # the range of a column that never leaves the noise
_SURELY_RISING = 8  # rows: noise rises so often in one column of 40,000


class Column:
    def __init__(self, grid: Grid, at: int, heading: str) -> None:
        """`heading` is what to take its own for."""
        self.at, self.name, self._sample = at, " ".join(grid.headings[at].split()), grid.sample
        self.heading = read_heading(heading, grid.units[at] if at < len(grid.units) else "")
        self.says = self.heading.says
        self.label = repr(self.name[:40]) if self.name else str(at + 1)
        self.is_clock = bool(grid.sample.clocks[at])
        kinds, self.values = grid.sample.kinds[:, at], grid.sample.values[:, at]
        counts = np.bincount(kinds, minlength=TEXT + 1).tolist()
        self.numbers: Floats = self.values[(kinds == NUMBER) & (np.abs(self.values) < 1e30)]
        self.is_text = counts[TEXT] > MOSTLY * (len(kinds) - counts[EMPTY])
        self.words = counts[STATE] + counts[FLAG]
        self.all_flags = counts[FLAG] == len(kinds)
        self.readings: list[float] = sorted(
            x for x in self.numbers.tolist() if x not in PLACEHOLDERS
        )
        """Less those that may stand for no reading."""
        self.middle = self.readings[len(self.readings) // 2] if self.readings else np.nan
        self.is_empty = not (self.readings or self.words or self.is_text)
        binary = self.words + sum(map(self.readings.count, (-1, 0, 1)))
        # A few strays among states are damage, which is named later.
        self.is_binary = binary >= max(1, MOSTLY * (len(self.readings) + self.words) - 1) and (
            2 * binary > len(self.readings) + self.words
        )

    @property
    def flag_value(self) -> str:
        """How an option names it."""
        plain = self.name.replace("_", "").isalnum() and not self.name.isdigit()
        return self.name if plain else str(self.at + 1)

    @cached_property
    def keys(self) -> list[bytes] | list[float]:
        return self._sample.texts(self.at) if self.is_text else self.numbers.tolist()

    @cached_property
    def distinct(self) -> int:
        return len(set(self.keys))

    @property
    def is_constant(self) -> bool:
        return self.distinct == 1 < len(self.keys)

    @property
    def is_unsigned(self) -> bool:
        return len(self.numbers) > 0 and bool(self.numbers.min() >= 0)

    @property
    def spread(self) -> float:
        return self.readings[-1] - self.readings[0] if self.readings else 0.0

    @cached_property
    def jitter(self) -> float:
        """How much it usually changes from row to row, where it does."""
        steps = np.abs(np.diff(self.numbers))
        steps = np.sort(steps[steps > 0])
        return float(steps[len(steps) // 2]) if len(steps) else 0.0

    @property
    def is_dbm(self) -> bool:
        """Whether it is like received power in dB, as a longitude is not."""
        return -200 < self.middle < -10 and not 0 < self.jitter < 0.01

    @property
    def is_quiet(self) -> bool:
        """Whether it is a level that keeps to one class."""
        long_enough = len(self.readings) >= ENOUGH_ROWS and self.is_dbm
        return long_enough and self.spread < _QUIET_DB

    @property
    def swings(self) -> bool:
        """Whether it is a level that jumps between classes, as a channel's does."""
        return self.is_dbm and bool((np.abs(np.diff(self.numbers)) > 2 * _QUIET_DB).any())

    @cached_property
    def cycles(self) -> bool:
        """Whether it goes round a few values in a fixed order, as a scanner's channel does."""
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
        """Whether it is like Unix times, in any unit and order."""
        if len(self.numbers) < 2 or not self.middle >= 6e8:
            return False
        scale = 1e3 ** round(np.log10(self.middle / 2e9) / 3)
        low, high = self.numbers.min() / scale, self.numbers.max() / scale
        return bool(low > 6e8 and high < 5e9 and high - low < low / 20)

    def counts(self, beside_states: bool) -> bool:
        """Whether it runs one way, as row numbers or times do."""
        numbers = self.numbers
        if len(numbers) < 2 or (self.is_binary and numbers.max() <= 1):
            return False
        if not self.is_unsigned:  # as times before a trigger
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
    def starts_over(self) -> bool:
        """Whether it falls more than once, and always from the same value."""
        tops = self.numbers[:-1][np.diff(self.numbers) < 0]
        return len(tops) > 1 and not np.ptp(tops)

    @property
    def has_few_labels(self) -> bool:
        """Whether a few words or whole numbers come again and again."""
        whole = self.is_text or not (self.numbers % 1).any()
        return whole and 2 <= self.distinct <= len(self.keys) / 4

    @property
    def may_name_channels(self) -> bool:
        open_heading = self.says in (Says.NOTHING, Says.PLACE) and not self.heading.family
        return open_heading and (self.is_text or self.is_unsigned) and self.has_few_labels
