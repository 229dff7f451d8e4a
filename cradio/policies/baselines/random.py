"""Picks a channel uniformly at random in every slot. Any policy that learns should beat it.

>>> from cradio import policies
>>> hopper = policies.create("random", channels=3, seed=1)
>>> sorted({hopper.select(slot) for slot in range(1, 100)})
[0, 1, 2]
"""

import random
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from cradio.policies.base import Policy, Problem
from cradio.slot.arrays import Floats


class Random(Policy):
    def __init__(self, problem: Problem, options: Any) -> None:
        super().__init__(problem, options)
        self._random = random.Random(problem.seed)

    def select(self, slot: int) -> int:
        return int(self._random.random() * self.problem.channels)

    def values(self, slot: int) -> Floats:
        low, high = min(self.problem.rewards), max(self.problem.rewards)
        return np.array([self._random.uniform(low, high) for _ in range(self.problem.channels)])

    def update(self, slot: int, channel: int, state: int) -> None:
        pass

    def snapshot(self) -> dict[str, Any]:
        version, words, _ = self._random.getstate()
        return {"random": [version, list(words)]}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        version, words = snapshot["random"]
        self._random.setstate((version, tuple(words), None))

    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        self.restore(former.snapshot())
