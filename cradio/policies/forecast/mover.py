"""Whether a change of channel pays for the slots that it loses.

Each channel is worth the most that a stay is expected to earn above the policy's usual rate: one
of any fixed length, or one that ends at the first busy slot. A channel that must be tuned to first
earns nothing for a while.
"""

from collections.abc import Collection
from typing import Final, NamedTuple

import numpy as np

from cradio.policies.base import Problem
from cradio.policies.forecast.stored import Stored
from cradio.slot.arrays import Integers, Mask, Series

LEAST_COST: Final = 0.1
"""A switch that loses less of a slot than this counts as free."""
HORIZON: Final = 16, 30
"""The longest stay that is weighed: some slots, and so many more for each that a switch loses."""
MOVING_PAYS: Final = 0.04
"""By this much must the rate pass the best channel's mean, for moving about to be the rule."""
BACK: Final = 0.5
"""Switches charged for the way back from a visit."""
SETTLE: Final = 4.0
"""Switches that a move for good must save, so that noise in the means makes none."""
RATE_MEMORY: Final = 300
_EXACT_SLOTS: Final = 12
_CLEARLY: Final = 0.1


class Steps(NamedTuple):
    """Stretches of the slots to come, longer the further off they are."""

    ahead: Integers
    """Slots from now to the middle of each."""
    widths: Integers

    def resolve(self, periods: Integers) -> Mask:
        """By channel and stretch, whether one phase of the channel's period can stand for it."""
        fine: Mask = periods[:, None] > 8 * (self.widths - 1)
        return fine


class Outlook(NamedTuple):
    chances: Series
    """By channel and stretch."""
    means: Series
    runs: Series
    """The mean length of each channel's idle runs, or 0 where a schedule ends them."""


class Mover(Stored):
    shared = ("rate", "slots")

    def __init__(self, problem: Problem) -> None:
        self._cost = problem.switch_cost
        low, high = min(problem.rewards), max(problem.rewards)
        # A lost slot earns nothing, and must not look better than a busy one.
        self._lost = -max(low, 0) / (high - low or 1)
        self._horizon = min(HORIZON[0] + HORIZON[1] * self._cost, 2.0**40)
        far = np.geomspace(_EXACT_SLOTS, self._horizon, 28).round()
        edges = np.unique(np.append(np.arange(_EXACT_SLOTS), far)).astype(np.int64)
        self._widths = np.diff(edges)
        middles = edges[:-1] + self._widths // 2
        delay = round(min(self._cost, 2.0**40))
        self.steps = Steps(np.append(middles, middles + delay), np.tile(self._widths, 2))
        """From now, to stay by, and then from the arrival, to move by."""
        self.rate, self.slots = 0.0, 0.0
        """The recent mean of what a slot was expected to earn, from 0 to 1, and over how many."""

    def stays(self, chance: float, highest: float) -> bool:
        """Whether the channel in use is so good now that no outlook is needed."""
        if chance < max(min(self.rate + 0.02, 0.98), highest - 0.1):
            return False
        self._earn(chance, 1)
        return True

    def choose(self, channel: int, outlook: Outlook, barred: Collection[int]) -> int:
        """The channel for this slot, given the one in use."""
        best = self._best(channel, outlook, [channel, *barred])
        if best != channel:
            self._earn(self._lost, self._cost)
        self._earn(outlook.chances.item(best, 0 if best == channel else len(self._widths)), 1)
        return best

    def _best(self, channel: int, outlook: Outlook, barred: list[int]) -> int:
        chances, means, runs = outlook
        # Staying on the best channel is always open, so a slot lost is worth no less than that.
        fixed = float(means.max())
        rate = max(self.rate, fixed)
        price = self._cost * (rate - self._lost)
        chances = chances.reshape(-1, 2, len(self._widths))
        sums = ((chances - rate) * self._widths).cumsum(axis=2)
        timed = sums.max(axis=2, where=chances > rate, initial=-np.inf)
        run = runs / (1 + runs / self._horizon) * (1 - rate)
        waiting = run[channel] - rate / (chances.item(channel, 0, 0) + 1e-6)
        staying = max(timed[channel, 0], sums[channel, 0, -1], waiting if run[channel] else -np.inf)
        visits = np.maximum(timed[:, 1], np.where(run, chances[:, 1, 0] * run - rate, -np.inf))
        settling = sums[:, 1, -1]
        # A move that is put off by a slot trades the first slot there for this one here.
        early = chances[:, 1, 0] < chances[channel, 0, 0] - _CLEARLY
        visits[early] = visits[barred] = settling[barred] = -np.inf
        # The rate of a policy that gains by moving about holds its switches. One that does not
        # gain must also pay for the way back.
        back = BACK * max(1 - (rate - fixed) / MOVING_PAYS, 0)
        if visits.max() - price * (1 + back) > staying:
            return int(visits.argmax())
        # No one wait on a poor channel loses as much as a switch, but a long stay there does.
        if staying < 0 and settling.max() - SETTLE * price > sums[channel, 0, -1]:
            return int(settling.argmax())
        return channel

    def _earn(self, chance: float, slots: float) -> None:
        self.slots = min(self.slots, RATE_MEMORY + self._horizon) + slots
        self.rate += (chance - self.rate) * slots / self.slots
