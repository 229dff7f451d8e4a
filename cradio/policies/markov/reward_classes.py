"""Lets a two-state model serve any finite set of states, by sorting them into idle and busy."""

import math
from collections.abc import Sequence


class RewardClasses:
    """A state is idle if its reward is over halfway up. Each channel has a mean for each class."""

    def __init__(self, channels: int, rewards: Sequence[float]) -> None:
        self._rewards = rewards
        halfway = min(rewards) / 2 + max(rewards) / 2
        self.of_state = [int(reward > halfway) for reward in rewards]
        busy = [reward for reward in rewards if reward <= halfway]
        idle = [reward for reward in rewards if reward > halfway] or busy
        self._ranges = [(min(busy), max(busy)), (min(idle), max(idle))]
        self.mixed = any(low < high for low, high in self._ranges)
        """Whether a class holds several rewards. If not, there is nothing to learn."""
        self.sums = [[0.0] * 4 for _ in range(channels)] if self.mixed else []
        """For each channel: the count and the total reward of the busy class, then of the idle."""

    def add(self, channel: int, state: int) -> None:
        sums, start = self.sums[channel], 2 * self.of_state[state]
        sums[start] += 1
        sums[start + 1] += self._rewards[state]

    def fade(self, channel: int, factor: float, most: float) -> None:
        if self.mixed:
            sums = self.sums[channel]
            factor = min(factor, most / (sums[0] + sums[2] + 1))
            self.sums[channel] = [each * factor for each in sums]

    def means(self, channel: int, *, hopeful: bool = False) -> tuple[float, float]:
        """The channel's reward when busy and when idle."""
        if not self.mixed:
            return self._ranges[0][0], self._ranges[1][0]
        sums, means = self.sums[channel], []
        for (low, high), count, total in zip(self._ranges, sums[::2], sums[1::2], strict=True):
            mean = (total + (low + high) / 20) / (count + 0.1)
            means.append(min(mean + hopeful * (high - low) / math.sqrt(2 * count + 1), high))
        return means[0], means[1]
