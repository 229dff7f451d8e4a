"""Detects that a node hears its own links: a channel then reads busy a fixed time after a grant.

A constant delay between a link and the sensor leaves no other trace. The arrival times of the
samples cannot show it, since they are all late by the same amount.
"""

from collections import deque
from collections.abc import Iterable
from typing import Final

import numpy as np

from cradio.slot.channels import BUSY, UNKNOWN, States

LONGEST_SLOTS: Final = 16
_BATCH = 64  # sensed slots from one verdict to the next
_FEWEST = 16
_MARGIN = 0.5  # by which the share of busy slots is higher after a grant than otherwise


class SelfInterference:
    def __init__(self) -> None:
        self.slots = 0
        """After how many slots a grant is heard; 0 while it is not."""
        self._granted: deque[tuple[int, list[int]]] = deque(maxlen=LONGEST_SLOTS)
        self._slot = self._heard = 0
        self._counts = np.zeros((LONGEST_SLOTS, 2, 2))  # by delay, granted then, and busy now
        self._delays = np.arange(LONGEST_SLOTS)

    def add(self, slot: int, states: States, granted: Iterable[int]) -> None:
        """Count the states that were sensed in a slot, and the channels that it then granted."""
        if slot <= self._slot:
            self._granted.clear()
        self._slot = slot
        pasts: dict[int, int] = {}  # by channel, a bit for each delay
        for then, channels in self._granted:
            if slot - then <= LONGEST_SLOTS:
                for channel in channels:
                    pasts[channel] = pasts.get(channel, 0) | 1 << (slot - then - 1)
        for channel, past in pasts.items():
            if (state := states.item(channel)) != UNKNOWN:
                self._counts[self._delays, past >> self._delays & 1, int(state == BUSY)] += 1
        self._granted.append((slot, list(granted)))
        self._heard += 1
        if not self._heard % _BATCH:
            self._judge()

    def _judge(self) -> None:
        totals = self._counts.sum(axis=2)
        otherwise, after = (self._counts[:, :, 1] / totals.clip(1)).T
        found = (totals.min(axis=1) >= _FEWEST) & (after - otherwise >= _MARGIN)
        self.slots = 1 + int(found.argmax()) if found.any() else 0
        self._counts *= 0.75
