"""The rule by which no link starves. It is applied once a turn.

1. As many links as possible get a channel. Where not all can, those that have waited longest do.
2. A link whose recent grants could carry under two thirds of the best-served link's is behind.
   For the next turn it picks first, and the one furthest behind before the others.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Final

import numpy as np

from cradio.slot.arrays import Floats
from cradio.slot.messages import NO_CHANNEL

TURN_SLOTS: Final = 50
BEHIND: Final = 2 / 3
_KEPT_A_TURN = 7 / 8
_SERVED = 8.0  # more than any gain


class Turns:
    def __init__(self, links: int, slots: int) -> None:
        self._slots = slots
        self._turn = 0
        self.granted = [0.0] * links
        """What each link's recent grants could carry. The planner adds to it."""
        self._waited = [0] * links  # slots without a channel, less those of the luckiest link
        self._order = (list(self.granted), list(self._waited))
        self._rank()

    def begin(self, slot: int, channels: Sequence[int]) -> None:
        """`channels` are those of the slot before."""
        if NO_CHANNEL in channels:
            for link, channel in enumerate(channels):
                self._waited[link] += channel == NO_CHANNEL
        if (turn := (slot - 1) // self._slots) != self._turn:
            self._turn = turn
            # A link that had no channel to use must not save up a claim on all later turns.
            least, most = min(self._waited), len(channels) * self._slots
            self._waited = [min(each - least, most) for each in self._waited]
            self._order = (list(self.granted), list(self._waited))
            self.granted = [_KEPT_A_TURN * each for each in self.granted]
            self._rank()

    def _rank(self) -> None:
        granted, waited = map(np.array, self._order)
        links = len(granted)
        self._bonus = _SERVED * (1 + waited.argsort(kind="stable").argsort())[:, None]
        self._behind = np.flatnonzero(granted < BEHIND * granted.max())
        place = (-granted[self._behind]).argsort(kind="stable").argsort()
        self._first = (4 * _SERVED * (links + 1) * (1 + place))[:, None]

    def weigh(self, gains: Floats) -> Floats:
        """What each link's gain on each channel counts for in this turn. It may change `gains`."""
        if len(self._behind):
            own = gains[self._behind]
            gains[self._behind] = own * (self._first / (own.max(axis=1, keepdims=True) + 1e-12))
        gains += self._bonus
        return gains

    def snapshot(self) -> dict[str, Any]:
        return {
            "turn": self._turn,
            "granted": list(self.granted),
            "waited": list(self._waited),
            "order": [list(each) for each in self._order],
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._turn, self.granted = snapshot["turn"], list(snapshot["granted"])
        self._waited = list(snapshot["waited"])
        self._order = (list(snapshot["order"][0]), list(snapshot["order"][1]))
        self._rank()
