"""Thompson sampling (Thompson, 1933), which takes slots to be independent.

Each channel's mean has a Beta posterior, uniform at first. In each slot, draw from every posterior
and take the highest. Rewards are scaled to [0, 1], and one in between counts as part of a success.

A posterior moves only when its channel is played. So draws are made for many slots at once, and
only the channels played since then are drawn again in each slot. The law of a choice is the same.

>>> from cradio import policies
>>> thompson = policies.create("thompson", channels=2, seed=1)
>>> for slot in range(1, 101):
...     channel = thompson.select(slot)
...     thompson.update(slot, channel, state=channel)  # 0 is always busy, 1 always idle
>>> thompson.select(101)
1
"""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from cradio.policies.base import Problem
from cradio.policies.baselines.baseline import Baseline
from cradio.simulation.chains import Floats
from cradio.slot.moves import Moves

_MAX_SLOTS_AHEAD = 64
_MAX_DRAWS_AHEAD = 4096
_STALE = -1.0


class Thompson(Baseline):
    def __init__(self, problem: Problem, options: Any) -> None:
        super().__init__(problem, options)
        low, high = min(problem.rewards), max(problem.rewards)
        self._success = [(reward - low) / (high - low or 1) for reward in problem.rewards]
        self._alpha, self._beta = [1.0] * problem.channels, [1.0] * problem.channels
        self._random = np.random.Generator(np.random.PCG64(problem.seed))
        self._slots_ahead = max(min(_MAX_DRAWS_AHEAD // problem.channels, _MAX_SLOTS_AHEAD), 1)
        self._draws = np.empty((0, problem.channels))  # a row a slot, used from the last up
        self._highest: list[float] = []  # of each row that is left
        self._played: list[int] = []  # since the rows were drawn

    def select(self, slot: int) -> int:
        if not self._highest:
            shape = (self._slots_ahead, self.problem.channels)
            self._draws = self._random.beta(self._alpha, self._beta, shape)
            self._played = []
            self._rank(self._slots_ahead)
        highest, best = self._highest.pop(), None
        row, played = len(self._highest), self._played
        if self._silence.channels:
            resting = self._resting(slot)
            self._draws[row, resting] = _STALE
            highest = self._draws[row].max()
            played = [channel for channel in played if channel not in resting]
        for channel in played:
            draw = self._random.beta(self._alpha[channel], self._beta[channel])
            if draw > highest:
                highest, best = draw, channel
        return int(self._draws[row].argmax()) if best is None else best

    def values(self, slot: int) -> Floats:
        self._highest = []
        low, high = min(self.problem.rewards), max(self.problem.rewards)
        return low + (high - low) * self._random.beta(self._alpha, self._beta)

    def update(self, slot: int, channel: int, state: int) -> None:
        Baseline.update(self, slot, channel, state)
        success = self._success[state]
        self._alpha[channel] += success
        self._beta[channel] += 1 - success
        if channel not in self._played and self._highest:
            self._played.append(int(channel))
            self._draws[:, channel] = _STALE
            self._rank(len(self._highest))

    def _rank(self, rows: int) -> None:
        self._highest = self._draws[:rows].max(axis=1).tolist()

    def snapshot(self) -> dict[str, Any]:
        generator = self._random.bit_generator.state["state"]
        return super().snapshot() | {
            "alpha": list(self._alpha),
            "beta": list(self._beta),
            "draws": self._draws[: len(self._highest)].tolist(),
            "played": list(self._played),
            # As text, since many readers of JSON would round numbers of 128 bits.
            "random": {key: hex(number) for key, number in generator.items()},
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self._alpha, self._beta = list(snapshot["alpha"]), list(snapshot["beta"])
        self._draws = np.array(snapshot["draws"], np.float64).reshape(-1, self.problem.channels)
        self._played = list(snapshot["played"])
        self._rank(len(self._draws))
        generator = {key: int(text, 16) for key, text in snapshot["random"].items()}
        bits = self._random.bit_generator
        bits.state = {**bits.state, "state": generator}

    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        super().adopt(former, origins)
        moves, self._random = Moves(origins), former._random
        self._alpha = moves.rows(former._alpha, self._alpha)
        self._beta = moves.rows(former._beta, self._beta)
