"""Counts what happened in each slot. It never asks the policy, so it scores all policies alike."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cradio.scoring import regret
from cradio.scoring.summary import ChannelScore
from cradio.slot.messages import (
    ERROR,
    LATE,
    NO_CHANNEL,
    NO_DATA,
    RETUNING,
    SOURCE_DOWN,
    TIMEOUT,
    Observation,
)
from cradio.slot.spectrum import Spectrum


def share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


class Scoreboard:
    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum
        channels = range(len(spectrum.channels))
        self.slots = 0
        self.switches = 0
        self.channel: int | None = None
        # Each reason is there from the start, or Prometheus would not see its first increase.
        self.missed = {
            each.reason: 0 for each in (LATE, TIMEOUT, ERROR, SOURCE_DOWN, RETUNING, NO_DATA)
        }
        self.seconds = 0.0
        self.bits = 0.0
        self._counts = [[0] * len(spectrum.rewards) for _ in channels]
        self._missed_on = [0 for _ in channels]
        self._transitions = [[0, 0, 0, 0] for _ in channels]  # at 2 x was idle + is idle
        self._was_idle: bool | None = None  # None unless this channel was observed a slot ago
        self._off_air_until = -1  # the latest slot that had no channel
        self._idle = spectrum.idle
        self._capacity = [channel.capacity for channel in spectrum.channels]
        self._regret = regret.BY_BASIS[spectrum.basis](len(channels), spectrum.rewards)

    def observed(self, channel: int, observation: Observation, seconds: float) -> None:
        """Count a slot that lasted `seconds`."""
        if channel != self.channel:
            self._move_to(channel)
        self.slots += 1
        self.seconds += seconds
        state = observation.scored_state
        self._counts[channel][state] += 1
        idle = self._idle[state]
        if idle and seconds > observation.overhead_seconds:
            self.bits += self._capacity[channel] * (seconds - observation.overhead_seconds)
        if self._was_idle is not None:
            self._transitions[channel][2 * self._was_idle + idle] += 1
        self._was_idle = idle
        self._regret.add(observation)

    def miss(self, channel: int, reason: str, seconds: float, count: int = 1) -> None:
        if channel != NO_CHANNEL:
            self._missed_on[channel] += count
            if channel != self.channel:
                self._move_to(channel)
        else:
            self._off_air_until = self.slots + count
        self.slots += count
        self.seconds += count * seconds
        self.missed[reason] = self.missed.get(reason, 0) + count
        self._was_idle = None

    def _move_to(self, channel: int) -> None:
        self.switches += self.channel is not None
        self.channel = channel
        self._was_idle = None

    def in_use(self) -> list[int]:
        """The channels of the latest slot."""
        return [] if self.channel is None or self._off_air_until == self.slots else [self.channel]

    def chances(self) -> int:
        """What the idle share is a share of."""
        return sum(map(sum, self._counts))

    def counts(self) -> NDArray[np.int64]:
        """Observations, by channel and then by state."""
        flat = np.fromiter(chain.from_iterable(self._counts), np.int64)
        return flat.reshape(len(self._counts), -1)

    def reward(self) -> float:
        return self._reward(self.counts())

    def _reward(self, counts: NDArray[np.int64]) -> float:
        return regret.earned(counts.sum(axis=0).tolist(), self.spectrum.rewards)

    def regret(self) -> float:
        counts = self.counts()
        return self._regret.value(counts, self._reward(counts))

    def channel_scores(self) -> list[ChannelScore]:
        scores = []
        for index, channel in enumerate(self.spectrum.channels):
            counts = self._counts[index]
            selected = sum(counts)
            idle = sum(count for count, is_idle in zip(counts, self._idle, strict=True) if is_idle)
            stayed_busy, freed, taken, stayed_idle = self._transitions[index]
            scores.append(
                ChannelScore(
                    channel.name,
                    channel.center_hz,
                    selected,
                    idle,
                    self._missed_on[index],
                    idle_share=share(idle, selected),
                    p01=share(freed, freed + stayed_busy),
                    p10=share(taken, taken + stayed_idle),
                )
            )
        return scores

    def snapshot(self) -> dict[str, Any]:
        return {
            "slots": self.slots,
            "switches": self.switches,
            "channel": self.channel,
            "missed": dict(self.missed),
            "seconds": self.seconds,
            "bits": self.bits,
            "counts": [list(row) for row in self._counts],
            "missed_on": list(self._missed_on),
            "transitions": [list(row) for row in self._transitions],
            "was_idle": self._was_idle,
            "regret": self._regret.snapshot(),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self.slots = snapshot["slots"]
        self.switches = snapshot["switches"]
        self.channel = snapshot["channel"]
        self.missed.update(snapshot["missed"])
        self.seconds = snapshot["seconds"]
        self.bits = snapshot["bits"]
        self._counts = [list(row) for row in snapshot["counts"]]
        self._missed_on = list(snapshot["missed_on"])
        self._transitions = [list(row) for row in snapshot["transitions"]]
        self._was_idle = snapshot["was_idle"]
        self._regret.restore(snapshot["regret"])
