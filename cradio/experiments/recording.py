"""A recording's states, held in memory so that all runs and workers play the same ones."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.slot.blocks import Block
from cradio.slot.channels import IDLE, UNKNOWN, Channel

MAX_CELLS = 2**30
"""The most slots x channels that are held. Each takes one byte."""


@dataclass(frozen=True, eq=False)
class Recording:
    name: str
    channel_names: tuple[str, ...]
    blocks: tuple[Block, ...]
    notices: tuple[str, ...] = ()
    channels: tuple[Channel, ...] = ()
    """The channels with their frequencies, so that links can be kept from overlapping."""
    doubts: tuple[str, ...] = ()
    """The reasons to think that the file was misread. They are among the notices too."""

    @classmethod
    def read(
        cls, name: str, channel_names: Sequence[str], blocks: Iterable[Block], slots: int | None
    ) -> Self:
        """Keep the first `slots` slots, or all."""
        kept, count = [], 0
        for block in blocks:
            states = block.states[: None if slots is None else slots - count]
            if len(states):
                kept.append(Block(count + 1, np.array(states, order="F")))
            count += len(states)
            if count * len(channel_names) > MAX_CELLS:
                raise InputError(
                    f"{name} has over {MAX_CELLS:,} slots x channels, the most that compare holds "
                    "in memory; take a part of it with --slots or --channels"
                )
            if count == slots:
                break
        if not any((block.states != UNKNOWN).any() for block in kept):
            raise InputError(f"{name} has no slot with a known state; check it with cradio inspect")
        return cls(name, tuple(channel_names), tuple(kept))

    @property
    def slots(self) -> int:
        return sum(len(block.states) for block in self.blocks)

    @property
    def known_slots(self) -> int:
        """The number of slots in which any channel has a state."""
        return sum(int((block.states != UNKNOWN).any(axis=1).sum()) for block in self.blocks)

    @property
    def known_share(self) -> float:
        """Of the states in those slots. It is low if the source heard one channel at a time."""
        known = sum(np.count_nonzero(block.states != UNKNOWN) for block in self.blocks)
        return float(known / (self.known_slots * len(self.channel_names)))

    def count(self, state: int = IDLE) -> NDArray[np.int64]:
        """For each channel, the number of slots in this state."""
        counts = np.zeros(len(self.channel_names), np.int64)
        for block in self.blocks:
            counts += np.count_nonzero(block.states == state, axis=0)
        return counts
