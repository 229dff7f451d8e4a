"""An operator's standing orders: blocked channels and pinned links."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import structlog

from cradio.errors import InputError, unknown
from cradio.links.assignment import Spans
from cradio.slot.channels import Channel
from cradio.slot.links import Link

log = structlog.get_logger()


class Orders:
    """The loop reads these before each decision, and again before each grant.

    A node without links has one, named by the empty text. What cannot be ordered raises an
    InputError, and changes nothing.
    """

    def __init__(self, channels: Sequence[Channel], links: Sequence[Link]) -> None:
        self._links = links or [Link("")]
        self._names = [channel.name for channel in channels]
        self._spans = Spans(channels)
        self.blocked: dict[int, float | None] = {}
        """For each channel: when its block ends, in Unix seconds; None for never."""
        self.pins: dict[int, int] = {}
        """The channel of each pinned link."""

    def forbid(self, link: int, channel: int) -> bool:
        return channel in self.blocked or self.pins.get(link, channel) != channel

    def expire(self) -> None:
        now = time.time()
        for channel in [c for c, end in self.blocked.items() if end is not None and end <= now]:
            del self.blocked[channel]
            log.info("a block has ended", channel=self._names[channel])

    def channel(self, name: str) -> int:
        if name not in self._names:
            raise unknown("channel", name, self._names)
        return self._names.index(name)

    def link(self, name: str | None) -> int:
        """None stands for the only one."""
        names = [link.name for link in self._links]
        if name is None and len(names) > 1:
            raise InputError(f"this node has {len(names)} links; name one, as in --link {names[0]}")
        if name is not None and name not in names:
            raise unknown("link", name, filter(None, names))
        return 0 if name is None else names.index(name)

    def pin(self, link: int, channel: int) -> None:
        """It does not look at blocks, since a pin may outlast one."""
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

    def open_beside(self, channel: int) -> list[str]:
        """The channels that overlap this one and are not blocked."""
        touching = self._spans.touching(channel).nonzero()[0].tolist()
        return [self._names[each] for each in touching if each not in self.blocked]

    def why_silent(self) -> str | None:
        """In words, where blocks leave the node or a link no channel."""
        if not self.blocked:
            return None
        if len(self.blocked) == len(self._names):
            return "every channel is blocked, so none is chosen or granted"
        barred = {self._names[each] for each in self.blocked}
        causes = [
            f"{own.name or 'the node'} is silent while "
            + (
                "its channels are blocked"
                if link not in self.pins
                else "pinned to a blocked channel"
            )
            for link, own in enumerate(self._links)
            if self.pins.get(link) in self.blocked or (own.channels and barred >= {*own.channels})
        ]
        return "; ".join(causes[:8]) or None

    def snapshot(self) -> dict[str, Any]:
        names, pins = self._names, sorted(self.pins.items())
        return {
            "blocked": {names[each]: self.blocked[each] for each in sorted(self.blocked)},
            "pins": {self._links[link].name: names[each] for link, each in pins},
        }

    def restore(self, snapshot: Mapping[str, Any]) -> list[str]:
        """Returns a notice for each pin that no longer holds."""
        self.blocked = {self.channel(name): end for name, end in snapshot["blocked"].items()}
        self.pins, dropped = {}, []
        for link, name in snapshot["pins"].items():
            try:
                self.pin(self.link(link), self.channel(name))
            except InputError as error:
                dropped.append(f"a pin to {name!r} was dropped: {str(error).partition(';')[0]}")
        return dropped
