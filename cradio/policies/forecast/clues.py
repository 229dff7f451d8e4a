"""Which channel tells of which, learned from one look a slot.

The table has a row for each clue, and in it a cell for each channel. The clues: a channel was busy
in the slot before; it was idle then; it was the last one found idle, a little earlier. The last
kind is rare, so its row only corrects that of the second.
"""

from typing import Any, Final, Self

import numpy as np

from cradio.policies.forecast.chains import NEVER, Some
from cradio.policies.forecast.stored import Kept, Stored
from cradio.policies.forecast.table import Table
from cradio.slot.arrays import Floats, Integers

MOST_CHANNELS: Final = 64
"""With more, there are too many pairs to try."""
RECENTLY: Final = 4
"""Slots for which the channel last found idle is a clue."""
CURIOSITY: Final = 0.4
"""The bonus of a channel that has not been tried after this idle one: a link, once found, pays
for ever."""
HIT: Final = 4
"""A try that found it idle raises the bonus, so that the link is put to the test."""
TRUSTED: Final = 0.01, 0.05
"""The least and the most share of cells that are taken to hold a link."""
_NONE: Final = -1


class Clues(Stored):
    shared = ("before", "found_idle", "bonus")
    parts = ("table",)

    def __init__(self, channels: int) -> None:
        self._count = count = channels if 1 < channels <= MOST_CHANNELS else 0
        self.table = Table(3 * count * count, *TRUSTED)
        self.before, self.found_idle = [NEVER, 0], [NEVER, 0]
        """Each a slot and a channel."""
        self.bonus = np.zeros(count * count)
        self._prepare()

    def _prepare(self) -> None:
        count, table = self._count, self.table
        tries, hits, _ = table.cells[count * count : 2 * count * count].T
        self.bonus[:] = CURIOSITY * min(1, 24 / (count or 1)) * (1 + HIT * hits) / (1 + tries) ** 2
        self.bonus[:: count + 1] = 0

    def rows(self, slot: int) -> list[int]:
        """Where the rows of this slot's clues start, or -1, in the order in which they apply."""
        count, age = self._count, slot - self.found_idle[0]
        idle = (count + self.found_idle[1]) * count if 0 < age <= RECENTLY else _NONE
        busy = self.before[1] * count if slot - self.before[0] == 1 else _NONE
        return [idle, busy, idle + count * count if 1 < age <= RECENTLY else _NONE]

    def hoped(self, slot: int, values: Floats, room: float) -> Floats:
        """`room`, from 0 to 1, is how much a link could gain over the best channel."""
        count, table = self._count, self.table
        for start in self.rows(slot):
            if start != _NONE:
                values = (
                    values * table.keep[start : start + count] + table.add[start : start + count]
                )
        if slot - self.found_idle[0] == 1:
            start = self.found_idle[1] * count
            values += self.bonus[start : start + count] * ((1 - values) * room)
        return values

    def chances(self, slot: int, chances: Floats) -> Floats:
        for start in self.rows(slot):
            if start != _NONE:
                chances = self.table.chances(start + np.arange(self._count), chances)
        return chances

    def look(
        self, slot: int, channels: Some, clue: tuple[int, float] | None
    ) -> tuple[Some, list[int]]:
        """Returns the share of the forecast that the clues left alone, and their `rows`."""
        rows, left = self.rows(slot), 1.0
        at: Any = np.ndarray.item if isinstance(channels, int) else np.ndarray.take
        for start in rows:
            if start != _NONE:
                left = left * at(self.table.keep, start + channels)
        if slot - self.found_idle[0] == 1:
            cells = self.found_idle[1] * self._count + channels
            self.bonus[cells] = at(self.bonus, cells) / 4
        if clue and self._count:
            if clue[1] > 0.5:
                self.found_idle = [slot, clue[0]]
            else:
                self.before = [slot, clue[0]]
        return left, rows

    def learn(
        self, rows: Integers, channels: Integers, given: Floats, outcomes: Floats, fade: float
    ) -> Floats:
        """Returns the chances that it made of those `given`."""
        if not self._count:
            return given
        used, cells = rows != _NONE, np.maximum(rows, 0) + channels
        stages = [given]
        for row in range(len(rows)):
            stages.append(
                np.where(used[row], self.table.chances(cells[row], stages[-1]), stages[-1])
            )
        # That an idle channel stays idle is for its chain to learn.
        used[0] &= ~used[2] & (rows[0] != (self._count + channels) * self._count)
        looks = used.nonzero()[1]
        self.table.learn(cells[used], np.array(stages[:-1])[used], outcomes[looks], fade)
        self._prepare()
        return stages[-1]

    def adopt(self, former: Self, kept: Kept) -> None:
        if self._count and former._count:
            mine, theirs = (
                each.table.cells.reshape(3, each._count, -1, 3) for each in (self, former)
            )
            mine[:, kept.new[:, None], kept.new] = theirs[:, kept.old[:, None], kept.old]
            self.table.trusted = former.table.trusted
            self.table.prepare()
            self._prepare()
