"""Forecasts every channel's next slot from all that the node has heard, and plays the best.

It has two learners. `full` serves channels that are heard in most slots, and finds their memory,
their periods, and which channels predict which. `partial` serves channels that are observed only
when chosen, and explores them. `router` feeds both and picks one for each channel. Where a switch
loses slots, `switching` decides whether it pays.

Rewards are scaled to outcomes between 0 and 1, so with two states a forecast is the chance of idle.
The policy draws no random numbers.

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

from cradio.policies.base import LEAST_COST, Policy, Problem
from cradio.policies.forecast.checkpointing import KeptChannels
from cradio.policies.forecast.router import Router
from cradio.policies.forecast.switching import SwitchingRule
from cradio.policies.gaps import DataGaps
from cradio.policies.reporting import explain, mean_stat, restarts_stat
from cradio.settings.section import Section
from cradio.slot.arrays import Floats
from cradio.slot.channels import UNKNOWN, States
from cradio.slot.reindexing import Reindexing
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
        self._router = Router(problem)
        self._switching = SwitchingRule(problem)
        self._costly = problem.switch_cost >= LEAST_COST
        self._gaps = DataGaps()
        self._channel: int | None = None

    def select(self, slot: int) -> int:
        router, channel = self._router, self._channel
        slot = router.begin(slot)
        excluded = self._excluded(slot)
        if self._costly and channel is not None and channel not in excluded:
            now, best = router.values(slot), channel
            if not self._switching.stays(now.item(channel), now.max()):
                best = self._switching.choose(
                    channel, router.outlook(slot, self._switching.intervals), excluded
                )
        elif channel is not None and not excluded and router.keeps_lead(slot, channel):
            best = channel
        else:
            ranks = router.ranks(slot)
            if excluded:
                ranks[excluded] = -np.inf
            best = int(ranks.argmax())
            if best != channel and channel is not None and ranks[channel] == ranks[best]:
                best = channel
            router.note_choice(slot, best, ranks)
        self._channel = best
        return best

    def play_many(self, slot: int, states: States) -> Sequence[int]:
        if self._costly or self._gaps.unresponsive or self._channel is None:
            return ()
        ranks = self._router.hear_many(slot, states)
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
        slot = self._router.begin(slot)
        chances = self._router.values(slot)
        chances[self._excluded(slot)] = 0
        return self._low + self._span * chances

    def move_values(self, slot: int, states: States) -> Floats | None:
        """A channel that will be idle in the next slot is the likeliest to stay so in this one."""
        chances = self._router.next_chances(slot, states)
        return None if chances is None else self._low + self._span * chances

    def _excluded(self, slot: int) -> list[int]:
        return self._gaps.excluded(slot, self.problem.channels) if self._gaps.unresponsive else []

    def update(self, slot: int, channel: int, state: int) -> None:
        self._router.update(slot, int(channel), int(state))
        if self._gaps.unresponsive:
            self._gaps.unresponsive.pop(channel, None)

    def hear(self, slot: int, states: States) -> None:
        if self.hears:
            self._router.hear(slot, states)
            for channel in [each for each in self._gaps.unresponsive if states[each] != UNKNOWN]:
                del self._gaps.unresponsive[channel]

    def no_data(self, slot: int, channel: int) -> None:
        self._router.begin(slot)
        heard, was_set_aside = self._router.last_heard(channel), channel in self._gaps.unresponsive
        if self._gaps.note(slot, channel, heard, known=heard > 0) and not was_set_aside:
            explain(self.problem, "setting aside a channel with no data", slot, channel=channel)

    def stats(self) -> Sequence[Stat]:
        router = self._router
        chances, means, periods = router.report()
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
                router.calibration.error,
            ),
            Stat(
                "forecast_brier_score",
                "The mean squared error of recent chances: 0 at best, and 0.25 for a coin.",
                router.calibration.brier,
            ),
            Stat(
                "forecast_heard_channels",
                "Channels that are heard well enough to be forecast without being tried.",
                router.heard_channels,
            ),
            restarts_stat(router.restarts),
        )

    def snapshot(self) -> dict[str, Any]:
        return {
            "channel": self._channel,
            "sight": self._router.snapshot(),
            "mover": self._switching.snapshot(),
            "silence": self._gaps.snapshot(),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._channel = snapshot["channel"]
        self._router.restore(snapshot["sight"])
        self._switching.restore(snapshot["mover"])
        self._gaps.restore(snapshot["silence"])

    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        reindexing = Reindexing(origins)
        kept = KeptChannels(
            np.array([*reindexing.to.values()], np.int64), np.array([*reindexing.to], np.int64)
        )
        self._router.adopt(former._router, kept)
        self._switching.adopt(former._switching, kept)
        self._channel = reindexing.index(former._channel)
        self._gaps.adopt(former._gaps, reindexing)
