"""Picks among two-state channels by their beliefs, for a model that is learned or given."""

import math
from bisect import insort
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Final, Self

import numpy as np

from cradio.policies.base import LEAST_COST, Problem
from cradio.policies.markov.records import ARRAYS, FEW, FLOATS, ROUGH, Math, Records
from cradio.policies.markov.whittle import whittle_index, whittle_indices
from cradio.slot.arrays import Floats

RETURN_COST: Final = 1.5
"""Switches charged to a short visit: the one to the channel, and half of the next one."""


def horizon(switch_cost: float) -> float:
    """The slots within which a switch must pay for itself."""
    return 5 + 30 * switch_cost


@dataclass(slots=True)
class Forecast:
    """A channel's chain, and the chance `belief` that it was idle in `slot`."""

    p01: float = 0.5
    p10: float = 0.5
    belief: float = 0.5
    slot: int = 0
    busy_reward: float = 0.0
    idle_reward: float = 1.0

    def row(self) -> Sequence[float]:
        return self.p01, self.p10, self.belief, self.slot, self.busy_reward, self.idle_reward

    @classmethod
    def of(cls, row: Sequence[Any], ops: Math) -> Self:
        return cls(row[0], row[1], row[2], ops.floor(row[3]), row[4], row[5])

    def belief_at(self, slot: int, ops: Math = FLOATS) -> float:
        moves = self.p01 + self.p10
        share = self.p01 / moves
        return share + (self.belief - share) * ops.power(
            1.0 - moves, ops.maximum(slot - self.slot, 0)
        )

    def highest_belief_after(self, slot: int, ops: Math = FLOATS) -> float:
        """While the channel is not observed, its belief only converges to the stationary share."""
        moves = self.p01 + self.p10
        share, memory, age = self.p01 / moves, 1.0 - moves, ops.maximum(slot - self.slot, 0)
        over = self.belief - share
        soon = ops.maximum(over * ops.power(memory, age + 1), over * ops.power(memory, age + 2))
        return ops.maximum(share, share + soon)

    @property
    def mean(self) -> float:
        share = self.p01 / (self.p01 + self.p10)
        return self.busy_reward + (self.idle_reward - self.busy_reward) * share


