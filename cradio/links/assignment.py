"""Assigns channels to links for the highest total gain, with no two links on one frequency.

The gains have a row for each link and a column for each channel. A gain is positive where the link
may use the channel, and 0 elsewhere.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Final

import numpy as np

from cradio.links.prices import estimate_prices
from cradio.links.solver import solve
from cradio.slot.arrays import Floats, Integers, Mask
from cradio.slot.channels import Channel
from cradio.slot.messages import NO_CHANNEL

FEW_LINKS: Final = 32
"""Up to this many links, ties are broken as in every release, so that a seed repeats its run.
The method for more links scales better, and may pick another of several equally good answers."""

_TOUCHING_HZ = 0.5  # neighbouring channels may share an edge, to within rounding
_STEPS = 1e7  # gains are rounded to whole steps, since rounding errors can make the solver loop
_SHRINK = 2.0**-40  # this keeps the steps exact, and below the 1e6 that `lap` treats as infinite


class Spans:
    """The frequencies that each channel covers. A channel with no centre overlaps none."""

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
        """Whether any two channels overlap."""

    def touching(self, channel: int) -> Mask:
        """The channels that overlap this one, itself included."""
        touching: Mask = self._low <= self._high[channel]
        touching &= self._high >= self._low[channel]
        return touching

    def clashing(self, channels: Sequence[int]) -> list[int]:
        """The positions in `channels` of those that overlap another one in the list."""
        places = [place for place, each in enumerate(channels) if each != NO_CHANNEL]
        used = [channels[place] for place in places]
        below = self._low[used][:, None] <= self._high[used]
        return [places[each] for each in np.flatnonzero((below & below.T).sum(axis=1) > 1)]

    def best_apart(self, worth: Floats, most: int) -> Mask:
        """Up to `most` channels that do not overlap, with the highest total worth."""
        worth = worth[self._order]
        # best[k][j] is the highest total worth of up to k among the j lowest channels.
        best = np.zeros((most + 1, len(worth) + 1))
        for fewer, totals in pairwise(best):
            np.maximum.accumulate(worth + fewer[self._ended_before], out=totals[1:])
        taken, end = np.zeros(len(worth), np.bool_), len(worth)
        for totals in best[:0:-1]:
            if totals[end] <= 0:
                break
            last = int(totals.searchsorted(totals[end])) - 1
            taken[self._order[last]], end = True, self._ended_before[last]
        return taken


def assign(gains: Floats, spans: Spans) -> list[int]:
    """A channel for each link, or NO_CHANNEL. The result is optimal unless channels overlap."""
    chosen = _match(gains)
    if not (spans.overlap and spans.clashing(chosen)):
        return chosen
    # Two heuristics are tried. The first packs the band with channels that do not overlap. The
    # second starts from each link's own preference, and removes channels until no two links clash.
    packed = _match(gains * spans.best_apart(gains.max(axis=0), len(gains)))
    to_beat = _total(gains, packed) - len(gains) / _STEPS
    left = gains.copy()
    while clashing := spans.clashing(chosen):
        if _total(gains, chosen) < to_beat:  # removing more channels can only lower the total
            return packed
        clashing.sort(key=lambda link: -left.item(link, chosen[link]))
        removed = np.zeros(gains.shape[1], np.bool_)
        for link in clashing[:1] if len(gains) <= FEW_LINKS else clashing:
            if not removed[kept := chosen[link]]:
                removed |= spans.touching(kept)
                removed[kept] = False
        left[:, removed] = 0
        chosen = _match(left)
    return max(chosen, packed, key=lambda each: _total(gains, each))


def _total(gains: Floats, channels: Sequence[int]) -> float:
    return sum(gains.item(link, each) for link, each in enumerate(channels) if each != NO_CHANNEL)


def _match(gains: Floats) -> list[int]:
    """The optimal assignment, without regard to overlaps."""
    links, channels = gains.shape
    chosen: list[int] = gains.argmax(axis=1).tolist()
    if len(set(chosen)) < links:
        chosen = _match_few(gains) if links <= FEW_LINKS else _match_many(gains)
    return [
        each if 0 <= each < channels and gains.item(link, each) > 0 else NO_CHANNEL
        for link, each in enumerate(chosen)
    ]


def _square(gains: Floats) -> Floats:
    """The gains in whole steps, padded with zeros for links or channels that do not exist."""
    square = np.zeros((max(gains.shape),) * 2)
    np.rint(gains * _STEPS, out=square[: gains.shape[0], : gains.shape[1]])
    return square


def _match_few(gains: Floats) -> list[int]:
    links, channels = gains.shape
    if channels <= 4 * links:
        return solve(_square(gains) * -_SHRINK)[:links]
    # The other links cannot push a link below its best `links` channels.
    columns = np.unique(np.argpartition(-gains, links, axis=1)[:, :links])
    return [columns.item(each) for each in solve(_square(gains[:, columns]) * -_SHRINK)[:links]]


def _match_many(gains: Floats) -> list[int]:
    """Gives the solver fewer channels, and a start near the answer.

    Links mostly rank the channels alike, which is the solver's worst case: they outbid each other
    in tiny steps. Subtracting a constant from a link's gains leaves the optimum where it is, and
    subtracting what the link will gain at the final prices spares the solver those steps.
    """
    columns = _candidates(gains)
    if not len(columns):
        return [NO_CHANNEL] * len(gains)
    gains = gains.take(columns, axis=1)
    square = _square(gains)
    prices = np.zeros(len(square))
    prices[: len(columns)] = _STEPS * estimate_prices(gains)
    square -= np.rint((square - prices).max(axis=1, keepdims=True))
    found = solve(square * -_SHRINK)[: len(gains)]
    return [columns.item(each) if each < len(columns) else NO_CHANNEL for each in found]


def _candidates(gains: Floats) -> Integers:
    """The channels that an optimum needs: each link's best, as many as there are links.

    Among equal channels every link takes the first, which keeps the union small.
    """
    links, columns = len(gains), np.flatnonzero(gains.any(axis=0))
    if len(columns) <= links:
        return columns
    cutoff = np.partition(gains, -links, axis=1)[:, -links, None]
    needed = (gains > cutoff).any(axis=0)
    lacking = links - np.count_nonzero(gains[:, needed] >= cutoff, axis=1)
    short = (lacking > 0) & (cutoff[:, 0] > 0)
    tied = (gains[short] == cutoff[short]) & ~needed
    needed |= (tied & (tied.cumsum(axis=1, dtype=np.int16) <= lacking[short, None])).any(axis=0)
    return np.flatnonzero(needed)
