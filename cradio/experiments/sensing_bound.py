"""The bound of sensing first: what links could use if they chose after the slot was sensed.

In each slot that is the number of idle channels that can be used together, up to the number of
links. No policy can find more idle link-slots on the same sample path. A grant follows the state
that was sensed, so where sensing errs, the bound on grants is another number.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cradio.links.assignment import Spans
from cradio.slot.arrays import Integers, Mask
from cradio.slot.blocks import Block
from cradio.slot.channels import IDLE, UNKNOWN, Channel, States


class SensingBound:
    """Counts the bound over the blocks of one run."""

    def __init__(self, channels: Sequence[Channel], idle: Sequence[bool], links: int) -> None:
        self.counts: Counter[str] = Counter()
        """The link-slots that could have been `idle`, those that could have been `granted`, and
        all `link_slots` except in slots that have no data on any channel."""
        self._links = links
        self._is_idle = np.array([*idle, False])  # UNKNOWN is -1, and picks the last
        self._channels = channels
        self._spans = Spans(channels)

    def counting(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """The same blocks, each counted as it passes."""
        for block in blocks:
            truth = block.states if block.truth is None else block.truth
            idle = self._usable(truth)
            self.counts.update(
                idle=idle,
                granted=idle if block.truth is None else self._usable(block.states),
                link_slots=self._links * int(np.count_nonzero(truth.max(axis=1) != UNKNOWN)),
            )
            yield block

    def _usable(self, states: States) -> int:
        idle = states == IDLE if len(self._is_idle) == 3 else self._is_idle[states]
        if self._links == 1:
            return int(np.count_nonzero(idle.any(axis=1)))
        usable = self._disjoint(idle) if self._spans.overlap else idle.sum(axis=1)
        return int(np.minimum(usable, self._links).sum())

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