class Chooser:
    """Plays the highest index, and stays on a tie.

    The channels not in use are sorted by the highest index that they can reach unobserved, so a
    slot examines only a few, however many there are. Only the forecast of the channel in use
    may change without a call to `rank`.
    """

    def __init__(self, problem: Problem, forecasts: Records[Forecast]) -> None:
        self.forecasts = forecasts
        self.channel: int | None = None
        self._cost = problem.switch_cost if problem.switch_cost >= LEAST_COST else 0.0
        self._delay = round(problem.switch_cost)
        self._discount = 1 - 1 / horizon(self._cost)
        # A lost slot earns nothing, and must not look better than a busy one.
        self._lost_reward = min(0.0, *problem.rewards)
        self._index = self._rate if self._cost else self._capped_whittle
        self._best_mean = self._trust = 0.0
        self._ranked_at = 0
        self._unsorted = False
        self._excluded: Collection[int] = ()
        self._others: list[tuple[float, int]] = []

    def rank(
        self, slot: int, best_mean: float, trust: float = 1.0, excluded: Collection[int] = ()
    ) -> None:
        """Sort the channels for the slots after `slot`, leaving out the `excluded` ones.

        `best_mean` is what the best fixed channel earns. `trust` is the share of the Whittle
        premium to count: at 0 the rule is myopic.
        """
        self._ranked_at, self._best_mean, self._trust = slot, best_mean, trust
        self._excluded = set(excluded)
        count, left_out = self.forecasts.channels, {self.channel, *self._excluded}
        if count <= FEW:
            self._others = sorted(
                self._entry(each) for each in range(count) if each not in left_out
            )
            return
        every = self.forecasts.together()
        belief = every.highest_belief_after(slot, ARRAYS)
        if self._cost:
            bounds = -np.asarray(self._rate(every, belief, self._cost, ARRAYS))
        else:
            bounds = -self._capped_whittles(every, belief)
        order = bounds.argsort(kind="stable")
        ranked = np.ones(count, np.bool_)
        ranked[[each for each in left_out if each is not None]] = False
        order = order[ranked[order]]
        self._others = list(zip(bounds[order].tolist(), order.tolist(), strict=True))

    def values(self, slot: int) -> Floats:
        """Every channel's index. Any forecast may change after this."""
        self._unsorted = True
        index, slot = self._capped_whittle, slot + self._delay
        if self.forecasts.channels <= FEW:
            return np.array([index(it, it.belief_at(slot), 0.0) for it in self.forecasts.each()])
        every = self.forecasts.together()
        return self._capped_whittles(every, every.belief_at(slot, ROUGH))

    def choose(self, slot: int) -> int:
        if self._unsorted:
            self._unsorted = False
            self.rank(self._ranked_at, self._best_mean, self._trust, self._excluded)
        current, index = self.channel, self._index
        if current is None or current in self._excluded:
            highest = -math.inf
        else:
            forecast = self.forecasts[current]
            highest = index(forecast, forecast.belief_at(slot), 0.0)
        winner = None
        for place, (bound, channel) in enumerate(self._others):
            if -bound <= highest:
                break
            forecast = self.forecasts[channel]
            value = index(forecast, forecast.belief_at(slot + self._delay), self._cost)
            if value > highest:
                highest, winner = value, place
        if winner is not None:
            self.channel = self._others.pop(winner)[1]
            if current is not None and current not in self._excluded:
                insort(self._others, self._entry(current))
        return self.channel or 0

    def keeps_lead(self) -> tuple[bool, bool]:
        """Whether the channel in use is sure to be chosen after a busy slot, and after an idle one.

        That is so for as long as its chain and the ranking stay as they are.
        """
        if self.channel is None or self.channel in self._excluded or self._unsorted:
            return False, False
        forecast, rival = self.forecasts[self.channel], self._others[:1]
        highest = -rival[0][0] if rival else -math.inf
        moves = forecast.p01 + forecast.p10
        share, memory = forecast.p01 / moves, 1.0 - moves
        return (
            self._index(forecast, share - share * memory, 0.0) >= highest,
            self._index(forecast, share + (1.0 - share) * memory, 0.0) >= highest,
        )

    def _entry(self, channel: int) -> tuple[float, int]:
        forecast = self.forecasts[channel]
        belief = forecast.highest_belief_after(self._ranked_at)
        return -self._index(forecast, belief, self._cost), channel

    def _capped_whittle(self, forecast: Forecast, belief: float, cost: float) -> float:
        """The belief, plus Whittle's premium for what is learned, as far as that can be used.

        Whittle's index assumes that the alternative earns only the index itself. In fact, knowing a
        channel's state gains no more than the channel can then earn above the best fixed one.
        """
        p01, p10, low = forecast.p01, forecast.p10, forecast.busy_reward
        span = forecast.idle_reward - low
        myopic = low + span * belief
        advantage = low + span * (p01 if p01 > 1.0 - p10 else 1.0 - p10) - self._best_mean
        if advantage <= 0.0:
            return myopic
        premium = span * (whittle_index(belief, p01, p10) - belief)
        if p01 + p10 < 1.0 and premium * p10 > belief * advantage:
            premium = belief * advantage / p10
        return myopic + self._trust * premium

    def _capped_whittles(self, every: Any, belief: Any) -> Floats:
        """`_capped_whittle` for all channels at once. `every` is a Forecast of arrays."""
        p01, p10, low = every.p01, every.p10, every.busy_reward
        span = every.idle_reward - low
        indices: Floats = low + span * belief
        advantage = low + span * np.maximum(p01, 1 - p10) - self._best_mean
        at = (advantage > 0).nonzero()[0]
        p01, p10, belief, advantage = p01[at], p10[at], belief[at], advantage[at]
        premium = span[at] * (whittle_indices(belief, p01, p10) - belief)
        capped = (p01 + p10 < 1) & (premium * p10 > belief * advantage)
        premium[capped] = (belief * advantage)[capped] / p10[capped]
        indices[at] += self._trust * premium
        return indices

    def _rate(self, forecast: Forecast, belief: float, cost: float, ops: Math = FLOATS) -> float:
        """The discounted reward per slot, lost slots included, of the better of two plans.

        One plan is to stay for good, the other to leave at the first busy slot.
        """
        p01, p10, discount = forecast.p01, forecast.p10, self._discount
        low = forecast.busy_reward - self._lost_reward
        span = forecast.idle_reward - forecast.busy_reward
        share, slots = p01 / (p01 + p10), 1 / (1 - discount)
        idle = slots * share + (belief - share) / (1 - discount * (1 - p01 - p10))
        stay = (low * slots + span * idle) / (slots + cost)
        idle = belief / (1 - discount * (1 - p10))
        slots = 1 + discount * idle
        return ops.maximum(stay, (low * slots + span * idle) / (slots + RETURN_COST * cost))
