"""Deterministic Sequencing of Exploration and Exploitation (Liu, Liu and Zhao, 2013).

Exploration epoch n plays every channel in turn for 4^(n-1) slots. At the end of any epoch, with
t = 1 + the observations so far, exploit if each channel's (4^n - 1) / 3 explored slots exceed
D ln t. The k-th exploitation epoch plays the highest mean, of all samples, for 2 x 4^(k-1) slots.

>>> from cradio import policies
>>> dsee = policies.create("dsee", channels=2)
>>> chosen = []
>>> for slot in range(1, 11):
...     chosen.append(dsee.select(slot))
...     dsee.update(slot, chosen[-1], 1)
>>> chosen
[0, 1, 0, 0, 0, 0, 1, 1, 1, 1]
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

from pydantic import Field

from cradio.policies.base import Event, Problem
from cradio.policies.baselines.baseline import Baseline
from cradio.settings.section import Section
from cradio.slot.channels import States


class Dsee(Baseline):
    class Options(Section):
        D: float = Field(10.0, ge=0, le=1e12)
        """Each channel is explored for D ln t slots."""

    bulk = True

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self.phase = "explore"
        self._explorations, self._exploitations = 1, 0
        self._channel, self._left = 0, 1

    def select(self, slot: int) -> int:
        if not self._left:
            self._move_on(slot)
        return self._channel

    def update(self, slot: int, channel: int, state: int) -> None:
        Baseline.update(self, slot, channel, state)
        self._left -= 1

    def update_many(self, slot: int, channel: int, states: States) -> int:
        taken = self._update_all(channel, states[: self._left])
        self._left -= taken
        return taken

    def data_again(self, slot: int, channel: int) -> None:
        if self._gaps.unresponsive.pop(channel, None) and self.phase == "exploit" and self._left:
            self._give_up(self._channel)

    def _give_up(self, channel: int) -> None:
        if self.phase == "exploit":
            self._exploitations -= 1  # an epoch cut short does not lengthen the next
        elif not self._observations and channel == self.problem.channels - 1:
            self._channel = -1  # no channel has had data yet, so start the round again
        self._left = 0

    def _move_on(self, slot: int) -> None:
        if self.phase == "explore" and self._channel + 1 < self.problem.channels:
            self._channel += 1
            self._left = 4 ** (self._explorations - 1)
            return
        explored = (4**self._explorations - 1) // 3
        needed = self.options.D * math.log(1 + self._observations)
        if explored > needed:
            self.phase, self._channel = "exploit", self._highest_mean(slot)
            self._left = 2 * 4**self._exploitations
            self._exploitations += 1
            message = "exploiting: all are explored enough, and this mean is highest"
        else:
            self.phase, self._channel, self._left = "explore", 0, 4**self._explorations
            self._explorations += 1
            message = "exploring every channel in turn: they have too few samples"
        if self.problem.explain:
            fields = {"channel": self._channel, "slots": self._left, "samples": explored}
            self.problem.explain(Event(message, slot, {**fields, "needed": round(needed, 1)}))

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {
            "epochs": [self._explorations, self._exploitations],
            "stay": [self._channel, self._left],
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self._explorations, self._exploitations = snapshot["epochs"]
        self._channel, self._left = snapshot["stay"]

    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        """Epochs explore all channels alike, so with a new one they begin again. Means stay."""
        super().adopt(former, origins)
        if None not in origins:
            self._exploitations = max(former._exploitations - (former.phase == "exploit"), 0)
            self._explorations = former._explorations - (former.phase == "explore")
            self.phase, self._left = "exploit", 0
