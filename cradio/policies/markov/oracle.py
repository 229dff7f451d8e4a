"""A reference for simulations. It knows the true model, and sees only the channel that it plays.

It follows the model's changes as they happen, and allows for its sensing errors. It is a strong
index rule, not the optimum, which nobody can compute for more than a few channels.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from cradio.errors import InputError
from cradio.policies.base import Policy, Problem
from cradio.policies.markov.chooser import Chooser, Forecast, horizon
from cradio.policies.markov.records import Records
from cradio.policies.markov.scheduled import Scheduled
from cradio.policies.reporting import mean_stat
from cradio.settings.section import Section
from cradio.simulation.chains import Chain
from cradio.slot.arrays import Floats
from cradio.slot.stats import Stat

if TYPE_CHECKING:
    from cradio.simulation.scenarios import Scenario


class Oracle(Policy):
    phase = "belief"

    def __init__(self, problem: Problem, options: Section) -> None:
        super().__init__(problem, options)
        if problem.model is None:
            raise InputError(
                "the policy 'oracle' needs the true model, which only a simulated scenario has; "
                "use 'markov', which learns one"
            )
        self._model = problem.model
        kind = _TwoStates if len(problem.rewards) == 2 else _ManyStates
        self._beliefs = (Scheduled if problem.model.interferers else kind)(problem, problem.model)
        self._load_chains(1)

    def select(self, slot: int) -> int:
        self._follow_changes(slot)
        return self._beliefs.choose(slot)

    def values(self, slot: int) -> Floats:
        self._follow_changes(slot)
        return self._beliefs.values(slot)

    def update(self, slot: int, channel: int, state: int) -> None:
        self._follow_changes(slot)
        self._beliefs.observe(slot, channel, state)

    def _follow_changes(self, slot: int) -> None:
        while self._next_change is not None and self._next_change <= slot:
            self._beliefs.advance(self._next_change - 1)
            self._load_chains(self._next_change)

    def _load_chains(self, slot: int) -> None:
        self._since, self._next_change = slot, self._model.next_change(slot)
        self._beliefs.set_chains(slot, self._model.chains_at(slot))

    def stats(self) -> Sequence[Stat]:
        return (mean_stat(self._model.means_at(self._since)),)

    def snapshot(self) -> dict[str, Any]:
        return {"since": self._since, **self._beliefs.snapshot()}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        if self.problem.channels == len(self._model.chains):  # else it only serves `adopt`
            self._beliefs.restore(snapshot)
            self._load_chains(snapshot["since"])

    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        """It is given the model, and so has nothing to keep."""


class _TwoStates:
    """Chooses as `markov` does, without its optimism."""

    def __init__(self, problem: Problem, model: "Scenario") -> None:
        busy, idle = problem.rewards
        self._forecasts = Records(Forecast(busy_reward=busy, idle_reward=idle), len(model.chains))
        for forecast, chain in zip(self._forecasts.each(), model.chains_at(1), strict=True):
            forecast.belief = float(chain.stationary[1])
        self._chooser = Chooser(problem, self._forecasts)
        self.choose, self.values = self._chooser.choose, self._chooser.values
        # For each sensed state: its probability on a busy channel, and on an idle one.
        self._likelihoods = (
            (1 - model.missed_detection, model.false_alarm),
            (model.missed_detection, 1 - model.false_alarm),
        )

    def set_chains(self, slot: int, chains: Sequence[Chain]) -> None:
        for forecast, chain in zip(self._forecasts.each(), chains, strict=True):
            forecast.p01, forecast.p10 = float(chain.matrix[0, 1]), float(chain.matrix[1, 0])
        self._chooser.rank(slot - 1, max(forecast.mean for forecast in self._forecasts.each()))

    def advance(self, slot: int) -> None:
        for forecast in self._forecasts.each():
            forecast.belief, forecast.slot = forecast.belief_at(slot), slot

    def observe(self, slot: int, channel: int, state: int) -> None:
        forecast, (if_busy, if_idle) = self._forecasts[channel], self._likelihoods[state]
        belief = forecast.belief_at(slot)
        chance = belief * if_idle + (1 - belief) * if_busy
        forecast.belief, forecast.slot = belief * if_idle / chance if chance > 0 else state, slot

    def snapshot(self) -> dict[str, Any]:
        beliefs = [[forecast.belief, forecast.slot] for forecast in self._forecasts.each()]
        return {"channel": self._chooser.channel, "beliefs": beliefs}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._chooser.channel = snapshot["channel"]
        for forecast, stored in zip(self._forecasts.each(), snapshot["beliefs"], strict=True):
            forecast.belief, forecast.slot = stored


class _ManyStates:
    """Plays the highest expected reward of this slot or, if switches cost slots, of a long stay."""

    def __init__(self, problem: Problem, model: "Scenario") -> None:
        self._rewards = np.array(problem.rewards) - min(0.0, *problem.rewards)
        self._plain_rewards = np.array(problem.rewards)
        self._cost = problem.switch_cost
        self._horizon = horizon(self._cost) if self._cost else 1.0
        self._laws = np.array([chain.stationary for chain in model.chains_at(1)])[:, None, :]
        self._slot = 0
        self._channel: int | None = None

    def set_chains(self, slot: int, chains: Sequence[Chain]) -> None:
        self._matrices = np.array([chain.matrix for chain in chains])
        staying = np.eye(len(self._rewards)) - (1 - 1 / self._horizon) * self._matrices
        self._values = np.linalg.solve(staying, self._rewards)[:, :, None]
        retune = np.linalg.matrix_power(self._matrices, round(self._cost))
        self._values_elsewhere = (
            retune @ self._values * self._horizon / (self._horizon + self._cost)
        )

    def advance(self, slot: int) -> None:
        if slot > self._slot:
            self._laws = self._laws @ np.linalg.matrix_power(self._matrices, slot - self._slot)
            self._slot = slot

    def choose(self, slot: int) -> int:
        self.advance(slot)
        values, current = (self._laws @ self._values_elsewhere).ravel(), self._channel
        best = int(values.argmax())
        if current is None or values[best] > (self._laws[current] @ self._values[current]).item():
            current = self._channel = best
        return current

    def values(self, slot: int) -> Floats:
        self.advance(slot)
        values: Floats = self._laws[:, 0] @ self._plain_rewards
        return values

    def observe(self, slot: int, channel: int, state: int) -> None:
        self.advance(slot)
        self._laws[channel] = 0
        self._laws[channel, 0, state] = 1

    def snapshot(self) -> dict[str, Any]:
        return {"channel": self._channel, "slot": self._slot, "laws": self._laws[:, 0].tolist()}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._channel, self._slot = snapshot["channel"], snapshot["slot"]
        self._laws = np.array(snapshot["laws"], np.float64)[:, None, :]
