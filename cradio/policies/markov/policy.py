"""Learns each channel's Markov chain, and plays the channel whose index is highest now.

It draws no random numbers. It explores by optimism: it acts on the best chain that is plausible
given each channel's counts. The counts decay, so a channel that is left alone is tried again.

>>> from cradio import policies
>>> markov = policies.create("markov", channels=2)
>>> idle = 0
>>> for slot in range(1, 2001):  # the two channels take turns at being idle for 50 slots
...     channel = markov.select(slot)
...     state = (slot // 50 + channel) % 2
...     markov.update(slot, channel, state)
...     idle += state
>>> idle > 1900
True
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Final, Self

import numpy as np

from cradio.policies.base import Policy, Problem
from cradio.policies.gaps import DataGaps
from cradio.policies.markov import trend
from cradio.policies.markov.channel import ChannelModel
from cradio.policies.markov.chooser import Chooser, Forecast
from cradio.policies.markov.keys import (
    FORECAST_KEYS,
    GAIN_KEYS,
    REVIEW_KEYS,
    field_values,
    stored_fields,
)
from cradio.policies.markov.records import ARRAYS, FEW, FLOATS, ROUGH, Math, Records
from cradio.policies.markov.reward_classes import RewardClasses
from cradio.policies.markov.trend import RESTART_EVIDENCE, Gain, follow, shifted
from cradio.policies.reporting import explain, mean_stat, restarts_stat
from cradio.settings.section import Section
from cradio.slot.arrays import Floats
from cradio.slot.channels import UNKNOWN, States
from cradio.slot.reindexing import Reindexing
from cradio.slot.stats import Stat

MEMORY_PER_CHANNEL: Final = 2500
"""Counts decay by a factor of e in this many observations, times the channels (at least 5)."""
MAX_COUNTS: Final = 8000
COUNTS_AFTER_RESTART: Final = 16
TRUST: Final = 0.7
"""The share of the Whittle premium that counts while the chains predict well."""


@dataclass(slots=True)
class _Review:
    """The last review, in which all channels' counts were decayed and the channels were ranked."""

    observations: int = 0
    slot: int = 0
    best_mean: float = 0.0
    trust: float = TRUST
    excluded: list[int] = field(default_factory=list)


