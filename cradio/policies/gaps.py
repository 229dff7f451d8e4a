"""Keeps a policy from waiting for ever on a channel for which the source has no data."""

from collections.abc import Mapping
from typing import Any, Final, Self

from cradio.slot.backoff import SHORT_PATIENCE, Backoff
from cradio.slot.reindexing import Reindexing

PATIENCE: Final = 32
"""Empty slots in a row after which a channel that was responding is set aside."""
LONGEST_BACKOFF: Final = 32_768


class DataGaps(Backoff):
    """A policy's back-off. The policy removes a channel from `unresponsive` when it observes it."""

    def __init__(self) -> None:
        super().__init__(LONGEST_BACKOFF)

    def note(self, slot: int, channel: int, progress: int, *, known: bool) -> bool:
        """Count an empty slot, and return whether the channel is now set aside.

        `progress` is any number that changes when the channel is observed, which ends the streak.
        `known` says whether the channel has ever been observed.
        """
        trusted = known and channel not in self.unresponsive
        if exhausted := self.count(channel, progress, PATIENCE if trusted else SHORT_PATIENCE):
            self.set_aside(slot, channel)
        return exhausted

    def excluded(self, slot: int, channels: int) -> list[int]:
        """The channels not to pick in this slot. At least one channel is always left to pick."""
        waiting = self.waiting(slot)
        if len(waiting) == channels:
            waiting.remove(min(waiting, key=lambda each: (self.unresponsive[each][1], each)))
        return waiting

    def snapshot(self) -> dict[str, Any]:
        return {
            "aside": [[channel, *slots] for channel, slots in sorted(self.unresponsive.items())],
            "streaks": [[channel, *streak] for channel, streak in sorted(self.streaks.items())],
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self.unresponsive = {channel: (since, retry) for channel, since, retry in snapshot["aside"]}
        self.streaks = {channel: (label, length) for channel, label, length in snapshot["streaks"]}

    def adopt(self, former: Self, reindexing: Reindexing) -> None:
        self.unresponsive = reindexing.keyed(former.unresponsive)
