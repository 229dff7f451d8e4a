"""Forecasts every channel's next slot from all that the node has heard, and plays the best.

Two learners share one history. `Wide` serves channels that are heard in most slots, and finds
memory, periods and leaders among them. `Narrow` serves those that are seen only when chosen, and
explores them. Where the source hears some channels and not others, both learn, and each channel
goes to the one that suits it. Rewards are scaled to between 0 and 1, so that with two states a
forecast is the chance of idle. It draws no random numbers.

>>> import numpy as np
>>> from cradio import policies
>>> forecast = policies.create("forecast", channels=3)
>>> idle = 0
>>> for slot in range(1, 1001):  # each channel is idle for 2 slots of every 6, in turn
...     states = (np.arange(3) == slot // 2 % 3).astype(np.int8)
...     channel = forecast.select(slot)
...     forecast.update(slot, channel, int(states[channel]))
...     forecast.hear(slot, states)
...     idle += int(states[channel])
>>> idle > 950
True
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np

from cradio.policies.base import Policy, Problem
from cradio.policies.forecast.mover import LEAST_COST, Mover
from cradio.policies.forecast.sight import Sight
from cradio.policies.forecast.stored import Kept
from cradio.policies.gaps import DataGaps
from cradio.policies.reporting import explain, mean_stat, restarts_stat
from cradio.settings.section import Section
from cradio.slot.arrays import Floats
from cradio.slot.channels import UNKNOWN, States
from cradio.slot.stats import Stat


class Forecast(Policy):
    class Options(Section):
        sees: Literal["all", "chosen"] = "all"
        """Whether it learns from every channel that the source hears, or from the chosen alone."""

    phase = "forecast"

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self.hears = options.sees == "all"
        self._low = min(problem.rewards)
        self._span = max(problem.rewards) - self._low
        self._sight = Sight(problem)
        self._mover = Mover(problem)
        self._costly = problem.switch_cost >= LEAST_COST
        self._gaps = DataGaps()
        self._channel: int | None = None

    def select(self, slot: int) -> int:
        sight, channel = self._sight, self._channel
        slot = sight.begin(slot)
        excluded = self._excluded(slot)
        if self._costly and channel is not None and channel not in excluded:
            now, best = sight.values(slot), channel
            if not self._mover.stays(now.item(channel), now.max()):
                best = self._mover.choose(channel, sight.outlook(slot, self._mover.steps), excluded)
        elif channel is not None and not excluded and sight.holds(slot, channel):
            best = channel
        else:
            ranks = sight.ranks(slot)
            if excluded:
                ranks[excluded] = -np.inf
            best = int(ranks.argmax())
            if best != channel and channel is not None and ranks[channel] == ranks[best]:
                best = channel
            sight.chose(slot, best, ranks)
        self._channel = best
        return best

    def play_many(self, slot: int, states: States) -> Sequence[int]:
        if self._costly or self._gaps.unresponsive or self._channel is None:
            return ()
        ranks = self._sight.hear_many(slot, states)
        chosen = ranks.argmax(axis=1)
        tied = np.count_nonzero(ranks == ranks.max(axis=1, keepdims=True), axis=1) > 1
        for row in np.flatnonzero(tied).tolist():
            before = chosen[row - 1] if row else self._channel
            if ranks[row, before] == ranks[row, chosen[row]]:
                chosen[row] = before
        channels: list[int] = chosen.tolist()
        self._channel = channels[-1] if channels else self._channel
        return channels

    def values(self, slot: int) -> Floats:
        slot = self._sight.begin(slot)
        chances = self._sight.values(slot)
        chances[self._excluded(slot)] = 0
        return self._low + self._span * chances

    def _excluded(self, slot: int) -> list[int]:
        return self._gaps.excluded(slot, self.problem.channels) if self._gaps.unresponsive else []

    def update(self, slot: int, channel: int, state: int) -> None:
        self._sight.update(slot, int(channel), int(state))
        if self._gaps.unresponsive:
            self._gaps.unresponsive.pop(channel, None)

    def hear(self, slot: int, states: States) -> None:
        if self.hears:
            self._sight.hear(slot, states)
            for channel in [each for each in self._gaps.unresponsive if states[each] != UNKNOWN]:
                del self._gaps.unresponsive[channel]

    def no_data(self, slot: int, channel: int) -> None:
        self._sight.begin(slot)
        seen, was_set_aside = self._sight.last_seen(channel), channel in self._gaps.unresponsive
        if self._gaps.note(slot, channel, seen, known=seen > 0) and not was_set_aside:
            explain(self.problem, "setting aside a channel with no data", slot, channel=channel)

    def stats(self) -> Sequence[Stat]:
        sight = self._sight
        chances, means, periods = sight.report()
        return (
            mean_stat((self._low + self._span * means).tolist()),
            Stat(
                "forecast_chance",
                "The chance that a channel is idle in the slot after the last one learned from.",
                chances.tolist(),
            ),
            Stat("forecast_period_slots", "The period found in a channel, or 0.", periods.tolist()),
            Stat(
                "forecast_calibration_error",
                "How far recent chances were from the share that came true: 0 at best.",
                sight.calibration.error,
            ),
            Stat(
                "forecast_brier_score",
                "The mean squared error of recent chances: 0 at best, and 0.25 for a coin.",
                sight.calibration.brier,
            ),
            Stat(
                "forecast_heard_channels",
                "Channels that are heard well enough to be forecast without being tried.",
                sight.covered,
            ),
            restarts_stat(sight.restarts),
        )

    def snapshot(self) -> dict[str, Any]:
        return {
            "channel": self._channel,
            "sight": self._sight.snapshot(),
            "mover": self._mover.snapshot(),
            "silence": self._gaps.snapshot(),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._channel = snapshot["channel"]
        self._sight.restore(snapshot["sight"])
        self._mover.restore(snapshot["mover"])
        self._gaps.restore(snapshot["silence"])

    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        """Take over what `former` learned. `origins` has each channel's index there, or None."""
        moved = {old: new for new, old in enumerate(origins) if old is not None}
        kept = Kept(np.array([*moved.values()], np.int64), np.array([*moved], np.int64))
        self._sight.adopt(former._sight, kept)
        self._mover.adopt(former._mover, kept)
        self._channel = None if former._channel is None else moved.get(former._channel)
        aside = former._gaps.unresponsive
        self._gaps.unresponsive = {moved[old]: aside[old] for old in aside if old in moved}
