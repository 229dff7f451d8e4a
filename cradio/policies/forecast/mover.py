"""Whether a change of channel pays for the slots that it loses.

Each channel is worth the most that a stay of any length is expected to earn above the policy's
usual rate. A channel that must be tuned to first earns nothing for a while.
"""

from collections.abc import Collection
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from cradio.policies.base import Problem
from cradio.policies.forecast.stored import Stored

LEAST_COST: Final = 0.1
"""A switch that loses less of a slot than this counts as free."""
_RATE_MEMORY: Final = 300
_EXACT_SLOTS: Final = 12


class Mover(Stored):
    shared = ("rate", "slots")

    def __init__(self, problem: Problem) -> None:
        self._cost, self._delay = problem.switch_cost, round(problem.switch_cost)
        low, high = min(problem.rewards), max(problem.rewards)
        # A lost slot earns nothing, and must not look better than a busy one.
        self._lost = -max(low, 0) / (high - low or 1)
        horizon = min(16 + 30 * self._cost, 2.0**40)
        far = np.geomspace(_EXACT_SLOTS, horizon, 12).round()
        edges = np.unique(np.append(np.arange(_EXACT_SLOTS), far)).astype(np.int64)
        self._widths = np.diff(edges)
        self.ahead = np.append(edges[:-1], edges[:-1] + self._delay)
        """The slots from now for which `choose` wants chances: to stay by, then to move by."""
        self.rate, self.slots = 0.0, 0.0
        """The recent mean of what a slot was expected to earn, from 0 to 1, and over how many."""

    def choose(self, channel: int, outlook: NDArray[Any], barred: Collection[int]) -> int:
        """The channel for this slot, given the one in use and each one's chances `ahead`."""
        best = self._best(channel, outlook, barred)
        if best != channel:
            self._earn(self._lost, self._cost)
        self._earn(float(outlook[best, 0 if best == channel else len(self._widths)]), 1)
        return best

    def _best(self, channel: int, outlook: NDArray[Any], barred: Collection[int]) -> int:
        steps = len(self._widths)
        gains = (outlook - self.rate).reshape(-1, 2, steps) * self._widths
        staying = gains[channel, 0].cumsum().max()
        moving = gains[:, 1].cumsum(axis=1).max(axis=1)
        moving[[channel, *barred]] = -np.inf
        best = int(moving.argmax())
        if moving[best] + self._cost * (self._lost - self.rate) <= staying:
            return channel
        # A move that pays now may still pay once this channel has had its good slots.
        if outlook[channel, 0] > max(self.rate, outlook[best, steps] - 0.05):
            return channel
        return best

    def _earn(self, chance: float, slots: float) -> None:
        self.slots = min(self.slots, _RATE_MEMORY + 30 * self._cost) + slots
        self.rate += (chance - self.rate) * slots / self.slots
