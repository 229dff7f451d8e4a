"""The bound of sensing first: what links could use if they chose after the slot was sensed.

In each slot that is the number of idle channels that can be used together, up to the number of
links. No policy can find more idle link-slots on the same sample path.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cradio.links.assignment import Spans
from cradio.slot.arrays import Integers, Mask
from cradio.slot.blocks import Block
from cradio.slot.channels import IDLE, UNKNOWN, Channel


class SensingBound:
    """Counts the bound over the blocks of one run."""

    def __init__(self, channels: Sequence[Channel], idle: Sequence[bool], links: int) -> None:
        self.idle = 0
        """The link-slots that could have been idle."""
        self.link_slots = 0
        """All link-slots, except in slots that have no data on any channel."""
        self._links = links
        self._is_idle = np.array([*idle, False])  # UNKNOWN is -1, and picks the last
        self._channels = channels
        self._spans = Spans(channels)

    def counting(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """The same blocks, each counted as it passes."""
        for block in blocks:
            truth = block.states if block.truth is None else block.truth
            idle = truth == IDLE if len(self._is_idle) == 3 else self._is_idle[truth]
            if self._links == 1:
                self.idle += int(np.count_nonzero(idle.any(axis=1)))
            else:
                usable = self._disjoint(idle) if self._spans.overlap else idle.sum(axis=1)
                self.idle += int(np.minimum(usable, self._links).sum())
            self.link_slots += self._links * int(np.count_nonzero(truth.max(axis=1) != UNKNOWN))
            yield block

    def _disjoint(self, idle: Mask) -> Integers:
        """For each slot, the most idle channels of which no two overlap.

        Taking them greedily in the order of their upper edges is optimal (interval scheduling).
        """
        edges = [(each.center_hz or 0) + (each.width_hz or 0) / 2 for each in self._channels]
        count = np.zeros(len(idle), np.intp)
        latest = np.full(len(idle), -1)  # the channel taken last in each slot
        for channel in np.argsort(edges, kind="stable").tolist():
            overlaps = np.append(self._spans.touching(channel), False)
            taken = idle[:, channel] & ~overlaps[latest]
            count += taken
            if self._channels[channel].center_hz is not None:  # the others overlap nothing
                latest[taken] = channel
        return count
