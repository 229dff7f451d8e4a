"""Learns which channel's state predicts which other's, from one observation a slot.

The table has a row for each context, with a cell for each channel to forecast. There are three
kinds of context, and each kind has a row for every channel c:

1. c was observed busy in the slot before.
2. c is the channel that was last observed idle, at most RECENT_SLOTS ago.
3. The same, but more than one slot ago. This is rare, so its row only corrects that of kind 2.
"""

from typing import Final, Self

import numpy as np

from cradio.policies.forecast.checkpointing import Checkpointed, KeptChannels
from cradio.policies.forecast.partial.chains import NEVER
from cradio.policies.forecast.partial.table import Table
from cradio.slot.arrays import Floats, Integers

MAX_CHANNELS: Final = 64
"""With more channels there are too many pairs to try, and the table is left empty."""
RECENT_SLOTS: Final = 4
EXPLORATION_BONUS: Final = 0.4
"""For a channel that has never been tried right after this idle one. It is large because a
dependence, once it is found, keeps paying."""
HIT_BOOST: Final = 4
"""Each try that found the channel idle raises its bonus, so that the dependence gets tested."""
INFORMATIVE_SHARE: Final = 0.01, 0.05
"""Bounds on the share of cells that are assumed to hold a real dependence."""
_ABSENT: Final = -1


class CrossChannel(Checkpointed):
    OTHER_KEYS = {"before": "last_busy", "found_idle": "last_idle", "bonus": "bonus"}
    PART_KEYS = {"table": "table"}

    def __init__(self, channels: int) -> None:
        self._count = count = channels if 1 < channels <= MAX_CHANNELS else 0
        self.table = Table(3 * count * count, *INFORMATIVE_SHARE)
        self.last_busy, self.last_idle = [NEVER, 0], [NEVER, 0]
        """The slot and the channel of the last busy choice, and of the last idle one."""
        self.bonus = np.zeros(count * count)
        """By the channel that was idle in the slot before, and then by the channel to try."""
        self._set_bonus()

    def _set_bonus(self) -> None:
        count = self._count
        tries, hits, _ = self.table.cells[count * count : 2 * count * count].T
        untried = EXPLORATION_BONUS * min(1, 24 / (count or 1))
        self.bonus[:] = untried * (1 + HIT_BOOST * hits) / (1 + tries) ** 2
        self.bonus[:: count + 1] = 0

    def contexts(self, slot: int) -> list[int]:
        """The first cell of each of this slot's three rows, or -1, in the order that they apply."""
        count, age = self._count, slot - self.last_idle[0]
        idle = (count + self.last_idle[1]) * count if 0 < age <= RECENT_SLOTS else _ABSENT
        busy = self.last_busy[1] * count if slot - self.last_busy[0] == 1 else _ABSENT
        return [idle, busy, idle + count * count if 1 < age <= RECENT_SLOTS else _ABSENT]

    def optimistic(self, slot: int, values: Floats, headroom: float) -> Floats:
        """`headroom`, from 0 to 1, is how much a dependence could gain over the best channel."""
        count = self._count
        for start in self.contexts(slot):
            if start != _ABSENT:
                values = self.table.optimistic(slice(start, start + count), values)
        if slot - self.last_idle[0] == 1:
            start = self.last_idle[1] * count
            values += self.bonus[start : start + count] * ((1 - values) * headroom)
        return values

    def chances(self, slot: int, chances: Floats) -> Floats:
        for start in self.contexts(slot):
            if start != _ABSENT:
                chances = self.table.chances(start + np.arange(self._count), chances)
        return chances

    def weight_left(self, contexts: list[int], channel: int) -> float:
        """The share of the channel's forecast that this table leaves to the earlier stages."""
        weight = 1.0
        for start in contexts:
            if start != _ABSENT:
                weight *= self.table.prior_weight.item(start + channel)
        return weight

    def weights_left(self, contexts: list[int], channels: Integers) -> Floats:
        weights = np.ones(len(channels))
        for start in contexts:
            if start != _ABSENT:
                weights *= self.table.prior_weight.take(start + channels)
        return weights

    def observe(
        self, slot: int, channels: int | Integers, chosen: tuple[int, float] | None
    ) -> None:
        """Lower the observed channels' bonus, and note the `chosen` channel and its outcome."""
        if slot - self.last_idle[0] == 1:
            self.bonus[self.last_idle[1] * self._count + channels] /= 4
        if chosen and self._count:
            if chosen[1] > 0.5:
                self.last_idle = [slot, chosen[0]]
            else:
                self.last_busy = [slot, chosen[0]]

    def learn(
        self, contexts: Integers, channels: Integers, prior: Floats, outcomes: Floats, decay: float
    ) -> Floats:
        """Learn from a batch. Returns the chances that the table had made of the `prior` ones."""
        if not self._count:
            return prior
        used, cells = contexts != _ABSENT, np.maximum(contexts, 0) + channels
        stages = [prior]
        for row in range(len(contexts)):
            chances = self.table.chances(cells[row], stages[-1])
            stages.append(np.where(used[row], chances, stages[-1]))
        # That an idle channel stays idle is for its own chain to learn.
        used[0] &= ~used[2] & (contexts[0] != (self._count + channels) * self._count)
        observations = used.nonzero()[1]
        self.table.learn(cells[used], np.array(stages[:-1])[used], outcomes[observations], decay)
        self._set_bonus()
        return stages[-1]

    def adopt(self, former: Self, kept: KeptChannels) -> None:
        if self._count and former._count:
            mine, theirs = (
                each.table.cells.reshape(3, each._count, -1, 3) for each in (self, former)
            )
            mine[:, kept.new[:, None], kept.new] = theirs[:, kept.old[:, None], kept.old]
            self.table.informative_share = former.table.informative_share
            self.table.prepare()
            self._set_bonus()
