"""Decides whether a change of channel pays for the slots that it loses.

A channel's worth is the most that a stay on it is expected to earn above the policy's usual reward
rate. The stay may have any fixed length, or end at the first busy slot. A channel other than the
present one earns nothing until the radio has retuned.
"""

from collections.abc import Collection
from typing import Final, NamedTuple

import numpy as np

from cradio.policies.base import Problem
from cradio.policies.forecast.checkpointing import Checkpointed
from cradio.slot.arrays import Integers, Mask, Series

HORIZON_SLOTS: Final = 16
HORIZON_PER_COST: Final = 30
"""The longest stay considered is HORIZON_SLOTS, plus this many for each slot of a switch's cost."""
HOPPING_GAIN: Final = 0.04
"""If the reward rate exceeds the best channel's mean by this much, no return trip is charged."""
RETURN_SWITCHES: Final = 0.5
"""Switches that are otherwise charged for the return from a short visit to another channel."""
LASTING_MOVE_SWITCHES: Final = 4.0
"""A lasting move must gain the price of this many switches, so that noisy means cause none."""
RATE_MEMORY: Final = 300
"""The reward rate is a moving mean over this many slots, plus the horizon."""
_SINGLE_SLOTS: Final = 12
"""The first intervals are one slot long each."""
_CLEAR_MARGIN: Final = 0.1


class Intervals(NamedTuple):
    """The coming slots, cut into intervals that grow longer with their distance from now."""

    ahead: Integers
    """Slots from now to the middle of each interval."""
    widths: Integers

    def resolve(self, periods: Integers) -> Mask:
        """By channel and interval: whether it is short enough to lie at one phase of the period."""
        fine: Mask = periods[:, None] > 8 * (self.widths - 1)
        return fine


class Outlook(NamedTuple):
    """A forecast over many slots."""

    chances: Series
    """By channel and interval."""
    means: Series
    runs: Series
    """The mean length of each channel's idle runs, or 0 where a schedule ends them."""


class SwitchingRule(Checkpointed):
    OTHER_KEYS = {"rate": "rate", "slots": "rate_slots"}

    def __init__(self, problem: Problem) -> None:
        self._cost = problem.switch_cost
        low, high = min(problem.rewards), max(problem.rewards)
        # A lost slot earns nothing, and must not look better than a busy one.
        self._lost_reward = -max(low, 0) / (high - low or 1)
        self._horizon = min(HORIZON_SLOTS + HORIZON_PER_COST * self._cost, 2.0**40)
        far = np.geomspace(_SINGLE_SLOTS, self._horizon, 28).round()
        edges = np.unique(np.append(np.arange(_SINGLE_SLOTS), far)).astype(np.int64)
        self._widths = np.diff(edges)
        middles = edges[:-1] + self._widths // 2
        delay = round(min(self._cost, 2.0**40))
        self.intervals = Intervals(np.append(middles, middles + delay), np.tile(self._widths, 2))
        """The first half start now, for staying. The second half start after a retune."""
        self.rate = 0.0
        """The recent mean of a slot's expected reward, from 0 to 1."""
        self.rate_slots = 0.0
        """How many slots that mean covers."""

    def stays(self, chance: float, highest: float) -> bool:
        """Whether the present channel is so good now that it stays without an outlook."""
        if chance < max(min(self.rate + 0.02, 0.98), highest - 0.1):
            return False
        self._add_to_rate(chance, 1)
        return True

    def choose(self, channel: int, outlook: Outlook, excluded: Collection[int]) -> int:
        """The channel for this slot, given the present `channel`."""
        best = self._best(channel, outlook, [channel, *excluded])
        if best != channel:
            self._add_to_rate(self._lost_reward, self._cost)
        first_interval = 0 if best == channel else len(self._widths)
        self._add_to_rate(outlook.chances.item(best, first_interval), 1)
        return best

    def _best(self, channel: int, outlook: Outlook, excluded: list[int]) -> int:
        chances, means, runs = outlook
        # It can always stay on the best channel, so a lost slot costs at least that channel's mean.
        best_mean = float(means.max())
        rate = max(self.rate, best_mean)
        price = self._cost * (rate - self._lost_reward)
        chances = chances.reshape(-1, 2, len(self._widths))  # axis 1: from now, or after a retune
        gains = ((chances - rate) * self._widths).cumsum(axis=2)
        best_timed = gains.max(axis=2, where=chances > rate, initial=-np.inf)
        run_gain = runs / (1 + runs / self._horizon) * (1 - rate)
        waiting = run_gain[channel] - rate / (chances.item(channel, 0, 0) + 1e-6)
        to_horizon = gains[channel, 0, -1]
        staying = max(best_timed[channel, 0], to_horizon, waiting if run_gain[channel] else -np.inf)
        until_busy = np.where(run_gain, chances[:, 1, 0] * run_gain - rate, -np.inf)
        visits, lasting = np.maximum(best_timed[:, 1], until_busy), gains[:, 1, -1]
        # Putting a move off by a slot trades the first slot there for this slot here.
        too_early = chances[:, 1, 0] < chances[channel, 0, 0] - _CLEAR_MARGIN
        visits[too_early] = visits[excluded] = lasting[excluded] = -np.inf
        # If the policy gains by hopping, its rate already includes the cost of its switches.
        # If it does not, a visit must also pay for the return.
        returning = RETURN_SWITCHES * max(1 - (rate - best_mean) / HOPPING_GAIN, 0)
        if visits.max() - price * (1 + returning) > staying:
            return int(visits.argmax())
        # No single wait on a poor channel costs as much as a switch, but a long stay there does.
        if staying < 0 and lasting.max() - LASTING_MOVE_SWITCHES * price > to_horizon:
            return int(lasting.argmax())
        return channel

    def _add_to_rate(self, reward: float, slots: float) -> None:
        self.rate_slots = min(self.rate_slots, RATE_MEMORY + self._horizon) + slots
        self.rate += (reward - self.rate) * slots / self.rate_slots
