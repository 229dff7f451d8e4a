"""The score of one policy in one run, net of the slots that it lost to retuning.

A lost slot earns nothing and counts as not idle. A slot with no data counts for nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cradio.blocks import Block
from cradio.chains import Floats
from cradio.channels import IDLE, UNKNOWN
from cradio.experiments.player import Choices
from cradio.policies.base import Problem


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

    @property
    def idle_share(self) -> float:
        counted = self.slots - self.missed
        return self.idle / counted if counted else float("nan")


class Score:
    """Regret is `exact` where the problem has a model, and otherwise in `hindsight`.

    Exact regret is taken against the best-mean channel on the same sample path. That has the
    expectation of slots x best mean - reward, without the noise that all policies share.
    Hindsight regret is the most that any fixed channel gains on the policy, over the slots in
    which both are known.
    """

    def __init__(self, problem: Problem, marks: Sequence[int] = ()) -> None:
        self._model = problem.model
        # UNKNOWN is -1, so it picks the entry that is appended here.
        self._rewards = np.array([*problem.rewards, 0.0])
        self._idle_states = np.array([*(self._model.idle if self._model else (False, True)), False])
        self._marks = np.array(marks, np.int64)
        self._curve: list[float] = []
        self._gains = np.zeros(1 if self._model else problem.channels)
        self._selected = np.zeros(problem.channels, np.int64)
        self._idle_cells = np.zeros(problem.channels, np.int64)
        self._slots = self._missed = self._lost = self._idle = self._on_best = self._switches = 0
        self._reward = 0.0

    def add(self, block: Block, choices: Choices, best: Sequence[int] = ()) -> None:
        """`best` are the channels that share the highest mean, where there is a model."""
        truth = (block.states if block.truth is None else block.truth).T
        rows = truth.shape[1]
        met = truth.take(choices.channels * rows + np.arange(rows))
        missed = (met == UNKNOWN) & ~choices.lost
        met[choices.lost] = UNKNOWN
        indices = met.astype(np.intp)
        earned = self._rewards.take(indices)
        self._slots += rows
        self._missed += int(np.count_nonzero(missed))
        self._lost += int(np.count_nonzero(choices.lost))
        self._idle += int(np.count_nonzero(self._idle_states.take(indices)))
        self._switches += choices.switches
        self._reward += float(earned.sum())

        ends = self._marks - block.first_slot + 1
        ends = ends[(ends > 0) & (ends <= rows)]
        starts = np.concatenate(([0], ends[ends < rows]))
        if self._model:
            self._on_best += sum(int(np.count_nonzero(choices.channels == each)) for each in best)
            gaps = (self._rewards.take(truth[best[0]]) - earned)[None]
            gains = np.add.reduceat(gaps, starts, axis=1)
        else:
            self._selected += np.bincount(choices.channels, minlength=len(truth))
            self._idle_cells += np.count_nonzero(truth == IDLE, axis=1)
            gains = self._gains_in_hindsight(truth, met, missed, starts)
        totals = self._gains[:, None] + gains.cumsum(axis=1)
        self._curve += totals.max(axis=0)[: len(ends)].tolist()
        self._gains = totals[:, -1]

    def _gains_in_hindsight(
        self,
        truth: NDArray[np.int8],
        met: NDArray[np.int8],
        missed: NDArray[np.bool_],
        starts: NDArray[np.int64],
    ) -> Floats:
        known = truth != UNKNOWN
        gains = np.zeros((len(truth), len(starts)))
        for state in np.flatnonzero(self._rewards):
            ahead = ((truth == state) & ~missed).view(np.int8) - (known & (met == state))
            gains += self._rewards[state] * np.add.reduceat(ahead, starts, axis=1, dtype=np.int32)
        return gains

    def outcome(self) -> Outcome:
        most_idle = self._idle_cells == self._idle_cells.max()
        return Outcome(
            slots=self._slots,
            missed=self._missed,
            lost=self._lost,
            idle=self._idle,
            on_best=self._on_best if self._model else int(self._selected[most_idle].sum()),
            switches=self._switches,
            reward=self._reward,
            regret=float(self._gains.max()),
            curve=np.array(self._curve),
        )
