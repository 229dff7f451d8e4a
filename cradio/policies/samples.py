"""Sample means kept as counts of states, so that they are exact and equal means tie."""

from collections.abc import Sequence
from fractions import Fraction
from math import lcm
from operator import add, mul

import numpy as np
from numpy.typing import NDArray

_FEW = 4096
"""Up to this many states x slots, counting each state in turn is faster than calling NumPy."""


def count_states(states: bytearray, kinds: int) -> list[int]:
    """How often each of the states from 0 to `kinds` - 1 occurs."""
    if kinds == 2 and len(states) > _FEW // 8:
        ones = int(np.count_nonzero(np.frombuffer(states, np.uint8)))
        return [len(states) - ones, ones]
    if kinds * len(states) <= _FEW:
        return list(map(states.count, range(kinds)))
    counts: list[int] = np.bincount(np.frombuffer(states, np.uint8), minlength=kinds).tolist()
    return counts


class Samples:
    """Each channel's number of samples (`sizes`) and mean reward (`means`: -inf with none)."""

    def __init__(self, channels: int, rewards: Sequence[float]) -> None:
        # Rewards count as the decimals that were written, so that 0.1 + 0.2 ties with 0.3.
        exact = [Fraction(str(float(reward))) for reward in rewards]
        self._scale = lcm(*(reward.denominator for reward in exact))
        self._rewards = [int(reward * self._scale) for reward in exact]
        self._counts = [[0] * len(rewards) for _ in range(channels)]
        self._sizes = np.zeros(channels)
        self._means = np.full(channels, -np.inf)
        self._changed: set[int] = set()

    @property
    def sizes(self) -> NDArray[np.float64]:
        self._refresh()
        return self._sizes

    @property
    def means(self) -> NDArray[np.float64]:
        self._refresh()
        return self._means

    def add(self, channel: int, counts: Sequence[int]) -> None:
        self._counts[channel] = list(map(add, self._counts[channel], counts))
        self._changed.add(channel)

    def clear(self, channel: int) -> None:
        self._counts[channel] = [0] * len(self._rewards)
        self._changed.add(channel)

    def mean_with(self, channel: int, counts: Sequence[int]) -> float:
        """What the mean would be after `add`."""
        return self._mean(list(map(add, self._counts[channel], counts)))

    def snapshot(self) -> list[list[int]]:
        return [list(counts) for counts in self._counts]

    def restore(self, snapshot: Sequence[Sequence[int]]) -> None:
        self._counts = [list(counts) for counts in snapshot]
        self._changed = set(range(len(self._sizes)))
        self._refresh()

    def _mean(self, counts: Sequence[int]) -> float:
        size = sum(counts)
        total: int = sum(map(mul, counts, self._rewards))
        return total / (size * self._scale) if size else -np.inf

    def _refresh(self) -> None:
        while self._changed:
            channel = self._changed.pop()
            self._sizes[channel] = sum(self._counts[channel])
            self._means[channel] = self._mean(self._counts[channel])
