"""Learns each channel's Markov chain, and plays the channel that is most worth a slot now.

It draws no random numbers. It explores by acting on the best chain that each channel's counts
leave plausible, and the counts fade, so a channel that has been left alone is tried again.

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
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from typing import Any, Final, Self

from cradio.policies.base import Policy, Problem
from cradio.policies.markov import trend
from cradio.policies.markov.chooser import Chooser, Forecast
from cradio.policies.markov.reward_classes import RewardClasses
from cradio.policies.markov.transitions import Transitions
from cradio.policies.markov.trend import Gain, Trend, shifted
from cradio.policies.reporting import explain, mean_stat, restarts_stat
from cradio.policies.silence import Silence
from cradio.settings.section import Section
from cradio.simulation.chains import Floats
from cradio.slot.moves import Moves
from cradio.slot.stats import Stat

MEMORY_PER_CHANNEL: Final = 2500
"""Counts fade by a factor of e in this many observations, times the channels (5 at least)."""
MOST_COUNTS: Final = 8000
RESTART_EVIDENCE: Final = 12.0
COUNTS_AFTER_RESTART: Final = 16
TRUST: Final = 0.7
"""The share of the Whittle premium that counts while the chains predict well."""


@dataclass(slots=True)
class _Channel:
    state: int | None = None
    """As last seen, in `slot`: 1 for idle and 0 for busy."""
    slot: int = 0
    chain: Transitions = field(default_factory=Transitions)
    trend: Trend = field(default_factory=Trend)


@dataclass(slots=True)
class _Review:
    """When all the channels were last faded and ranked, and what they were ranked by."""

    observations: int = 0
    slot: int = 0
    best_mean: float = 0.0
    trust: float = TRUST
    resting: list[int] = field(default_factory=list)


class Markov(Policy):
    phase = "belief"

    def __init__(self, problem: Problem, options: Section) -> None:
        super().__init__(problem, options)
        self._channels = [_Channel() for _ in range(problem.channels)]
        self._classes = RewardClasses(problem.channels, problem.rewards)
        self._gain = Gain()
        self._silence = Silence()
        self._chooser = Chooser(problem, [Forecast() for _ in range(problem.channels)])
        self._observations = self._restarts = self._slot = self._next_review = 0
        self._reviewed = _Review()
        self._review(0)

    def select(self, slot: int) -> int:
        return self._chooser.choose(slot)

    def values(self, slot: int) -> Floats:
        return self._chooser.values(slot)

    def update(self, slot: int, channel: int, state: int) -> None:
        known, idle = self._channels[channel], self._classes.of_state[state]
        gap = max(slot - known.slot, 1)
        belief = known.chain.add(known.state, gap, idle)
        self._gain.add(known.trend.add(gap, belief, idle), belief, idle)
        known.state = idle
        known.slot = self._slot = slot
        if self._classes.mixed:
            self._classes.add(channel, state)
        if known.trend.evidence > RESTART_EVIDENCE:
            self._restart(slot, channel)
        if self._silence.channels:
            self._silence.channels.pop(channel, None)
        self._observations += 1
        if self._observations >= self._next_review:
            self._review(slot)
        else:
            self._forecast(slot, channel)

    def no_data(self, slot: int, channel: int) -> None:
        known, was_silent = self._channels[channel], channel in self._silence.channels
        if self._silence.note(slot, channel, known.slot, known=known.state is not None):
            self._reviewed.resting = self._silence.resting(slot, self.problem.channels)
            self._rank()
            if not was_silent:
                explain(self.problem, "setting aside a channel with no data", slot, channel=channel)

    def _forecast(self, slot: int, channel: int) -> None:
        """Hand the chooser the channel's hoped-for chain, shifted by its trend."""
        known, forecast = self._channels[channel], self._chooser.forecasts[channel]
        p01, p10 = known.chain.hoped_p01, known.chain.hoped_p10
        if gain := self._gain.value:
            odds = math.exp(gain * known.trend.shift(max(slot - known.slot, 0), trend.OPTIMISM))
            p01, p10 = shifted(p01, odds), shifted(p10, 1 / odds)
        forecast.p01, forecast.p10, forecast.slot = p01, p10, known.slot
        forecast.belief = p01 / (p01 + p10) if known.state is None else known.state
        if self._classes.mixed or known.state is None:
            forecast.busy_reward, forecast.idle_reward = self._classes.means(channel, hopeful=True)

    def _review(self, slot: int) -> None:
        # By observations, not slots, so that an outage wipes nothing. Early counts fade fast,
        # lest a good channel's unlucky start keep it out for long.
        count, now = self.problem.channels, self._observations
        lifetime = min(MEMORY_PER_CHANNEL * max(count, 5), 3 * (now + 20 * count))
        factor = math.exp((self._reviewed.observations - now) / lifetime)
        for channel, known in enumerate(self._channels):
            known.chain.fade(factor, MOST_COUNTS)
            self._classes.fade(channel, factor, MOST_COUNTS)
            self._forecast(slot, channel)
        best_mean = max(
            self._mean(channel) for channel in range(count) if channel not in self._silence.channels
        )
        trust = TRUST * (1 - self._gain.value)
        self._reviewed = _Review(now, slot, best_mean, trust, self._silence.resting(slot, count))
        self._rank()

    def _rank(self) -> None:
        last = self._reviewed
        self._chooser.rank(last.slot, last.best_mean, last.trust, last.resting)
        period = max(4 * self.problem.channels, min(last.observations // 16, 128))
        self._next_review = last.observations + period

    def _restart(self, slot: int, channel: int) -> None:
        known = self._channels[channel]
        explain(
            self.problem,
            "restarting: the channel no longer follows its chain",
            slot,
            channel=channel,
            p01=known.chain.p01,
            p10=known.chain.p10,
            log_odds_shift=known.trend.shift(0),
            evidence=known.trend.evidence,
            threshold=RESTART_EVIDENCE,
        )
        self._restarts += 1
        known.trend.excess = known.trend.evidence = 0.0
        known.chain.fade(1.0, COUNTS_AFTER_RESTART)
        self._classes.fade(channel, 1.0, COUNTS_AFTER_RESTART)

    def _mean(self, channel: int) -> float:
        chain, (busy, idle) = self._channels[channel].chain, self._classes.means(channel)
        return busy + (idle - busy) * chain.p01 / (chain.p01 + chain.p10)

    def _belief(self, known: _Channel) -> float:
        """For the slot after the latest observation of any channel, without optimism."""
        odds = math.exp(self._gain.value * known.trend.shift(max(self._slot - known.slot, 0)))
        p01, p10 = shifted(known.chain.p01, odds), shifted(known.chain.p10, 1 / odds)
        return Forecast(p01, p10, known.state or 0, known.slot).belief_at(self._slot + 1)

    def stats(self) -> Sequence[Stat]:
        rows = [
            (math.nan,) * 4
            if known.state is None
            else (self._mean(channel), self._belief(known), known.chain.p01, known.chain.p10)
            for channel, known in enumerate(self._channels)
        ]
        means, beliefs, p01, p10 = map(list, zip(*rows, strict=True))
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
            "channels": [asdict(known) for known in self._channels],
            "forecasts": [asdict(forecast) for forecast in self._chooser.forecasts],
            "class_sums": deepcopy(self._classes.sums),
            "gain": asdict(self._gain),
            "review": asdict(self._reviewed),
            "silence": self._silence.snapshot(),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        stored = deepcopy(snapshot)
        self._observations, self._restarts = stored["observations"], stored["restarts"]
        self._slot, self._chooser.channel = stored["slot"], stored["channel"]
        self._channels = [
            _Channel(
                each["state"], each["slot"], Transitions(**each["chain"]), Trend(**each["trend"])
            )
            for each in stored["channels"]
        ]
        self._chooser.forecasts = [Forecast(**each) for each in stored["forecasts"]]
        self._classes.sums = stored["class_sums"]
        self._gain = Gain(**stored["gain"])
        self._reviewed = _Review(**stored["review"])
        self._silence.restore(stored["silence"])
        self._rank()

    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        moves, old, fresh = Moves(origins), former.snapshot(), self.snapshot()
        by_channel = [key for key in ("channels", "forecasts", "class_sums") if fresh[key]]
        self.restore(
            old
            | {key: moves.rows(old[key], fresh[key]) for key in by_channel}
            | {"channel": moves.index(old["channel"]), "silence": fresh["silence"]}
        )
        self._review(self._slot)
        self._silence.adopt(former._silence, moves)
