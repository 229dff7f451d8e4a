"""Estimates the delivery ratio of each link on each channel, from the link's acknowledgements.

A ratio is 1 until acknowledgements say otherwise, and is then a moving average of them. The losses
on a channel that a link has left are discounted over a back-off time, so that the link retries the
channel. It retries soonest where it has most to gain, and the back-off grows with each retry.

This also lets nodes that cannot communicate share a band, as in MCTopM (Besson and Kaufmann, 2018).
A collision shows as a loss. It barely changes the long average of the link that was there first,
but it dominates that of the newcomer. So the newcomer leaves, and is cautious for a while: it
expects losses on every channel that it does not know. Chance decides between two newcomers.
"""

import random
from collections.abc import Mapping
from typing import Any, Final

import numpy as np

from cradio.slot.arrays import Floats

MEMORY: Final = 64
"""The number of acknowledgements after which an older one has faded by a factor of e."""
SHORTEST_BACKOFF: Final = 256
"""The slots away from a channel after which a total loss counts half. Each retry quadruples it."""
BACKOFF_PER_BAD_CHANNEL: Final = 700
"""The back-off's limit, for each channel on which the link loses most of its packets."""
LONGEST_BACKOFF: Final = 4096
_RETRY = 0.1  # a return to a channel is a retry once this share of the back-off has passed
_PRIOR = 0.1  # the weight, in acknowledgements, of the prior belief that everything is delivered
_SETTLED = 16  # after this many acknowledgements since a retry, the back-off is short again
_CAUTIOUS_SLOTS = 64
_CAUTIOUS_LOSS = 0.6  # the loss that a cautious link expects on a channel that it does not know
_LINGERING_LOSS = 0.18  # what it expects there once its cautious slots are over
_LINGERING_SLOTS = 2000  # the slots in which that expectation halves
_UPDATE_SLOTS = 16  # the whole table of expected ratios is computed again this often


def _unknown_loss(cautious_until: int, now: int) -> float:
    if now < cautious_until:
        return _CAUTIOUS_LOSS
    if not cautious_until:
        return 0.0
    return _LINGERING_LOSS * _LINGERING_SLOTS / (_LINGERING_SLOTS + now - cautious_until)


def _expected_ratio(lost: Any, weight: Any, away: Any, backoff: Any, unknown_loss: Any) -> Any:
    """The expected delivery ratio, after `away` slots. It takes numbers and arrays alike."""
    loss = lost / (weight + _PRIOR)
    known = (weight > 0) * backoff / (backoff + away * loss)
    return 1 - known * loss - (1 - known) * unknown_loss


class Delivery:
    def __init__(self, links: int, channels: int, coin: random.Random) -> None:
        """`coin` must be seeded differently on each node, even if the nodes have the same seed."""
        self._coin = coin
        shape = (links, channels)
        self._weight = np.zeros(shape)  # the total weight of the acknowledgements so far
        self._lost = np.zeros(shape)  # the part of that weight that was not delivered
        self._used = np.zeros(shape)  # the slot of the latest grant
        self._backoff = np.full(shape, float(SHORTEST_BACKOFF))
        self._retried = np.zeros(shape)  # the slot of a retry that awaits its acknowledgement
        self._cautious_until = [0] * links
        self._expected = np.ones(shape)
        self._updated: int | None = None  # the slot for which `_expected` holds
        self.informed = False
        """Whether any loss has been reported. Until then every ratio is 1."""

    def measured(self) -> Floats:
        """The measured ratios by link and channel, with NaN where nothing was acknowledged."""
        with np.errstate(invalid="ignore"):
            return 1 - self._lost / self._weight

    def expected(self, slot: int) -> Floats:
        """The ratios to plan by, in which old losses are discounted."""
        if (now := slot - slot % _UPDATE_SLOTS) != self._updated:
            self._updated = now
            away = np.maximum(now - self._used, 0)
            unknown = np.array([[_unknown_loss(until, now)] for until in self._cautious_until])
            self._expected = _expected_ratio(self._lost, self._weight, away, self._backoff, unknown)
        return self._expected

    def _refresh(self, link: int, channel: int) -> None:
        if (now := self._updated) is not None:
            cell = link, channel
            self._expected[cell] = _expected_ratio(
                self._lost.item(cell),
                self._weight.item(cell),
                max(now - self._used.item(cell), 0),
                self._backoff.item(cell),
                _unknown_loss(self._cautious_until[link], now),
            )

    def granted(self, slot: int, link: int, channel: int) -> None:
        cell = link, channel
        used, self._used[cell] = self._used.item(cell), slot
        if (lost := self._lost.item(cell)) and used < slot - slot % _UPDATE_SLOTS:
            backoff = self._backoff.item(cell)
            if (slot - used) * lost / (self._weight.item(cell) + _PRIOR) > _RETRY * backoff:
                bad = int(np.count_nonzero(2 * self._lost[link] > self._weight[link])) or 1
                longest = min(BACKOFF_PER_BAD_CHANNEL * bad, LONGEST_BACKOFF)
                self._retried[cell] = slot
                self._backoff[cell] = self._jittered(min(4 * backoff, longest))
            self._refresh(link, channel)

    def add(self, slot: int, link: int, channel: int, share: float) -> None:
        """Records that the link delivered `share` of what it sent in `slot`."""
        cell = link, channel
        weight, lost, step = self._weight.item(cell), self._lost.item(cell), 1.0
        answers_retry = 0 < self._retried.item(cell) <= slot
        if (answers_retry or not weight) and (not share or self._cautious_until[link]):
            self._cautious_until[link], self._updated = 0 if share else slot + _CAUTIOUS_SLOTS, None
        if answers_retry:  # what was measured before the back-off is out of date
            self._retried[cell] = weight = lost = 0
        elif not share:
            step = 2.0 * self._coin.getrandbits(1)  # 0 or 2: random, but 1 on average
        kept = 1 - step / MEMORY
        self._weight[cell] = weight = weight * kept + step
        self._lost[cell] = lost * kept + step * (1 - share)
        if share < 1:
            self.informed = True
            if weight > _SETTLED and self._backoff.item(cell) > SHORTEST_BACKOFF:
                self._backoff[cell] = self._jittered(SHORTEST_BACKOFF)
        self._refresh(link, channel)

    def _jittered(self, slots: float) -> float:
        return slots * self._coin.uniform(0.75, 1.0)

    def _stored(self) -> tuple[Floats, ...]:
        """The tables that a checkpoint holds, in the order of its columns."""
        return self._weight, self._lost, self._used, self._backoff, self._retried

    def snapshot(self) -> dict[str, Any]:
        cells = np.nonzero(self._weight)
        columns = [*cells, *(table[cells] for table in self._stored())]
        return {
            "cells": np.column_stack(columns).tolist(),
            "wary_until": list(self._cautious_until),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        rows = np.array(snapshot["cells"], np.float64).reshape(-1, 2 + len(self._stored()))
        cells = tuple(rows[:, :2].T.astype(int))
        for table, column in zip(self._stored(), rows[:, 2:].T, strict=True):
            table[cells] = column
        self._cautious_until, self._updated = list(snapshot["wary_until"]), None
        self.informed = bool(self._lost.any() or any(self._cautious_until))
