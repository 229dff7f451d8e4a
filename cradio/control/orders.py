"""An operator's standing orders: blocked channels and pinned links."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import structlog

log = structlog.get_logger()


class Orders:
    """The loop reads these before each decision, and again before each grant."""

    def __init__(self, channel_names: Sequence[str], link_names: Sequence[str]) -> None:
        """A node without links has one, named by the empty text."""
        self._channel_names = channel_names
        self._link_names = link_names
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
            log.info("a block has ended", channel=self._channel_names[channel])

    def snapshot(self) -> dict[str, Any]:
        names = self._channel_names
        return {
            "blocked": {names[channel]: end for channel, end in self.blocked.items()},
            "pins": {self._link_names[link]: names[each] for link, each in self.pins.items()},
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Orders about a channel or a link that is gone are dropped."""
        channels = {name: index for index, name in enumerate(self._channel_names)}
        links = {name: index for index, name in enumerate(self._link_names)}
        self.blocked = {
            channels[name]: end for name, end in snapshot["blocked"].items() if name in channels
        }
        self.pins = {
            links[link]: channels[name]
            for link, name in snapshot["pins"].items()
            if link in links and name in channels
        }
