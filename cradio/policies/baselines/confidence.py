"""The choice that UCB1 and RCA share: the highest mean + sqrt(weight x ln(all samples) / samples).

Only the leader is sampled, and a rival's index rises no faster than sqrt(weight x ln(all samples)).
So the rivals' indices are computed again only when one of them could have passed the leader.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from cradio.slot.arrays import Floats
from cradio.slot.reindexing import Reindexing

_ROUNDING = 1e-9
"""A relative margin, so that a near tie is always decided by computing every index."""


class ConfidenceBounds:
    def __init__(self, channels: int, weight: float) -> None:
        self._weight = weight
        self._totals = [0.0] * channels
        self._sizes = [0] * channels
        self._samples = 0
        self._means = np.full(channels, np.inf)  # the leader's entry may be out of date
        self._widths = np.zeros(channels)
        self._leader = 0
        self._ceiling = math.inf  # no rival's index is above this plus the present scale

    def add(self, channel: int, total: float, size: int) -> None:
        """Count `size` samples of a channel whose rewards sum to `total`."""
        self._totals[channel] += total
        self._sizes[channel] += size
        self._samples += size
        if channel != self._leader:
            self._store(channel)
            self._ceiling = math.inf

    def highest(self, excluded: Sequence[int] = ()) -> int:
        """The channel to play. One with no samples comes first; the lowest index wins a tie."""
        scale = math.sqrt(self._weight * math.log(self._samples or 1))
        if not excluded and (size := self._sizes[self._leader]):
            index = self._totals[self._leader] / size + scale / math.sqrt(size)
            if index > self._ceiling + scale:
                return self._leader
        self._store(self._leader)
        indices = self._widths * scale
        indices += self._means
        if excluded:
            indices[excluded] = -np.inf
        self._leader = leader = int(indices.argmax())
        indices[leader] = -np.inf
        rival = math.inf if excluded else indices.item(indices.argmax())
        self._ceiling = rival - scale + _ROUNDING * (abs(rival) + scale)
        return leader

    def indices(self) -> Floats:
        """Every channel's index. It is infinite for a channel with no samples."""
        self._store(self._leader)
        scale = math.sqrt(self._weight * math.log(self._samples or 1))
        indices: Floats = self._means + self._widths * scale
        return indices

    def _store(self, channel: int) -> None:
        if size := self._sizes[channel]:
            self._means[channel] = self._totals[channel] / size
            self._widths[channel] = 1 / math.sqrt(size)

    def snapshot(self) -> dict[str, Any]:
        return {"totals": list(self._totals), "sizes": list(self._sizes)}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._totals, self._sizes = list(snapshot["totals"]), list(snapshot["sizes"])
        self._samples, self._ceiling = sum(self._sizes), math.inf
        self._means[:], self._widths[:] = np.inf, 0
        for channel in range(len(self._sizes)):
            self._store(channel)

    def adopt(self, former: Self, reindexing: Reindexing) -> None:
        old = former.snapshot()
        self.restore(
            {key: reindexing.rows(old[key], fresh) for key, fresh in self.snapshot().items()}
        )
