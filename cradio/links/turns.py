"""The fairness rule, by which no link starves. The priorities change once a turn of some slots.

1. As many links as possible get a channel. If not all can, those that have waited longest do.
2. A link is behind if its recent grants could carry less than two thirds of what those of the
   best-served link could. During the next turn such links pick first, starting with the one that
   is furthest behind.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Final

import numpy as np

from cradio.slot.arrays import Floats
from cradio.slot.messages import NO_CHANNEL

TURN_SLOTS: Final = 50
BEHIND: Final = 2 / 3
_KEPT_A_TURN = 7 / 8  # the share of the past grants that still counts after each turn
_SERVED = 8.0  # the bonus for having any channel, which exceeds every gain


class Turns:
    def __init__(self, links: int, slots: int) -> None:
        """`slots` is the length of a turn."""
        self._slots = slots
        self._turn = 0
        self.granted = [0.0] * links
        """How much each link's recent grants could carry. The planner adds each grant to it."""
        self._waited = [0] * links  # slots without a channel, beyond the least of any link
        self._at_turn_start = (list(self.granted), list(self._waited))
        self._rank()

    def begin(self, slot: int, channels: Sequence[int]) -> None:
        """Starts a slot. `channels` are the links' channels in the previous slot."""
        if NO_CHANNEL in channels:
            for link, channel in enumerate(channels):
                self._waited[link] += channel == NO_CHANNEL
        if (turn := (slot - 1) // self._slots) != self._turn:
            self._turn = turn
            # The cap stops a link that long had no usable channel from winning all later turns.
            least, most = min(self._waited), len(channels) * self._slots
            self._waited = [min(each - least, most) for each in self._waited]
            self._at_turn_start = (list(self.granted), list(self._waited))
            self.granted = [_KEPT_A_TURN * each for each in self.granted]
            self._rank()

    def _rank(self) -> None:
        granted, waited = map(np.array, self._at_turn_start)
        links = len(granted)
        self._bonus = _SERVED * (1 + waited.argsort(kind="stable").argsort())[:, None]
        self._behind = np.flatnonzero(granted < BEHIND * granted.max())
        place = (-granted[self._behind]).argsort(kind="stable").argsort()
        self._priority = (4 * _SERVED * (links + 1) * (1 + place))[:, None]

    def weigh(self, gains: Floats) -> Floats:
        """The gains with this turn's priorities applied. It changes `gains` in place."""
        if len(self._behind):
            own = gains[self._behind]
            gains[self._behind] = own * (self._priority / (own.max(axis=1, keepdims=True) + 1e-12))
        gains += self._bonus
        return gains

    def snapshot(self) -> dict[str, Any]:
        return {
            "turn": self._turn,
            "granted": list(self.granted),
            "waited": list(self._waited),
            "order": [list(each) for each in self._at_turn_start],
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._turn, self.granted = snapshot["turn"], list(snapshot["granted"])
        self._waited = list(snapshot["waited"])
        self._at_turn_start = (list(snapshot["order"][0]), list(snapshot["order"][1]))
        self._rank()
