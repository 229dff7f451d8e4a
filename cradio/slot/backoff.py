"""Sets aside a channel that yields no observation, and says when to try it again.

The engine uses it for the channels of a live node, and the policies for the holes in a recording.
"""

from typing import Final

SHORT_PATIENCE: Final = 3
"""Empty slots in a row that set a channel aside, once there is reason to suspect that channel."""
SHORTEST_BACKOFF: Final = 32


class Backoff:
    """A channel's back-off is as long as it has been unresponsive so far, up to `longest` slots."""

    def __init__(self, longest: int) -> None:
        self._longest = longest
        self.unresponsive: dict[int, tuple[int, int]] = {}
        """By channel: the slot in which it was first set aside, and the slot of its next try."""
        self.streaks: dict[int, tuple[int, int]] = {}
        """By channel: the label of its streak of empty slots, and the length of that streak."""

    def count(self, channel: int, label: int, patience: int) -> bool:
        """Count an empty slot. Returns True, and ends the streak, when it is `patience` long.

        A `label` other than the streak's starts a new streak.
        """
        former, length = self.streaks.pop(channel, (label, 0))
        length = length + 1 if former == label else 1
        if length < patience:
            self.streaks[channel] = label, length
        return length >= patience

    def set_aside(self, slot: int, channel: int, *, at_least: int = 0, stretch: int = 1) -> None:
        """Start the channel's next back-off. `stretch` multiplies it, after `at_least` applies."""
        self.streaks.pop(channel, None)
        since = self.unresponsive.get(channel, (slot, slot))[0]
        slots = max(min(slot - since, self._longest), SHORTEST_BACKOFF, at_least)
        self.unresponsive[channel] = since, slot + slots * stretch

    def due(self, slot: int) -> list[int]:
        """The unresponsive channels whose back-off is over."""
        return [channel for channel, (_, retry) in self.unresponsive.items() if retry <= slot]

    def waiting(self, slot: int) -> list[int]:
        """The unresponsive channels whose back-off is not over."""
        return [channel for channel, (_, retry) in self.unresponsive.items() if retry > slot]
