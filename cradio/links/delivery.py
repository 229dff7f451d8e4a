"""The share of its packets that each link delivers on each channel.

A share is 1 until acknowledgements say otherwise, and then follows the latest of them. The losses
on a channel that a link has left are slowly forgiven, so it tries that channel again: soonest where
there is most to gain, and more seldom after each try.

That is also how nodes that cannot talk share a spectrum, after MCTopM (Besson and Kaufmann, 2018).
A collision is a loss. It weighs little against the long record of the link that was there first,
and much for the newcomer, who goes back and is wary of other channels for a while. Between two
newcomers a coin decides.
"""

import random
from collections.abc import Mapping
from typing import Any, Final

import numpy as np

from cradio.slot.arrays import Floats

MEMORY: Final = 64
"""Acknowledgements after which an older one has faded by a factor of e."""
SHORTEST_REST: Final = 256
"""Slots away after which a total loss is half forgiven. Each try makes that four times as many,"""
REST_PER_BAD_CHANNEL: Final = 700
"""up to this many for each channel on which the link loses most, so that tries stay rare."""
LONGEST_REST: Final = 4096
_TRY = 0.1  # of a rest: a return after longer than this is a try
_PRIOR = 0.1  # acknowledgements' worth of the belief that all is delivered
_SETTLED = 16  # acknowledgements since a try, after which rests are short again
_WARY_SLOTS = 64
_WARY_LOSS = 0.6  # what a wary link expects to lose on a channel that it does not know
_SHY_LOSS = 0.18  # the same afterwards,
_SHY_SLOTS = 2000  # until it has halved in this many slots
_REVIEW_SLOTS = 16
_KEYS = ("weight", "lost", "used", "rest", "tried")


def _unknown_loss(wary_until: int, now: int) -> float:
    if now < wary_until:
        return _WARY_LOSS
    return _SHY_LOSS * _SHY_SLOTS / (_SHY_SLOTS + now - wary_until) if wary_until else 0.0


def _hope(lost: Any, weight: Any, away: Any, rest: Any, unknown_loss: Any) -> Any:
    """For numbers and arrays alike."""
    loss = lost / (weight + _PRIOR)
    known = (weight > 0) * rest / (rest + away * loss)
    return 1 - known * loss - (1 - known) * unknown_loss


class Delivery:
    def __init__(self, links: int, channels: int, coin: random.Random) -> None:
        """`coin` must fall otherwise on each node, whatever their seeds."""
        self._coin = coin
        shape = (links, channels)
        self._weight = np.zeros(shape)  # of the acknowledgements so far
        self._lost = np.zeros(shape)  # the part of it that was not delivered
        self._used = np.zeros(shape)  # the slot of the latest grant
        self._rest = np.full(shape, float(SHORTEST_REST))
        self._tried = np.zeros(shape)  # the slot of a try that awaits its acknowledgement
        self._wary_until = [0] * links
        self._hoped = np.ones(shape)
        self._reviewed: int | None = None  # the slot for which `_hoped` holds
        self.informed = False
        """Whether any loss has been reported. Until then every share is 1."""

    def measured(self) -> Floats:
        """By link and channel; NaN where nothing was acknowledged."""
        with np.errstate(invalid="ignore"):
            return 1 - self._lost / self._weight

    def hoped(self, slot: int) -> Floats:
        """The shares to plan by."""
        if (now := slot - slot % _REVIEW_SLOTS) != self._reviewed:
            self._reviewed = now
            away = np.maximum(now - self._used, 0)
            wary = np.array([[_unknown_loss(until, now)] for until in self._wary_until])
            self._hoped = _hope(self._lost, self._weight, away, self._rest, wary)
        return self._hoped

    def _refresh(self, link: int, channel: int) -> None:
        if (now := self._reviewed) is not None:
            cell = link, channel
            self._hoped[cell] = _hope(
                self._lost.item(cell),
                self._weight.item(cell),
                max(now - self._used.item(cell), 0),
                self._rest.item(cell),
                _unknown_loss(self._wary_until[link], now),
            )

    def granted(self, slot: int, link: int, channel: int) -> None:
        cell = link, channel
        used, self._used[cell] = self._used.item(cell), slot
        if (lost := self._lost.item(cell)) and used < slot - slot % _REVIEW_SLOTS:
            rest = self._rest.item(cell)
            if (slot - used) * lost / (self._weight.item(cell) + _PRIOR) > _TRY * rest:
                bad = int(np.count_nonzero(2 * self._lost[link] > self._weight[link])) or 1
                longest = min(REST_PER_BAD_CHANNEL * bad, LONGEST_REST)
                self._tried[cell], self._rest[cell] = slot, self._about(min(4 * rest, longest))
            self._refresh(link, channel)

    def add(self, slot: int, link: int, channel: int, share: float) -> None:
        """The link delivered `share` of what it sent in `slot`."""
        cell = link, channel
        weight, lost, step = self._weight.item(cell), self._lost.item(cell), 1.0
        answers_try = 0 < self._tried.item(cell) <= slot
        if (answers_try or not weight) and (not share or self._wary_until[link]):
            self._wary_until[link], self._reviewed = 0 if share else slot + _WARY_SLOTS, None
        if answers_try:  # what was known before the rest is stale
            self._tried[cell] = weight = lost = 0
        elif not share:
            step = 2.0 * self._coin.getrandbits(1)  # which leaves the mean as it is
        kept = 1 - step / MEMORY
        self._weight[cell] = weight = weight * kept + step
        self._lost[cell] = lost * kept + step * (1 - share)
        if share < 1:
            self.informed = True
            if weight > _SETTLED and self._rest.item(cell) > SHORTEST_REST:
                self._rest[cell] = self._about(SHORTEST_REST)
        self._refresh(link, channel)

    def _about(self, slots: float) -> float:
        return slots * self._coin.uniform(0.75, 1.0)

    def snapshot(self) -> dict[str, Any]:
        cells = np.nonzero(self._weight)
        columns = [*cells, *(getattr(self, f"_{key}")[cells] for key in _KEYS)]
        return {"cells": np.column_stack(columns).tolist(), "wary_until": list(self._wary_until)}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        rows = np.array(snapshot["cells"], np.float64).reshape(-1, 2 + len(_KEYS))
        cells = tuple(rows[:, :2].T.astype(int))
        for key, column in zip(_KEYS, rows[:, 2:].T, strict=True):
            getattr(self, f"_{key}")[cells] = column
        self._wary_until, self._reviewed = list(snapshot["wary_until"]), None
        self.informed = bool(self._lost.any() or any(self._wary_until))
