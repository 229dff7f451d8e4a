"""Lets a two-state model serve any finite set of states, by sorting them into idle and busy."""

from collections.abc import Sequence

from cradio.policies.markov.records import FLOATS, Math


class RewardClasses:
    """A state is idle if its reward is over halfway up. Each channel has a mean for each class.

    A channel's `sums` are the count and the total reward of the busy class, then of the idle.
    """

    def __init__(self, rewards: Sequence[float]) -> None:
        self._rewards = rewards
        halfway = min(rewards) / 2 + max(rewards) / 2
        self.of_state = [int(reward > halfway) for reward in rewards]
        busy = [reward for reward in rewards if reward <= halfway]
        idle = [reward for reward in rewards if reward > halfway] or busy
        self._ranges = [(min(busy), max(busy)), (min(idle), max(idle))]
        self.mixed = any(low < high for low, high in self._ranges)
        """Whether a class holds several rewards. If not, there is nothing to learn."""

    def add(self, sums: list[float], state: int) -> None:
        start = 2 * self.of_state[state]
        sums[start] += 1
        sums[start + 1] += self._rewards[state]

    def decay(self, sums: list[float], factor: float, limit: float, ops: Math = FLOATS) -> None:
        if self.mixed:
            factor = ops.minimum(factor, limit / (sums[0] + sums[2] + 1))
            sums[:] = [each * factor for each in sums]

    def means(
        self, sums: list[float], ops: Math = FLOATS, *, optimistic: bool = False
    ) -> tuple[float, float]:
        """The channel's reward when busy and when idle."""
        if not self.mixed:
            return self._ranges[0][0], self._ranges[1][0]
        (busy_low, busy_high), (low, high) = self._ranges
        busy = (sums[1] + (busy_low + busy_high) / 20.0) / (sums[0] + 0.1)
        idle = (sums[3] + (low + high) / 20.0) / (sums[2] + 0.1)
        if optimistic:
            busy = busy + (busy_high - busy_low) / ops.sqrt(2.0 * sums[0] + 1.0)
            idle = idle + (high - low) / ops.sqrt(2.0 * sums[2] + 1.0)
        return ops.minimum(busy, busy_high), ops.minimum(idle, high)
