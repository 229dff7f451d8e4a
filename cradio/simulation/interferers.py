"""Interferers that keep a schedule: frames, beacons, sweeps and senders that take turns.

Each has a clock, which shows 0 in slot 1. It takes a channel for `busy` slots of each `period`,
from that channel's `start`. Times are held in ticks, so that a period of 10.24 slots is exact.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.slot.arrays import Floats

TICKS: Final = 100
"""Ticks per slot."""
MAX_JOINT_SLOTS: Final = 2 * 10**7
"""The most slots, over all channels, that are enumerated to count how schedules overlap."""

Clocks = NDArray[np.int64]


@dataclass(frozen=True, slots=True)
class Interferer:
    channels: tuple[int, ...]
    starts: tuple[int, ...]
    period: int
    busy: int
    advance: float = 1.0
    """The chance that its clock moves on in a slot. Below 1, the schedule slips."""

    @property
    def cycle(self) -> int:
        """The whole slots after which it repeats exactly."""
        return self.period // math.gcd(self.period, TICKS)

    def takes(self, clocks: Clocks, place: int) -> NDArray[np.bool_]:
        """Whether it is on `channels[place]` at each of these readings of its clock."""
        return (clocks % self.cycle * TICKS - self.starts[place]) % self.period < self.busy

    def share(self, place: int) -> float:
        """The share of all slots in which it is on `channels[place]`."""
        grain = self.period // self.cycle
        return -((-self.starts[place] % grain - self.busy) // grain) / self.cycle


def free_shares(interferers: Sequence[Interferer], channels: int) -> Floats:
    """The long-run share of each channel's slots that no interferer takes.

    A clock that slips is in the long run independent of all others, and so are strict ones whose
    cycles have no common factor. The rest are counted slot by slot.
    """
    free, work = np.ones(channels), 0
    strict: dict[int, list[tuple[Interferer, int]]] = {}
    for each in interferers:
        for place, channel in enumerate(each.channels):
            if each.advance < 1:
                free[channel] *= 1 - each.share(place)
            else:
                strict.setdefault(channel, []).append((each, place))
    for channel, present in strict.items():
        tied = []
        for each, place in present:
            if any(
                other is not each and math.gcd(other.cycle, each.cycle) > 1 for other, _ in present
            ):
                tied.append((each, place))
            else:
                free[channel] *= 1 - each.share(place)
        if tied:
            cycle = math.lcm(*(each.cycle for each, _ in tied))
            if (work := work + cycle * len(tied)) > MAX_JOINT_SLOTS:
                raise InputError(
                    "the interferers that share channels take too long to repeat together, so the "
                    "channels' means cannot be worked out; round their periods, or give some of "
                    "them an `advance` just below 1"
                )
            clocks = np.arange(cycle)
            free[channel] *= 1 - np.any([each.takes(clocks, at) for each, at in tied], 0).mean()
    return free
