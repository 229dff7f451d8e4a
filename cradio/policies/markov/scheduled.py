"""What `oracle` believes where interferers keep schedules. It plays the highest expected reward.

A strict clock follows from the slot's number. A clock that slips is tracked from the observations.
After each observation the chains and the clocks are treated as independent, which they nearly are.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Final

import numpy as np

from cradio.errors import InputError
from cradio.policies.base import LEAST_COST, Problem
from cradio.policies.forecast.switching import Outlook, SwitchingRule
from cradio.simulation.chains import Chain
from cradio.simulation.interferers import TICKS, Interferer
from cradio.slot.arrays import Floats, Integers

if TYPE_CHECKING:
    from cradio.simulation.scenarios import Scenario

MAX_CELLS: Final = 2**22
"""Slots of a cycle x channels, over all interferers."""


class _Clock:
    def __init__(self, interferer: Interferer) -> None:
        self.channels, self._advance = list(interferer.channels), interferer.advance
        self.period = interferer.period // TICKS
        readings = np.arange(interferer.cycle)
        self.free = ~np.array([interferer.takes(readings, at) for at in range(len(self.channels))])
        self.law = (readings == 0).astype(float)
        """The chance of each reading, in the slot that the beliefs are for."""

    def advance(self, slots: int) -> None:
        if self._advance == 1:
            self.law = np.roll(self.law, slots % len(self.law))
            return
        turns = np.exp(-2j * np.pi * np.fft.rfftfreq(len(self.law)))
        spectrum = np.fft.rfft(self.law) * (1 - self._advance + self._advance * turns) ** slots
        self.law = np.fft.irfft(spectrum, len(self.law)).clip(1e-12)

    def free_after(self, ahead: Integers) -> Floats:
        shifts = (ahead * self._advance).round().astype(np.int64)
        laws = self.law[(np.arange(len(self.law))[:, None] - shifts) % len(self.law)]
        free: Floats = self.free @ laws
        return free


class Scheduled:
    def __init__(self, problem: Problem, model: "Scenario") -> None:
        if sum(each.cycle * len(each.channels) for each in model.interferers) > MAX_CELLS:
            raise InputError("these schedules are too long for the policy 'oracle'; leave it out")
        rewards = np.array(problem.rewards)
        self._low, self._span = float(rewards.min()), float(np.ptp(rewards))
        self._outcomes = (rewards - self._low) / (self._span or 1)
        self._model, self._taken = model, model.taken_state
        self._sensed = np.eye(len(rewards))
        """For each sensed state, its probability in each true state."""
        if model.sensing_errors:
            missed, false = model.missed_detection, model.false_alarm
            self._sensed = np.array([[1 - missed, false], [missed, 1 - false]])
        self._clocks = [_Clock(each) for each in model.interferers]
        self._laws = np.array([chain.stationary for chain in model.chains_at(1)])[:, None, :]
        self._switching = SwitchingRule(problem)
        self._costly = problem.switch_cost >= LEAST_COST
        self._ahead = self._switching.intervals.ahead if self._costly else np.zeros(1, np.int64)
        self._slot = 1
        self._channel: int | None = None

    def set_chains(self, slot: int, chains: Sequence[Chain]) -> None:
        self._matrices = np.array([chain.matrix for chain in chains])
        self._means = (np.array(self._model.means_at(slot)) - self._low) / (self._span or 1)
        powers = (np.linalg.matrix_power(self._matrices, each) for each in self._ahead.tolist())
        self._rewards_ahead = np.stack([power @ self._outcomes for power in powers], axis=2)

    def advance(self, slot: int) -> None:
        if slot > self._slot:
            self._laws = self._laws @ np.linalg.matrix_power(self._matrices, slot - self._slot)
            for clock in self._clocks:
                clock.advance(slot - self._slot)
            self._slot = slot

    def _outlook(self, slot: int) -> Floats:
        self.advance(slot)
        outlook: Floats = (self._laws @ self._rewards_ahead)[:, 0]
        for clock in self._clocks:
            free = clock.free_after(self._ahead)
            if self._costly:
                fine = self._switching.intervals.resolve(np.array([clock.period]))
                free = np.where(fine, free, clock.free.mean(axis=1, keepdims=True))
            outlook[clock.channels] *= free
        return outlook

    def values(self, slot: int) -> Floats:
        return self._low + self._span * self._outlook(slot)[:, 0]

    def choose(self, slot: int) -> int:
        outlook, current = self._outlook(slot), self._channel
        if current is not None and self._costly:
            runs = np.zeros(len(outlook))
            current = self._switching.choose(current, Outlook(outlook, self._means, runs), ())
        elif current is None or outlook[:, 0].max() > outlook[current, 0] + 1e-9:
            current = int(outlook[:, 0].argmax())
        self._channel = current
        return current

    def observe(self, slot: int, channel: int, state: int) -> None:
        self.advance(slot)
        present = [
            (clock, clock.free[clock.channels.index(channel)])
            for clock in self._clocks
            if channel in clock.channels
        ]
        frees = np.array([clock.law @ free for clock, free in present])
        law, sensed = self._laws[channel, 0], self._sensed[state]
        if_taken = sensed[self._taken]
        for index, (clock, free) in enumerate(present):
            others = np.delete(frees, index).prod()
            _condition(clock.law, if_taken + free * others * (law @ sensed - if_taken))
        _condition(law, if_taken + frees.prod() * (sensed - if_taken))

    def snapshot(self) -> dict[str, Any]:
        return {
            "channel": self._channel,
            "slot": self._slot,
            "laws": self._laws[:, 0].tolist(),
            "clocks": [clock.law.tolist() for clock in self._clocks],
            "mover": self._switching.snapshot(),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._channel, self._slot = snapshot["channel"], snapshot["slot"]
        self._laws = np.array(snapshot["laws"], np.float64)[:, None, :]
        for clock, law in zip(self._clocks, snapshot["clocks"], strict=True):
            clock.law = np.array(law)
        self._switching.restore(snapshot["mover"])


def _condition(law: Floats, likelihoods: Floats) -> None:
    """Bayes' rule, in place. An observation of probability 0 changes nothing."""
    if (chance := law @ likelihoods) > 0:
        law *= likelihoods / chance
