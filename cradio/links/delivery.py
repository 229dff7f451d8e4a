"""The share of its packets that each link delivers on each channel.

A share is 1 until acknowledgements say otherwise, and then follows the latest of them. A channel
that a link has left for its losses is tried again for one slot, after a rest that doubles with
each try and is longer where there is less to regain.

That is also how nodes that cannot talk share a spectrum, after MCTopM (Besson and Kaufmann, 2018).
A collision is a loss. It weighs little against the long record of the link that was there first,
and much for the newcomer, who moves on. Between two newcomers a coin decides.
"""

import random
from typing import Final

import numpy as np

from cradio.simulation.chains import Floats

MEMORY: Final = 64
"""Acknowledgements after which an older one has faded by a factor of e."""
SHORTEST_REST: Final = 128
LONGEST_REST: Final = 2048
_PRIOR = 0.5  # acknowledgements' worth of the belief that all is delivered
_SETTLED = 16  # acknowledgements on end after which rests are short again
_REVIEW_SLOTS = 16
_KEYS = ("weight", "lost", "used", "rest", "tried")


class Delivery:
    def __init__(self, links: int, channels: int, coin: random.Random) -> None:
        """`coin` must fall otherwise on each node, whatever their seeds."""
        self._coin = coin
        shape = (links, channels)
        self._weight = np.zeros(shape)  # of the acknowledgements so far
        self._lost = np.zeros(shape)  # the part of it that was not delivered
        self._used = np.zeros(shape)  # the slot of the latest grant
        self._rest = np.zeros(shape)
        self._tried = np.zeros(shape)  # the slot of a try that awaits its acknowledgement
        self._hoped = np.ones(shape)
        self._reviewed = 0
        self.informed = False
        """Whether any loss has been reported. Until then every share is 1."""

    def measured(self) -> Floats:
        """By link and channel; NaN where nothing was acknowledged."""
        with np.errstate(invalid="ignore"):
            return 1 - self._lost / self._weight

    def hoped(self, slot: int) -> Floats:
        """The shares to plan by: 1 again where a try is due."""
        if (now := slot - slot % _REVIEW_SLOTS) != self._reviewed:
            self._reviewed = now
            loss = self._lost / (self._weight + _PRIOR)
            self._hoped = np.where((now - self._used) * loss > self._rest, 1.0, 1 - loss)
        return self._hoped

    def granted(self, slot: int, link: int, channel: int) -> None:
        cell = link, channel
        if self._hoped.item(cell) == 1 and (lost := self._lost.item(cell)):
            loss = lost / (self._weight.item(cell) + _PRIOR)
            if (slot - self._used.item(cell)) * loss > self._rest.item(cell):
                self._hoped[cell] = 1 - loss
                self._tried[cell] = slot
                self._rest[cell] = self._about(min(2 * self._rest.item(cell), LONGEST_REST))
        self._used[cell] = slot

    def add(self, slot: int, link: int, channel: int, share: float) -> None:
        """The link delivered `share` of what it sent in `slot`."""
        cell = link, channel
        weight, lost, step = self._weight.item(cell), self._lost.item(cell), 1.0
        if 0 < self._tried.item(cell) <= slot:  # what was known before the rest is stale
            self._tried[cell] = weight = lost = 0
        elif not share:
            step = 2.0 * self._coin.getrandbits(1)  # which leaves the mean as it is
        kept = 1 - step / MEMORY
        self._weight[cell] = weight = weight * kept + step
        self._lost[cell] = lost = lost * kept + step * (1 - share)
        self._hoped[cell] = 1 - lost / (weight + _PRIOR)
        if share < 1:
            self.informed = True
            if weight > _SETTLED or not self._rest.item(cell):
                self._rest[cell] = self._about(SHORTEST_REST)

    def _about(self, slots: float) -> float:
        return slots * self._coin.uniform(0.75, 1.0)

    def snapshot(self) -> list[list[float]]:
        """A row for each link and channel that has been acknowledged."""
        cells = np.nonzero(self._weight)
        columns = [*cells, *(getattr(self, f"_{key}")[cells] for key in _KEYS)]
        rows: list[list[float]] = np.column_stack(columns).tolist()
        return rows

    def restore(self, snapshot: list[list[float]]) -> None:
        rows = np.array(snapshot, np.float64).reshape(-1, 2 + len(_KEYS))
        cells = tuple(rows[:, :2].T.astype(int))
        for key, column in zip(_KEYS, rows[:, 2:].T, strict=True):
            getattr(self, f"_{key}")[cells] = column
        self.informed, self._reviewed = bool(self._lost.any()), -1