class Markov(Policy):
    bulk = True
    phase = "belief"

    def __init__(self, problem: Problem, options: Section) -> None:
        super().__init__(problem, options)
        self._classes = RewardClasses(problem.rewards)
        blank = ChannelModel(sums=[0.0] * 4 * self._classes.mixed)
        busy, idle = self._classes.means(blank.sums)
        self._channels = Records(blank, problem.channels)
        self._forecasts = Records(Forecast(busy_reward=busy, idle_reward=idle), problem.channels)
        self._idle_of_state = bytes(self._classes.of_state).ljust(256)
        self._gain = Gain()
        self._gaps = DataGaps()
        self._chooser = Chooser(problem, self._forecasts)
        self._observations = self._restarts = self._slot = self._next_review = 0
        self._reviewed = _Review()
        self._review(0)

    def select(self, slot: int) -> int:
        return self._chooser.choose(slot)

    def values(self, slot: int) -> Floats:
        return self._chooser.values(slot)

    def update(self, slot: int, channel: int, state: int) -> None:
        model, idle = self._channels[channel], self._classes.of_state[state]
        gap = slot - model.slot if slot > model.slot else 1
        belief = model.chain.add(model.state, gap, idle)
        follow(model.trend, self._gain, gap, belief, (belief, belief), (idle,))
        if self._classes.mixed:
            self._classes.add(model.sums, state)
        if self._gaps.unresponsive:
            self._gaps.unresponsive.pop(channel, None)
        self._after_observing(slot, channel, model, idle, 1)

    def update_many(self, slot: int, channel: int, states: States) -> int:
        """Between fits and reviews, the forecast is constant while trends have no weight."""
        self.update(slot, channel, states.item(0))
        taken = 1
        while taken < len(states) and not (self._gain.value or self._classes.mixed):
            model, stays = self._channels[channel], self._chooser.keeps_lead()
            if not stays[model.state]:
                break
            chain = model.chain
            most = min(max(chain.until_fit, 1), self._next_review - self._observations)
            run = states[taken - 1 : taken + most].astype(np.int8, copy=False).tobytes()
            run = run.translate(self._idle_of_state)
            if not all(stays):
                run = run[: run.find(1 - model.state) + 1 or None]
            after = chain.p01, 1.0 - chain.p10
            count = follow(model.trend, self._gain, 1, after[model.state], after, run[1:])
            chain.add_run(run[: count + 1])
            taken += count
            self._after_observing(slot + taken - 1, channel, model, run[count], count)
        return taken

    def _after_observing(
        self, slot: int, channel: int, model: ChannelModel, idle: int, count: int
    ) -> None:
        """Update the forecast after `count` observations, of which the last was in `slot`."""
        model.state = idle
        model.slot = self._slot = slot
        if model.trend.evidence > RESTART_EVIDENCE:
            self._restart(slot, channel)
        self._observations += count
        if self._observations >= self._next_review:
            self._review(slot)
        else:
            self._forecast(slot, model, self._forecasts[channel])

    def no_data(self, slot: int, channel: int) -> None:
        model, was_set_aside = self._channels[channel], channel in self._gaps.unresponsive
        if self._gaps.note(slot, channel, model.slot, known=model.state != UNKNOWN):
            self._reviewed.excluded = self._gaps.excluded(slot, self.problem.channels)
            self._rank()
            if not was_set_aside:
                explain(self.problem, "setting aside a channel with no data", slot, channel=channel)

    def _forecast(
        self, slot: int, model: ChannelModel, forecast: Forecast, ops: Math = FLOATS
    ) -> None:
        """Give the chooser the channel's optimistic chain, shifted by its trend."""
        p01, p10 = model.chain.optimistic_p01, model.chain.optimistic_p10
        if gain := self._gain.value:
            shift = model.trend.shift(ops.maximum(slot - model.slot, 0), trend.OPTIMISM, ops)
            odds = ops.exp(gain * shift)
            p01, p10 = shifted(p01, odds), shifted(p10, 1 / odds)
        forecast.p01, forecast.p10, forecast.slot = p01, p10, model.slot
        forecast.belief = ops.where(model.state == UNKNOWN, p01 / (p01 + p10), model.state)
        if self._classes.mixed:
            rewards = self._classes.means(model.sums, ops, optimistic=True)
            forecast.busy_reward, forecast.idle_reward = rewards

    def _review(self, slot: int) -> None:
        # Counts decay by observations, not slots, so that an outage erases nothing. Early counts
        # decay fast, so that a good channel with an unlucky start is soon tried again.
        count, now = self.problem.channels, self._observations
        lifetime = min(MEMORY_PER_CHANNEL * max(count, 5), 3 * (now + 20 * count))
        factor = math.exp((self._reviewed.observations - now) / lifetime)
        if count <= FEW:
            means = [
                self._decay(slot, factor, self._channels[each], self._forecasts[each], FLOATS)
                for each in range(count)
            ]
        else:
            model, forecast = self._channels.together(), self._forecasts.together()
            means = np.asarray(self._decay(slot, factor, model, forecast, ARRAYS)).tolist()
            self._channels.replace(model)
            self._forecasts.replace(forecast)
        for channel in self._gaps.unresponsive:
            means[channel] = -math.inf
        best_mean = max(means)
        trust = TRUST * (1 - self._gain.value)
        self._reviewed = _Review(now, slot, best_mean, trust, self._gaps.excluded(slot, count))
        self._rank()

    def _decay(
        self, slot: int, factor: float, model: ChannelModel, forecast: Forecast, ops: Math
    ) -> float:
        """Decay the channel's counts, update its forecast, and return its mean reward."""
        model.chain.decay(factor, MAX_COUNTS, ops)
        self._classes.decay(model.sums, factor, MAX_COUNTS, ops)
        self._forecast(slot, model, forecast, ops)
        return self._mean(model, ops)

    def _rank(self) -> None:
        last = self._reviewed
        self._chooser.rank(last.slot, last.best_mean, last.trust, last.excluded)
        period = max(4 * self.problem.channels, min(last.observations // 16, 128))
        self._next_review = last.observations + period

    def _restart(self, slot: int, channel: int) -> None:
        model = self._channels[channel]
        explain(
            self.problem,
            "restarting: the channel no longer follows its chain",
            slot,
            channel=channel,
            p01=model.chain.p01,
            p10=model.chain.p10,
            log_odds_shift=model.trend.shift(0),
            evidence=model.trend.evidence,
            threshold=RESTART_EVIDENCE,
        )
        self._restarts += 1
        model.trend.excess = model.trend.evidence = 0.0
        model.chain.decay(1.0, COUNTS_AFTER_RESTART)
        self._classes.decay(model.sums, 1.0, COUNTS_AFTER_RESTART)

    def _mean(self, model: ChannelModel, ops: Math) -> float:
        chain, (busy, idle) = model.chain, self._classes.means(model.sums, ops)
        return busy + (idle - busy) * chain.p01 / (chain.p01 + chain.p10)

    def _belief(self, model: ChannelModel, ops: Math) -> float:
        """The chance of idle, without optimism, in the slot after the policy's last observation."""
        shift = model.trend.shift(ops.maximum(self._slot - model.slot, 0), 0.0, ops)
        odds = ops.exp(self._gain.value * shift)
        p01, p10 = shifted(model.chain.p01, odds), shifted(model.chain.p10, 1 / odds)
        return Forecast(p01, p10, model.state, model.slot).belief_at(self._slot + 1, ops)

    def stats(self) -> Sequence[Stat]:
        model = self._channels.together()
        chain = model.chain
        rows = self._mean(model, ROUGH), self._belief(model, ROUGH), chain.p01, chain.p10
        means, beliefs, p01, p10 = np.where(model.state == UNKNOWN, np.nan, rows).tolist()
        return (
            mean_stat(means),
            Stat("markov_belief", "The chance that a channel is idle in the next slot.", beliefs),
            Stat("markov_p01", "The estimated chance that a busy slot is followed by idle.", p01),
            Stat("markov_p10", "The estimated chance that an idle slot is followed by busy.", p10),
            Stat(
                "markov_trend_gain",
                "Weight of recent trends beside the chains: 0 on Markov traffic, at most 1.",
                self._gain.value,
            ),
            restarts_stat(self._restarts),
        )

    def snapshot(self) -> dict[str, Any]:
        return {
            "observations": self._observations,
            "restarts": self._restarts,
            "slot": self._slot,
            "channel": self._chooser.channel,
            **self._stored_channels(),
            "gain": stored_fields(self._gain, GAIN_KEYS),
            "review": stored_fields(self._reviewed, REVIEW_KEYS),
            "silence": self._gaps.snapshot(),
        }

    def _stored_channels(self) -> dict[str, Any]:
        """A few channels are stored as JSON numbers. Many are packed, which is much faster."""
        if self.problem.channels > FEW:
            return {"channels": self._channels.snapshot(), "forecasts": self._forecasts.snapshot()}
        return {
            "channels": [model.snapshot() for model in self._channels.each()],
            "forecasts": [
                stored_fields(forecast, FORECAST_KEYS) for forecast in self._forecasts.each()
            ],
            "class_sums": [list(model.sums) for model in self._channels.each() if model.sums],
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._observations, self._restarts = snapshot["observations"], snapshot["restarts"]
        self._slot, self._chooser.channel = snapshot["slot"], snapshot["channel"]
        channels, forecasts = snapshot["channels"], snapshot["forecasts"]
        if not isinstance(channels, str):
            sums = snapshot["class_sums"] or [[]] * len(channels)
            channels = [ChannelModel.restored(*each) for each in zip(channels, sums, strict=True)]
            forecasts = [Forecast(**field_values(each, FORECAST_KEYS)) for each in forecasts]
        self._channels.restore(channels)
        self._forecasts.restore(forecasts)
        self._gain = Gain(**field_values(snapshot["gain"], GAIN_KEYS))
        self._reviewed = _Review(**field_values(snapshot["review"], REVIEW_KEYS))
        self._gaps.restore(snapshot["silence"])
        self._rank()

    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        reindexing = Reindexing(origins)
        self._observations, self._restarts = former._observations, former._restarts
        self._slot, self._chooser.channel = former._slot, reindexing.index(former._chooser.channel)
        self._channels.adopt(former._channels, origins)
        self._gain, self._reviewed = replace(former._gain), former._reviewed
        self._review(self._slot)
        self._gaps.adopt(former._gaps, reindexing)
