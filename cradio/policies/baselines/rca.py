"""The Regenerative Cycle Algorithm (Tekin and Liu, 2012).

A channel's pilot is the first state seen on it. A block stays on one channel:

    sb1  waits for the pilot
    sb2  runs from that visit to just before the next, and is all that counts

and ends with that next visit. After a block each, take the highest mean + sqrt(L ln t2 / T2), where
T2 is the channel's counted slots and t2 their total. If a pilot state never recurs, RCA stays on
that channel for ever.

>>> from cradio import policies
>>> rca = policies.create("rca", channels=2)
>>> for slot, state in enumerate([1, 0, 0, 1], start=1):  # one cycle, from idle back to idle
...     rca.update(slot, rca.select(slot), state)
>>> rca.select(5)
1
"""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from pydantic import Field

from cradio.policies.base import Problem
from cradio.policies.baselines.baseline import Baseline
from cradio.policies.baselines.confidence import ConfidenceBounds
from cradio.settings.section import Section
from cradio.slot.reindexing import Reindexing


class Rca(Baseline):
    class Options(Section):
        L: float = Field(10.0, ge=0, le=1e12)
        """The weight of exploration."""

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self._bounds = ConfidenceBounds(problem.channels, options.L)
        self._pilots: list[int | None] = [None] * problem.channels
        self._channel: int | None = None  # None between blocks
        self._cycle_reward, self._cycle_slots = 0.0, 0

    def select(self, slot: int) -> int:
        if self._channel is None:
            excluded = self._excluded(slot) if self._gaps.unresponsive else ()
            self._channel = self._bounds.highest(excluded)
        self.phase = "sb2" if self._cycle_slots else "sb1"
        return self._channel

    def update(self, slot: int, channel: int, state: int) -> None:
        Baseline.update(self, slot, channel, state)
        if self._pilots[channel] is None:
            self._pilots[channel] = int(state)
        at_pilot = state == self._pilots[channel]
        if at_pilot and self._cycle_slots:
            self._bounds.add(channel, self._cycle_reward, self._cycle_slots)
            self._give_up(channel)
        elif at_pilot or self._cycle_slots:
            self._cycle_reward += self.problem.rewards[state]
            self._cycle_slots += 1

    def _give_up(self, channel: int) -> None:
        self._channel, self._cycle_reward, self._cycle_slots = None, 0.0, 0

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {
            "bounds": self._bounds.snapshot(),
            "pilots": list(self._pilots),
            "block": [self._channel, self._cycle_reward, self._cycle_slots],
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self._bounds.restore(snapshot["bounds"])
        self._pilots = list(snapshot["pilots"])
        self._channel, self._cycle_reward, self._cycle_slots = snapshot["block"]

    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        super().adopt(former, origins)
        self._bounds.adopt(former._bounds, reindexing := Reindexing(origins))
        self._pilots = reindexing.rows(former._pilots, self._pilots)
