"""Sets aside channels that yield no observation, so that none can hold a policy for ever."""

from collections.abc import Mapping
from typing import Any, Final

PATIENCE: Final = 32
"""Empty slots in a row after which a channel that has answered before is set aside."""
SHORT_PATIENCE: Final = 3
"""The same for a channel that has never answered, or not since it was last set aside."""
SHORTEST_REST: Final = 32
LONGEST_REST: Final = 32_768


class Silence:
    """A silent channel rests for as long as it has been silent, and is then tried again."""

    def __init__(self) -> None:
        self.channels: dict[int, tuple[int, int]] = {}
        """For each channel set aside: the slot in which that first happened, and its next try."""
        self._streak = 0
        self._mark = [-1, -1]

    def note(self, slot: int, channel: int, observations: int, *, known: bool) -> bool:
        """Count an empty slot, and say whether the channel is now set aside.

        `observations` is the policy's count of them: when it moves, the streak is over.
        """
        self._streak = self._streak + 1 if self._mark == [channel, observations] else 1
        self._mark = [channel, observations]
        if self._streak < (PATIENCE if known and channel not in self.channels else SHORT_PATIENCE):
            return False
        self._streak = 0
        since = self.channels.get(channel, (slot, slot))[0]
        rest = min(max(slot - since, SHORTEST_REST), LONGEST_REST)
        self.channels[channel] = (since, slot + rest)
        return True

    def resting(self, slot: int, channels: int) -> list[int]:
        """The channels not to pick in this slot. One at least is always left to pick."""
        resting = [channel for channel, (_, retry) in self.channels.items() if retry > slot]
        if len(resting) == channels:
            resting.remove(min(resting, key=lambda channel: (self.channels[channel][1], channel)))
        return resting

    def snapshot(self) -> dict[str, Any]:
        aside = [[channel, *slots] for channel, slots in sorted(self.channels.items())]
        return {"aside": aside, "streak": [self._streak, *self._mark]}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self.channels = {channel: (since, retry) for channel, since, retry in snapshot["aside"]}
        self._streak, *self._mark = snapshot["streak"]
