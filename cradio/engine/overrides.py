"""An operator's overrides: blocked channels and pinned links."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from cradio.engine.setup import Log, Now
from cradio.errors import InputError, unknown
from cradio.links.assignment import Spans
from cradio.slot.channels import Channel
from cradio.slot.links import Link


class Overrides:
    """The engine reads these before each decision, and again before each grant.

    A node without links has one link, whose name is empty. A request that cannot be met raises an
    InputError, and changes nothing.
    """

    def __init__(self, channels: Sequence[Channel], links: Sequence[Link], log: Log) -> None:
        self._links, self._log = links or [Link("")], log
        self._names = [channel.name for channel in channels]
        self._spans = Spans(channels)
        self.blocked: dict[int, float | None] = {}
        """By channel: the Unix time at which its block ends, or None if it has no end."""
        self._steady_ends: dict[int, float] = {}  # so that a step of the clock ends no block early
        self.pins: dict[int, int] = {}
        """The channel of each pinned link."""

    def forbid(self, link: int, channel: int) -> bool:
        return channel in self.blocked or self.pins.get(link, channel) != channel

    def block(self, channel: int, seconds: float | None, now: Now) -> None:
        self.blocked[channel] = seconds and now.unix + seconds
        self._steady_ends[channel] = now.steady + (seconds or 0)

    def expire(self, now: Now) -> None:
        for channel, end in list(self.blocked.items()):
            if end is not None and self._seconds_left(channel, end, now) <= 0:
                del self.blocked[channel]
                self._log.info("a block has ended", channel=self._names[channel])

    def trust_wall_clock(self, now: Now) -> None:
        """After a reboot only the wall clock knows how long the host was off."""
        for channel, end in self.blocked.items():
            if end is not None and channel in self._steady_ends:
                by_wall_clock = now.steady + end - now.unix
                self._steady_ends[channel] = min(self._steady_ends[channel], by_wall_clock)

    def _seconds_left(self, channel: int, end: float, now: Now) -> float:
        return max(end - now.unix, self._steady_ends.get(channel, -math.inf) - now.steady)

    def channel(self, name: str) -> int:
        if name not in self._names:
            raise unknown("channel", name, self._names)
        return self._names.index(name)

    def link(self, name: str | None) -> int:
        """None stands for the node's only link."""
        names = [link.name for link in self._links]
        if name is None and len(names) > 1:
            raise InputError(f"this node has {len(names)} links; name one, as in --link {names[0]}")
        if name is not None and name not in names:
            raise unknown("link", name, filter(None, names))
        return 0 if name is None else names.index(name)

    def pin(self, link: int, channel: int) -> None:
        """Blocks are not considered here, because a pin may outlast a block."""
        name, own = self._names[channel], self._links[link]
        if own.channels and name not in own.channels:
            raise InputError(f"{name!r} is not among the channels of the link {own.name!r}")
        touching = self._spans.touching(channel)
        for other, held in self.pins.items():
            if other != link and touching[held]:
                overlap = "" if held == channel else f", which overlaps {name!r}"
                raise InputError(
                    f"the link {self._links[other].name!r} is pinned to {self._names[held]!r}"
                    f"{overlap}; unpin it first"
                )
        self.pins[link] = channel

    def unblocked_overlaps(self, channel: int) -> list[str]:
        """The names of the channels that overlap this one and are not blocked."""
        touching = self._spans.touching(channel).nonzero()[0].tolist()
        return [self._names[each] for each in touching if each not in self.blocked]

    def why_silent(self) -> str | None:
        """A sentence, if blocks leave the node or a link no channel to transmit on."""
        if not self.blocked:
            return None
        if len(self.blocked) == len(self._names):
            return "every channel is blocked, so none is chosen or granted"
        blocked = {self._names[each] for each in self.blocked}
        causes = []
        for index, link in enumerate(self._links):
            if self.pins.get(index) in self.blocked:
                causes.append(
                    f"{link.name or 'the node'} is silent while pinned to a blocked channel"
                )
            elif link.channels and blocked.issuperset(link.channels):
                causes.append(f"{link.name} is silent while its channels are blocked")
        return "; ".join(causes[:8]) or None

    def snapshot(self, now: Now | None = None) -> dict[str, Any]:
        """With `now`, it also has the seconds that are left of each block with an end."""
        names, pins = self._names, sorted(self.pins.items())
        state: dict[str, Any] = {
            "blocked": {names[each]: self.blocked[each] for each in sorted(self.blocked)},
            "pins": {self._links[link].name: names[each] for link, each in pins},
        }
        if now:
            timed = ((channel, end) for channel, end in self.blocked.items() if end is not None)
            state["seconds_left"] = {names[c]: self._seconds_left(c, end, now) for c, end in timed}
        return state

    def restore(self, snapshot: Mapping[str, Any], taken_at: float = -math.inf) -> list[str]:
        """Adds the snapshot's blocks and takes its pins. Returns a notice for each dropped pin.

        `taken_at` is the steady time of the snapshot, if that is known.
        """
        for name, end in snapshot["blocked"].items():
            channel = self.channel(name)
            known = self.blocked.get(channel, end)
            self.blocked[channel] = None if known is None or end is None else max(known, end)
            self._steady_ends[channel] = taken_at + snapshot.get("seconds_left", {}).get(name, 0)
        self.pins, dropped = {}, []
        for link, name in snapshot["pins"].items():
            try:
                self.pin(self.link(link), self.channel(name))
            except InputError as error:
                dropped.append(f"a pin to {name!r} was dropped: {str(error).partition(';')[0]}")
        return dropped
