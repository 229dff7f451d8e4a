"""The channels that give the links the most in all, with no two on the same frequencies.

A gain is by link and channel: positive where the link may use the channel, and 0 elsewhere.
"""

from collections.abc import Sequence

import lap
import numpy as np
from numpy.typing import NDArray

from cradio.slot.arrays import Floats
from cradio.slot.channels import Channel
from cradio.slot.messages import NO_CHANNEL

_TOUCHING_HZ = 0.5  # neighbours may share an edge, give or take rounding
_STEPS = 1e7  # the solver is given whole numbers, on which it cannot go round in circles
_SHRINK = 2.0**-40  # which keeps them exact, and under the 1e6 that it takes for infinity


class Spans:
    """The frequencies that each channel covers. One with no centre overlaps no other."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        centers = np.array(
            [-1e6 * (n + 1) if c.center_hz is None else c.center_hz for n, c in enumerate(channels)]
        )
        widths = np.array([(c.center_hz is not None and c.width_hz) or 0.0 for c in channels])
        half = np.maximum(widths / 2 - _TOUCHING_HZ, _TOUCHING_HZ / 2)
        self._low, self._high = centers - half, centers + half
        self._order = self._high.argsort(kind="stable")
        self._ended_before = np.searchsorted(self._high[self._order], self._low[self._order])
        self.overlap = bool((self._ended_before < np.arange(len(channels))).any())
        """Whether any two do."""

    def touching(self, channel: int) -> NDArray[np.bool_]:
        """The channels that overlap this one, itself included."""
        touching: NDArray[np.bool_] = self._low <= self._high[channel]
        touching &= self._high >= self._low[channel]
        return touching

    def clashing(self, channels: Sequence[int]) -> list[int]:
        """The places in `channels` of those that overlap another of them."""
        places = [place for place, each in enumerate(channels) if each != NO_CHANNEL]
        used = [channels[place] for place in places]
        below = self._low[used][:, None] <= self._high[used]
        return [places[each] for each in np.flatnonzero((below & below.T).sum(axis=1) > 1)]

    def best_apart(self, worth: Floats, most: int) -> NDArray[np.bool_]:
        """Up to `most` channels that do not overlap, of the highest worth in all."""
        worth = worth[self._order]
        # best[k][j]: the most that k of the j lowest channels are worth.
        best = [np.zeros(len(worth) + 1)]
        for _ in range(most):
            best.append(np.append(0, np.maximum.accumulate(worth + best[-1][self._ended_before])))
        taken, end = np.zeros(len(worth), np.bool_), len(worth)
        for totals in best[:0:-1]:
            if totals[end] <= 0:
                break
            last = int(np.searchsorted(totals, totals[end])) - 1
            taken[self._order[last]], end = True, self._ended_before[last]
        return taken


def assign(gains: Floats, spans: Spans) -> list[int]:
    """A channel for each link, or NO_CHANNEL. It is the best there is unless channels overlap."""
    chosen = _match(gains)
    if not (spans.overlap and spans.clashing(chosen)):
        return chosen
    # Packing the band well and serving each link's own wishes can differ, so try both.
    packed = _match(gains * spans.best_apart(gains.max(axis=0), len(gains)))
    left = gains.copy()
    while clashing := spans.clashing(chosen):
        kept = chosen[max(clashing, key=lambda link: left[link, chosen[link]])]
        beside = spans.touching(kept)
        beside[kept] = False
        left[:, beside] = 0
        chosen = _match(left)
    return max(chosen, packed, key=lambda each: _total(gains, each))


def _total(gains: Floats, channels: Sequence[int]) -> float:
    return sum(gains.item(link, each) for link, each in enumerate(channels) if each != NO_CHANNEL)


def _match(gains: Floats) -> list[int]:
    links, channels = gains.shape
    chosen: list[int] = gains.argmax(axis=1).tolist()
    if len(set(chosen)) < links:
        columns = None
        if channels > 4 * links:  # no link can be pushed below its best `links` channels
            columns = np.unique(np.argpartition(-gains, links, axis=1)[:, :links])
        costs = np.rint((gains if columns is None else gains[:, columns]) * -_STEPS) * _SHRINK
        size = max(costs.shape)
        square = np.zeros((size, size))
        square[:links, : costs.shape[1]] = costs
        found = lap.lapjv(square, return_cost=False)[0][:links]
        chosen = (found if columns is None else columns[found]).tolist()
    return [
        each if each < channels and gains.item(link, each) > 0 else NO_CHANNEL
        for link, each in enumerate(chosen)
    ]
