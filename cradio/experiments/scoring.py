"""The score of one policy in one run, net of the slots that it lost to retuning.

A lost slot earns nothing and counts as not idle. A slot with no data is left out.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cradio.experiments.player import Choices
from cradio.simulation.scenarios import Scenario
from cradio.slot.arrays import Floats
from cradio.slot.blocks import Block
from cradio.slot.channels import IDLE, UNKNOWN, States

COUNTS = ("slots", "missed", "lost", "idle", "on_best", "switches", "moves", "granted")
"""The fields of an Outcome that add up over blocks and runs."""


@dataclass(frozen=True, slots=True)
class Outcome:
    slots: int
    missed: int
    """Slots with no data."""
    lost: int
    """Slots spent on retuning."""
    idle: int
    on_best: int
    """Slots in which the best channel was the chosen one."""
    switches: int
    reward: float
    regret: float
    curve: Floats
    """The regret at each of the marked slots."""
    collisions: int | None = None
    """Link-slots on another link's frequencies. With links, every count is in link-slots."""
    moves: int = 0
    """How often a link left a busy channel within a slot."""
    granted: int = 0
    """Link-slots with a grant to send."""
    sensing_bound: Mapping[str, int] | None = None
    """The `counts` of this run's SensingBound."""

    @property
    def idle_share(self) -> float:
        counted = self.slots - self.missed
        return self.idle / counted if counted else math.nan


class Score(ABC):
    """Regret is also recorded at the slots `marks`, which must be in ascending order."""

    def __init__(
        self, rewards: Sequence[float], idle: Sequence[bool], marks: Sequence[int]
    ) -> None:
        self._rewards = np.array([*rewards, 0.0])  # UNKNOWN is -1, and picks the last
        self._idle = np.array(idle)
        self._marks = np.array(marks, np.int64)
        self._state_counts = np.zeros(len(rewards), np.int64)
        self._slots = self._lost = self._on_best = self._switches = 0
        self._regret = 0.0
        self._curve: list[float] = []

    def add(self, block: Block, choices: Choices) -> None:
        rows = len(block.states)
        self._slots += rows
        self._lost += int(np.count_nonzero(choices.lost))
        self._switches += choices.switches
        ends = self._marks - block.first_slot + 1
        ends = np.append(ends[(ends > 0) & (ends <= rows)], rows)
        truth = block.states if block.truth is None else block.truth
        met, regrets = self._judge(block.first_slot, truth, choices, ends)
        *marked, self._regret = regrets.tolist()
        self._curve += marked
        for state in range(len(self._state_counts)):
            self._state_counts[state] += np.count_nonzero(met == state)

    @abstractmethod
    def _judge(
        self, first_slot: int, truth: States, choices: Choices, ends: NDArray[np.int64]
    ) -> tuple[States, Floats]:
        """The state found in each row, and the run's regret after each count of rows in `ends`."""

    def outcome(self) -> Outcome:
        return Outcome(
            slots=self._slots,
            missed=self._slots - self._lost - int(self._state_counts.sum()),
            lost=self._lost,
            idle=int(self._state_counts[self._idle].sum()),
            on_best=self._on_best,
            switches=self._switches,
            reward=math.fsum(self._state_counts * self._rewards[:-1]),
            regret=self._regret,
            curve=np.array(self._curve),
        )


class ExactScore(Score):
    """Regret against the channel with the highest mean, on the same sample path.

    Its expectation is slots x best mean - reward, but it lacks the noise of the path itself.
    """

    def __init__(self, scenario: Scenario, marks: Sequence[int] = ()) -> None:
        super().__init__(scenario.rewards, scenario.idle, marks)
        self._scenario = scenario

    def _judge(
        self, first_slot: int, truth: States, choices: Choices, ends: NDArray[np.int64]
    ) -> tuple[States, Floats]:
        best = self._scenario.best_at(first_slot)
        self._on_best += sum(int(np.count_nonzero(choices.channels == each)) for each in best)
        # Regret changes only in the rows spent away from the best channel, which are usually few.
        away = np.flatnonzero((choices.channels != best[0]) | choices.lost)
        instead = np.where(choices.lost[away], UNKNOWN, truth[away, choices.channels[away]])
        met = truth[:, best[0]].copy()
        gaps = self._rewards.take(met[away]) - self._rewards.take(instead)
        met[away] = instead
        return met, self._regret + np.append(0, gaps.cumsum())[np.searchsorted(away, ends)]


class HindsightScore(Score):
    """The most that any fixed channel gains on the policy, in the slots where both are known.

    The best channel is the one with the most idle slots.
    """

    def __init__(self, channels: int, rewards: Sequence[float], marks: Sequence[int] = ()) -> None:
        super().__init__(rewards, [state == IDLE for state in range(len(rewards))], marks)
        self._gains = np.zeros(channels)
        self._selected = np.zeros(channels, np.int64)
        self._idle_slots = np.zeros(channels, np.int64)

    def _judge(
        self, first_slot: int, truth: States, choices: Choices, ends: NDArray[np.int64]
    ) -> tuple[States, Floats]:
        self._selected += np.bincount(choices.channels, minlength=len(self._selected))
        self._idle_slots += (truth == IDLE).sum(axis=0, dtype=np.int32)
        self._on_best = int(self._selected[self._idle_slots == self._idle_slots.max()].sum())
        met = truth[np.arange(len(truth)), choices.channels]
        counted = (met != UNKNOWN) | choices.lost
        met[choices.lost] = UNKNOWN
        known = (truth != UNKNOWN).T
        gains = np.zeros((len(ends), len(known)))
        for state in np.flatnonzero(self._rewards).tolist():
            ahead = ((truth == state).T & counted).view(np.int8) - (known & (met == state))
            sums = [each.sum(axis=1, dtype=np.int32) for each in np.split(ahead, ends[:-1], axis=1)]
            gains += self._rewards[state] * np.array(sums)
        totals = self._gains + gains.cumsum(axis=0)
        self._gains = totals[-1]
        return met, totals.max(axis=1)
