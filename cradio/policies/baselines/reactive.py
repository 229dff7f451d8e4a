"""The rule that an engineer would write first, and so the one that a learner has to beat.

It stays while its channel is idle. Otherwise it goes to the channel that was most recently heard
idle, and among equals to the one with the highest idle share so far. It hears every channel that
the source hears.

Where the source hears only some channels, the most recent idle one is often the one that has just
turned busy. So a channel that has been heard busy since comes last, and those are tried in turn,
starting with the one that has gone unheard the longest.

>>> import numpy as np
>>> from cradio import policies
>>> reactive = policies.create("reactive", channels=3)
>>> for slot, states in enumerate(np.int8([[1, 0, 1], [0, 1, 1]]), start=1):
...     channel = reactive.select(slot)
...     reactive.update(slot, channel, int(states[channel]))
...     reactive.hear(slot, states)
>>> channel, reactive.select(3)
(0, 2)
"""

from collections.abc import Mapping, Sequence
from typing import Any, Final, Self

import numpy as np

from cradio.policies.base import Policy, Problem
from cradio.policies.gaps import DataGaps
from cradio.slot.arrays import Floats, Integers, Mask
from cradio.slot.channels import UNKNOWN, States
from cradio.slot.reindexing import Reindexing
from cradio.slot.stats import Stat

_BULK_CELLS: Final = 2**16
"""The most slots x channels that `play_many` takes at once, so that its arrays stay in cache."""
_NEVER: Final = 0


def _scores(idle: Mask, since_heard: Integers, since_idle: Integers, shares: Floats) -> Floats:
    """Orders the channels by the rule: from 0.5 to 0.8 if last heard idle, and below 0.4 if busy.

    The times are in slots, from 1. An idle share counts for less than one slot of recency.
    """
    recency = 1 / (since_idle + 1 - shares / 2)
    return np.where(idle, 0.5 + 0.45 * recency, 0.4 - 0.35 / (since_heard + recency))


