"""Regret on each of its three bases. None of them counts missed slots.

Each keeps whole counts and multiplies by the rewards only when asked, because a running sum of
floats would be off by more than the regret itself after some weeks of slots.
"""

import math
from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cradio.slot.arrays import Floats
from cradio.slot.channels import UNKNOWN, States
from cradio.slot.messages import Observation
from cradio.slot.reindexing import Reindexing
from cradio.slot.spectrum import Basis

Counts = Sequence[Sequence[int]] | NDArray[np.int64]
"""Observations, by channel and then by state."""


Feasible = Callable[[Floats], list[int] | None]
"""Picks the best fixed channels by their values, if links or overlaps limit the choice."""


def earned(by_state: Sequence[int], rewards: Sequence[float]) -> float:
    return math.fsum(count * reward for count, reward in zip(by_state, rewards, strict=True))


class Regret:
    """The `estimated` basis, which needs nothing but the counts: slots x best mean - reward.

    The best mean must not be that of a lucky, barely sampled channel. So only channels with half
    an even share of the observations compete, and they do so by a lower confidence bound.
    """

    def __init__(self, channels: int, rewards: Sequence[float], best: int = 1) -> None:
        """With links, each observation is compared with the mean of the `best` best channels."""
        self._rewards = rewards
        self._best = best
        self.feasible: Feasible = lambda values: None

    def best_channels(self, values: Floats) -> list[int]:
        """The fixed channels that regret is against. Any whose value is -inf is left out."""
        if (feasible := self.feasible(values)) is not None:
            return feasible
        highest = np.argsort(values, kind="stable")[-self._best :]
        return [each for each in highest.tolist() if values[each] > -math.inf]

    def add(self, observation: Observation) -> None:
        pass

    def value(self, counts: Counts, reward: float) -> float:
        table = np.asarray(counts)
        return self.estimate(table, int(table.sum())) - reward

    def estimate(self, table: NDArray[np.int64], played: int) -> float:
        """What the best channels would have earned in `played` slots, judging by these samples."""
        seen = table.sum(axis=1)
        if not (slots := int(seen.sum())):
            return 0.0
        spread = max(self._rewards) - min(self._rewards)
        contends = seen >= slots / (2 * len(table))
        samples = np.maximum(seen, 1)
        means = (table * self._rewards).sum(axis=1) / samples
        bounds = means - spread * np.sqrt(2 * math.log(slots) / samples)
        best = self.best_channels(np.where(contends, bounds, -math.inf))
        return played * fmean(means[best or contends])

    def snapshot(self) -> Any:
        return None

    def restore(self, snapshot: Any) -> None:
        pass

    def reorder(self, channels: Reindexing) -> None:
        """The same channels now stand in another order."""


class ExactRegret(Regret):
    """The true best mean of each observed slot, summed, less the reward."""

    def __init__(self, channels: int, rewards: Sequence[float], best: int = 1) -> None:
        super().__init__(channels, rewards, best)
        self._earlier = 0.0
        self._best_mean = 0.0
        self._slots = 0  # since the best mean last changed

    def add(self, observation: Observation) -> None:
        if observation.best_mean != self._best_mean and observation.best_mean is not None:
            self._earlier += self._slots * self._best_mean
            self._best_mean, self._slots = observation.best_mean, 0
        self._slots += 1

    def value(self, counts: Counts, reward: float) -> float:
        return self._earlier + self._slots * self._best_mean - reward

    def snapshot(self) -> Any:
        return {"earlier": self._earlier, "best_mean": self._best_mean, "slots": self._slots}

    def restore(self, snapshot: Any) -> None:
        self._earlier = float(snapshot["earlier"])
        self._best_mean = float(snapshot["best_mean"])
        self._slots = int(snapshot["slots"])


class HindsightRegret(Regret):
    """The lead of the best fixed channel over the policy.

    An unknown state is neither idle nor busy, so each channel is compared with the policy on the
    slots in which both are known.
    """

    _BATCH = 256

    def __init__(self, channels: int, rewards: Sequence[float], best: int = 1) -> None:
        super().__init__(channels, rewards, best)
        self._rows: list[States] = []
        self._chosen: list[int] = []
        self._compared = np.zeros(channels, np.int64)
        # How many more slots each channel spent in each state than the policy did.
        self._lead = np.zeros((channels, len(rewards)), np.int64)

    def add(self, observation: Observation) -> None:
        if observation.states is not None:
            self._rows.append(observation.states)
            self._chosen.append(observation.state)
            if len(self._rows) == self._BATCH:
                self._fold()

    def _fold(self) -> None:
        if not self._rows:
            return
        rows, chosen = np.array(self._rows), np.array(self._chosen)
        known = rows != UNKNOWN
        self._compared += known.sum(axis=0)
        for state in range(len(self._rewards)):
            self._lead[:, state] += (rows == state).sum(axis=0) - known[chosen == state].sum(axis=0)
        self._rows.clear()
        self._chosen.clear()

    def value(self, counts: Counts, reward: float) -> float:
        self._fold()
        if not self._compared.any():
            return 0.0
        leads = np.where(self._compared > 0, self._lead @ np.array(self._rewards), -math.inf)
        best = self.best_channels(leads)
        return float(leads[best].mean()) if best else 0.0

    def snapshot(self) -> Any:
        self._fold()
        return {"compared": self._compared.tolist(), "lead": self._lead.tolist()}

    def restore(self, snapshot: Any) -> None:
        self._compared = np.array(snapshot["compared"], np.int64).reshape(self._compared.shape)
        self._lead = np.array(snapshot["lead"], np.int64).reshape(self._lead.shape)

    def reorder(self, channels: Reindexing) -> None:
        order = np.array(channels.origins)
        self._compared, self._lead = self._compared[order], self._lead[order]


BY_BASIS: dict[Basis, type[Regret]] = {
    "exact": ExactRegret,
    "hindsight": HindsightRegret,
    "estimated": Regret,
}
