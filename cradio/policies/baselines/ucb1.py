"""UCB1 (Auer, Cesa-Bianchi and Fischer, 2002), which takes slots to be independent.

Observe each channel once. Then take the highest mean + sqrt(L ln t / n), where n is the channel's
observations and t their total. Rewards that span more than 1 widen the bonus to match.

>>> from cradio import policies
>>> ucb1 = policies.create("ucb1", channels=2)
>>> for slot in range(1, 101):
...     channel = ucb1.select(slot)
...     ucb1.update(slot, channel, state=channel)  # 0 is always busy, 1 always idle
>>> ucb1.select(101)
1
"""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from pydantic import Field

from cradio.policies.base import Problem
from cradio.policies.baselines.baseline import Baseline
from cradio.policies.baselines.confidence import ConfidenceBounds
from cradio.settings.section import Section
from cradio.slot.arrays import Floats
from cradio.slot.reindexing import Reindexing


class Ucb1(Baseline):
    class Options(Section):
        L: float = Field(2.0, ge=0, le=1e12)
        """The weight of exploration."""

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        span = max(max(problem.rewards) - min(problem.rewards), 1)
        self._bounds = ConfidenceBounds(problem.channels, options.L * span * span)

    def select(self, slot: int) -> int:
        return self._bounds.highest(self._excluded(slot) if self._gaps.unresponsive else ())

    def values(self, slot: int) -> Floats:
        return self._bounds.indices()

    def update(self, slot: int, channel: int, state: int) -> None:
        Baseline.update(self, slot, channel, state)
        self._bounds.add(channel, self.problem.rewards[state], 1)

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"bounds": self._bounds.snapshot()}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self._bounds.restore(snapshot["bounds"])

    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        super().adopt(former, origins)
        self._bounds.adopt(former._bounds, Reindexing(origins))
