"""What the learning baselines share: counts of states, and the handling of gaps in the data."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from cradio.policies.base import Policy, Problem
from cradio.policies.gaps import DataGaps
from cradio.policies.reporting import mean_stat
from cradio.policies.samples import count_states
from cradio.slot.arrays import Floats
from cradio.slot.channels import States
from cradio.slot.reindexing import Reindexing
from cradio.slot.stats import Stat


class Baseline(Policy):
    def __init__(self, problem: Problem, options: Any) -> None:
        super().__init__(problem, options)
        self._seen = [[0] * len(problem.rewards) for _ in range(problem.channels)]
        self._observations = 0
        self._gaps = DataGaps()

    def update(self, slot: int, channel: int, state: int) -> None:
        self._seen[channel][state] += 1
        self._observations += 1
        if self._gaps.unresponsive:
            self._gaps.unresponsive.pop(channel, None)

    def _update_all(self, channel: int, states: States) -> int:
        counts = count_states(bytearray(states.astype(np.int8).data), len(self.problem.rewards))
        for state, count in enumerate(counts):
            self._seen[channel][state] += count
        self._observations += len(states)
        self._gaps.unresponsive.pop(channel, None)
        return len(states)

    def no_data(self, slot: int, channel: int) -> None:
        observations = sum(self._seen[channel])
        if self._gaps.note(slot, channel, observations, known=observations > 0):
            self._give_up(channel)

    def data_again(self, slot: int, channel: int) -> None:
        self._gaps.unresponsive.pop(channel, None)

    def _give_up(self, channel: int) -> None:
        """Called when the channel is set aside, so that the policy ends any stay on it."""

    def _excluded(self, slot: int) -> list[int]:
        return self._gaps.excluded(slot, self.problem.channels)

    def _means(self) -> Floats:
        """Each channel's mean reward, or NaN if it was never observed."""
        seen = np.array(self._seen, np.float64)
        with np.errstate(invalid="ignore"):
            shares = seen / seen.sum(axis=1, keepdims=True)
        means: Floats = (shares * self.problem.rewards).sum(axis=1)
        return means

    def _highest_mean(self, slot: int) -> int:
        means = np.nan_to_num(self._means(), nan=np.finfo(np.float64).min)
        means[self._excluded(slot)] = -np.inf
        return int(means.argmax())

    def stats(self) -> Sequence[Stat]:
        return (mean_stat(self._means().tolist()),)

    def snapshot(self) -> dict[str, Any]:
        return {
            "seen": [list(counts) for counts in self._seen],
            "silence": self._gaps.snapshot(),
            "phase": self.phase,
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._seen = [list(counts) for counts in snapshot["seen"]]
        self._observations = sum(map(sum, self._seen))
        self._gaps.restore(snapshot["silence"])
        self.phase = snapshot["phase"]

    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        reindexing = Reindexing(origins)
        self._seen = reindexing.rows(former._seen, self._seen)
        self._observations = sum(map(sum, self._seen))
        self._gaps.adopt(former._gaps, reindexing)