class Reactive(Policy):
    hears = True
    phase = "stay"

    def __init__(self, problem: Problem, options: Any) -> None:
        super().__init__(problem, options)
        self._low, self._high = min(problem.rewards), max(problem.rewards)
        # A state is idle if its reward is in the upper half. UNKNOWN indexes the last entry.
        middle = (self._low + self._high) / 2
        self._is_idle = np.array([*(reward > middle for reward in problem.rewards), False])
        self._heard_at = np.full(problem.channels, _NEVER, np.int64)
        self._idle_at = np.full(problem.channels, _NEVER, np.int64)
        self._heard_slots = np.zeros(problem.channels, np.int64)
        self._idle_slots = np.zeros(problem.channels, np.int64)
        self._gaps = DataGaps()
        self._channel = 0
        self._in_use: list[int] = []
        """The channels that links were on in the slot `_used_at`."""
        self._used_at = _NEVER

    def select(self, slot: int) -> int:
        channel = self._channel
        if self._idle_at.item(channel) != self._heard_at.item(channel):
            scores = self._scores(slot)
            if scores.item(best := int(scores.argmax())) > scores.item(channel):
                self._channel = best
        self.phase = "stay" if self._channel == channel else "move"
        return self._channel

    def values(self, slot: int) -> Floats:
        """An order rather than a forecast. An idle channel in use leads, so that its link stays."""
        scores = self._scores(slot)
        for channel in self._in_use:
            if self._idle_at.item(channel) == self._heard_at.item(channel):
                scores[channel] = 1
        self.phase = "select"
        return self._low + (self._high - self._low) * scores

    def move_values(self, slot: int, states: States) -> Floats:
        """All the channels that are idle now are equally recent, so the idle share decides."""
        return self._low + (self._high - self._low) * (0.5 + self._shares() / 2)

    def _scores(self, slot: int) -> Floats:
        """A channel that was never heard counts as one that was idle before the first slot."""
        since_heard = np.maximum(slot - self._heard_at, 1)
        since_idle = np.maximum(slot - self._idle_at, 1)
        scores = _scores(self._idle_at == self._heard_at, since_heard, since_idle, self._shares())
        if self._gaps.unresponsive:
            scores[self._gaps.excluded(slot, len(scores))] = 0
        return scores

    def _shares(self) -> Floats:
        return self._idle_slots / np.maximum(self._heard_slots, 1)

    def update(self, slot: int, channel: int, state: int) -> None:
        if slot != self._used_at:
            self._used_at, self._in_use = slot, []
        self._in_use.append(int(channel))
        self._heard_at[channel] = slot
        self._heard_slots[channel] += 1
        if self._is_idle[state]:
            self._idle_at[channel] = slot
            self._idle_slots[channel] += 1
        self._gaps.unresponsive.pop(channel, None)

    def hear(self, slot: int, states: States) -> None:
        heard = (states != UNKNOWN) & (self._heard_at != slot)  # `update` has counted its own
        idle = self._is_idle.take(states) & heard
        self._heard_at[heard] = slot
        self._idle_at[idle] = slot
        self._heard_slots += heard
        self._idle_slots += idle
        for channel in [each for each in self._gaps.unresponsive if heard[each]]:
            del self._gaps.unresponsive[channel]

    def play_many(self, slot: int, states: States) -> Sequence[int]:
        if self._gaps.unresponsive:
            return ()
        idle = self._is_idle.take(states[: max(_BULK_CELLS // states.shape[1], 1)])
        rows = np.arange(len(idle))[:, None]
        idle_at = np.maximum.accumulate(np.where(idle, slot + rows, self._idle_at))
        idle_slots = self._idle_slots + idle.cumsum(axis=0)
        shares = idle_slots / (self._heard_slots + rows + 1)
        # Each row of scores is for the slot after that row of states.
        scores = _scores(idle, np.ones_like(rows), slot + rows + 1 - idle_at, shares)
        chosen = [channel := self.select(slot)]
        for row, best in enumerate(scores[:-1].argmax(axis=1).tolist()):
            if not idle.item(row, channel) and scores.item(row, best) > scores.item(row, channel):
                channel = best
            chosen.append(channel)
        self._channel, self._in_use, self._used_at = channel, [channel], slot + len(chosen) - 1
        self._heard_at[:] = self._used_at
        self._heard_slots += len(chosen)
        self._idle_at, self._idle_slots = idle_at[-1].copy(), idle_slots[-1].copy()
        return chosen

    def no_data(self, slot: int, channel: int) -> None:
        """The channel is left as a busy one is, but its idle share does not change."""
        self._heard_at[channel] = slot
        heard = self._heard_slots.item(channel)
        self._gaps.note(slot, channel, heard, known=heard > 0)

    def data_again(self, slot: int, channel: int) -> None:
        self._gaps.unresponsive.pop(channel, None)

    def stats(self) -> Sequence[Stat]:
        shares = np.where(self._heard_slots, self._shares(), np.nan)
        about = "The share of the slots in which a channel was heard that it was idle."
        return (Stat("reactive_idle_share", about, shares.tolist()),)

    def _by_channel(self) -> dict[str, Integers]:
        return {
            "heard_at": self._heard_at,
            "idle_at": self._idle_at,
            "heard_slots": self._heard_slots,
            "idle_slots": self._idle_slots,
        }

    def snapshot(self) -> dict[str, Any]:
        return {key: array.tolist() for key, array in self._by_channel().items()} | {
            "channel": self._channel,
            "in_use": list(self._in_use),
            "used_at": self._used_at,
            "unresponsive": self._gaps.snapshot(),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        for key, array in self._by_channel().items():
            array[:] = np.reshape(snapshot[key], array.shape)
        self._channel, self._used_at = snapshot["channel"], snapshot["used_at"]
        self._in_use = list(snapshot["in_use"])
        self._gaps.restore(snapshot["unresponsive"])

    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        reindexing = Reindexing(origins)
        for key, array in self._by_channel().items():
            array[list(reindexing.to.values())] = former._by_channel()[key][list(reindexing.to)]
        self._channel, self._used_at = reindexing.index(former._channel) or 0, former._used_at
        self._in_use = [reindexing.to[each] for each in former._in_use if each in reindexing.to]
        self._gaps.adopt(former._gaps, reindexing)
