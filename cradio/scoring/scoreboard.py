"""Counts what happened in each slot. It never asks the policy, so it scores all policies alike."""

from array import array
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from operator import sub
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cradio.scoring import regret
from cradio.scoring.summary import ChannelScores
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
from cradio.slot.moves import Moves
from cradio.slot.spectrum import Spectrum


def share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _shares(part: NDArray[np.int64], whole: NDArray[np.int64]) -> NDArray[np.float64]:
    with np.errstate(invalid="ignore"):
        return part / whole


def _flat(rows: ArrayLike, like: "array[int]") -> "array[int]":
    return array("q", np.asarray(rows, np.int64).reshape(len(like)).tobytes())


@dataclass(slots=True)
class _Earlier:
    """The slots before the channels or links last changed. Each period has its own best channel."""

    regret: float
    counts: NDArray[np.int64]
    """What the present channels had then."""
    gone: list[int]
    """By state: the observations of channels that were removed."""
    waited: int
    """By links that were removed."""

    def __post_init__(self) -> None:
        self.counts = np.asarray(self.counts, np.int64)

    def snapshot(self) -> dict[str, Any]:
        return asdict(self) | {"counts": self.counts.tolist()}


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
        # Flat arrays, a row a channel: quick to add to in a slot, and quick to copy whole.
        self._states = len(spectrum.rewards)
        self._counts = array("q", [0]) * (len(channels) * self._states)
        self._missed_on = array("q", [0]) * len(channels)
        self._transitions = array("q", [0]) * (len(channels) * 4)  # at 2 x was idle + is idle
        self._names = [channel.name for channel in spectrum.channels]
        self._centers = np.array([channel.center_hz for channel in spectrum.channels], float)
        self._was_idle: bool | None = None  # None unless this channel was observed a slot ago
        self._off_air_until = -1  # the latest slot that had no channel
        self._idle = spectrum.idle
        self._capacity = [channel.capacity for channel in spectrum.channels]
        self._regret = regret.BY_BASIS[spectrum.basis](len(channels), spectrum.rewards)
        self._best = 1  # the channels that regret is against
        self._earlier: _Earlier | None = None

    def observed(self, channel: int, observation: Observation, seconds: float) -> None:
        """Count a slot that lasted `seconds`."""
        if channel != self.channel:
            self._move_to(channel)
        self.slots += 1
        self.seconds += seconds
        state = observation.scored_state
        self._counts[channel * self._states + state] += 1
        idle = self._idle[state]
        if idle and seconds > observation.overhead_seconds:
            self.bits += self._capacity[channel] * (seconds - observation.overhead_seconds)
        if self._was_idle is not None:
            self._transitions[4 * channel + 2 * self._was_idle + idle] += 1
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
        waited = self._waited() + (self._earlier.waited if self._earlier else 0)
        return sum(self._by_state()) + waited

    def _waited(self) -> int:
        return 0

    def _by_state(self) -> list[int]:
        gone = self._earlier.gone if self._earlier else 0
        totals: list[int] = (self.counts().sum(axis=0) + gone).tolist()
        return totals

    def idle_slots(self) -> int:
        return sum(count for count, idle in zip(self._by_state(), self._idle, strict=True) if idle)

    def counts(self) -> NDArray[np.int64]:
        """Observations, by channel and then by state."""
        return self._table(self._counts)

    def _table(self, flat: "array[int]") -> NDArray[np.int64]:
        return np.array(flat, np.int64).reshape(len(self._names), -1)

    def reward(self) -> float:
        return regret.earned(self._by_state(), self.spectrum.rewards)

    def regret(self) -> float:
        counts, before = self.counts(), 0.0
        if self._earlier:
            counts, before = counts - self._earlier.counts, self._earlier.regret
        reward = regret.earned(counts.sum(axis=0).tolist(), self.spectrum.rewards)
        return before + self._regret.value(counts, reward)

    def channel_scores(self) -> ChannelScores:
        counts = self.counts()
        selected, idle = counts.sum(axis=1), counts @ np.array(self._idle, np.int64)
        stayed_busy, freed, taken, stayed_idle = self._table(self._transitions).T
        columns: dict[str, NDArray[Any]] = {
            "center_hz": self._centers,
            "selected": selected,
            "idle": idle,
            "missed": np.array(self._missed_on),
            "idle_share": _shares(idle, selected),
            "p01": _shares(freed, freed + stayed_busy),
            "p10": _shares(taken, taken + stayed_idle),
        }
        return ChannelScores(self._names, columns)

    def snapshot(self) -> dict[str, Any]:
        return {
            "slots": self.slots,
            "switches": self.switches,
            "channel": self.channel,
            "missed": dict(self.missed),
            "seconds": self.seconds,
            "bits": self.bits,
            "counts": self.counts().tolist(),
            "missed_on": self._missed_on.tolist(),
            "transitions": self._table(self._transitions).tolist(),
            "was_idle": self._was_idle,
            "regret": self._regret.snapshot(),
            **({"earlier": self._earlier.snapshot()} if self._earlier else {}),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self.slots = snapshot["slots"]
        self.switches = snapshot["switches"]
        self.channel = snapshot["channel"]
        self.missed.update(snapshot["missed"])
        self.seconds = snapshot["seconds"]
        self.bits = snapshot["bits"]
        self._counts = _flat(snapshot["counts"], self._counts)
        self._missed_on = _flat(snapshot["missed_on"], self._missed_on)
        self._transitions = _flat(snapshot["transitions"], self._transitions)
        self._was_idle = snapshot["was_idle"]
        self._regret.restore(snapshot["regret"])
        self._earlier = _Earlier(**snapshot["earlier"]) if "earlier" in snapshot else None

    def adopt(self, former: "Scoreboard", channels: Moves, links: Moves) -> None:
        """Carry on from one with other channels or links. No total changes."""
        old, fresh = former.snapshot(), self.snapshot()
        state = fresh | {
            key: old[key] for key in ("slots", "switches", "missed", "seconds", "bits")
        }
        for key in ("counts", "missed_on", "transitions"):
            state[key] = channels.rows(old[key], fresh[key])
        self.restore(state | {"channel": channels.index(former.channel)})
        self._adopt_links(former, channels, links)

        gone = list(map(sub, former._by_state(), self._by_state()))
        waited = former.chances() - sum(former._by_state()) - self._waited()
        earlier = _Earlier(former.regret(), state["counts"], gone, waited)
        against = (self.spectrum.basis, self._best) == (former.spectrum.basis, former._best)
        if against and channels.keeps(len(old["counts"])):  # the period goes on
            self._regret.restore(old["regret"])
            self._regret.reorder(channels)
            earlier.regret, earlier.counts = 0.0, np.zeros_like(earlier.counts)
            if former._earlier:
                earlier.regret = former._earlier.regret
                earlier.counts = former._earlier.counts[np.array(channels.origins)]
        self._earlier = earlier

    def _adopt_links(self, former: "Scoreboard", channels: Moves, links: Moves) -> None:
        pass
