"""Sets aside channels that yield no observation, so that none can hold a policy for ever."""

from collections.abc import Mapping
from typing import Any, Final, Self

from cradio.slot.moves import Moves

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
        self._streaks: dict[int, tuple[int, int]] = {}

    def note(self, slot: int, channel: int, mark: int, *, known: bool) -> bool:
        """Count an empty slot, and say whether the channel is now set aside.

        `mark` is any number that moves when the channel is observed, which ends the streak.
        """
        former_mark, streak = self._streaks.pop(channel, (mark, 0))
        streak = streak + 1 if former_mark == mark else 1
        if streak < (PATIENCE if known and channel not in self.channels else SHORT_PATIENCE):
            self._streaks[channel] = (mark, streak)
            return False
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
        streaks = [[channel, *streak] for channel, streak in sorted(self._streaks.items())]
        return {"aside": aside, "streaks": streaks}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self.channels = {channel: (since, retry) for channel, since, retry in snapshot["aside"]}
        self._streaks = {channel: (mark, count) for channel, mark, count in snapshot["streaks"]}

    def adopt(self, former: Self, moves: Moves) -> None:
        self.channels = moves.keyed(former.channels)
