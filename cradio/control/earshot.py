"""Which channels a live node can hear, so that a dead sensor costs its own channels alone.

A channel that goes unanswered is set aside as silent, and tried again after a rest as long as its
silence. A node to which every channel is silent is lost: it holds its channels, and probes the
others without telling the transmitters.
"""

from collections.abc import Iterable, Sequence
from typing import Final

import structlog

log = structlog.get_logger()

SHORT_PATIENCE: Final = 3
"""Unanswered slots that set a channel aside, once there is a sign that the fault is its own."""
SHORTEST_REST: Final = 32
LONGEST_REST: Final = 512


class Earshot:
    def __init__(self, names: Sequence[str], patience: int) -> None:
        """`patience` is in unanswered slots."""
        self._names = names
        self._patience = max(patience, SHORT_PATIENCE)
        self.silent: dict[int, tuple[int, int]] = {}
        """For each: the slot in which it was set aside, and that of its next try."""
        self.troubled = False
        """Whether `heard` has anything to do."""
        self.stretch = 1
        """Rests are this many times as long, where a try takes that many slots."""
        self._streaks: dict[int, tuple[int, int]] = {}  # the first unanswered slot, and the count
        self._heard_in = 0
        self._was_lost = False

    @property
    def lost(self) -> bool:
        return len(self.silent) == len(self._names)

    def unanswered(self, slot: int, channel: int) -> None:
        self.troubled = True
        if channel not in self.silent:
            first, count = self._streaks.get(channel, (slot, 0))
            own_fault = bool(self.silent) or self._heard_in >= first
            if count + 1 < (SHORT_PATIENCE if own_fault else self._patience):
                self._streaks[channel] = first, count + 1
                return
            log.warning("a channel is not heard", slot=slot, channel=self._names[channel])
        self._set_aside(slot, channel)

    def _set_aside(self, slot: int, channel: int) -> None:
        self._streaks.pop(channel, None)
        since = self.silent.get(channel, (slot, 0))[0]
        # With many silent channels, their tries together must stay a small share of the slots.
        rest = max(min(slot - since, LONGEST_REST), SHORTEST_REST, 16 * len(self.silent))
        self.silent[channel] = since, slot + rest * self.stretch
        self._was_lost |= self.lost

    def lose_all(self, slot: int) -> None:
        self.troubled = True
        for channel in range(len(self._names)):
            self._set_aside(slot, channel)

    def found(self, channels: Iterable[int]) -> None:
        """A lost node has word of these, though not of those that it holds."""
        for channel in channels:
            self.silent.pop(channel, None)

    def heard(self, slot: int, channel: int) -> None:
        self._streaks.pop(channel, None)
        if self._was_lost:  # what fell silent with the rest is taken to be back with it
            self.silent = {c: s for c, s in self.silent.items() if s[0] <= self._heard_in}
            self._streaks.clear()
            self._was_lost = False
        if self.silent.pop(channel, None):
            log.info("a channel is heard again", slot=slot, channel=self._names[channel])
        self._heard_in = slot
        self.troubled = bool(self.silent or self._streaks)

    def due(self, slot: int) -> list[int]:
        """The silent channels whose rest is over."""
        return [channel for channel, (_, retry) in self.silent.items() if retry <= slot]
