"""What every part of the checker must know: the time, the settings, and the grants given."""

import math
from dataclasses import dataclass

from tests.faults import events
from tests.faults.settings import EPOCH, Channel, Link

ROUNDING = 2e-6
"""Seconds. A float holds a Unix time to a quarter of a microsecond."""


class Violation(AssertionError):  # noqa: N818 (the usual term)
    def __init__(self, promise, detail):
        super().__init__(f"{promise}: {detail}")
        self.promise = promise


def require(holds, promise, detail):
    if not holds:
        raise Violation(promise, detail)


@dataclass
class Grant:
    """A withdrawn one still counts until its end, since a transmitter may miss the withdrawal."""

    published: events.Granted
    link: Link
    channel: Channel
    start: float
    end: float
    withdrawn: bool = False


class Facts:
    def __init__(self):
        self.now = self.clock_error = 0.0
        self.run = self.settings = self.former_settings = None
        self.channels, self.links = {}, {}
        """By name."""
        self.slot, self.began, self.due = None, math.inf, -math.inf
        self.grant = None
        """The latest one."""
        self._grants = []

    def live_grants(self):
        return [grant for grant in self._grants if self.now < grant.end - ROUNDING]

    def on_started(self, event):
        self.run, self.slot, self.began = event.run, None, math.inf
        self.on_reloaded(event)

    def on_reloaded(self, event):
        self.former_settings, self.settings = self.settings or event.settings, event.settings
        self.channels = {each.name: each for each in event.settings.channels}
        self.links = {each.name: each for each in event.settings.links}

    def on_clock_set(self, event):
        self.clock_error = event.error

    def on_slot_began(self, event):
        self.slot, self.began, self.due = event.slot, self.now, event.due
        self._grants = self.live_grants()

    def on_granted(self, event):
        start = self.now if event.start is None else event.start - EPOCH - self.clock_error
        link, channel = self.links[event.link], self.channels[event.channel]
        self.grant = Grant(event, link, channel, start, self.now + event.seconds)
        self._grants.append(self.grant)

    def on_refused(self, event):
        for grant in self._grants:
            if (grant.published.slot, grant.link.name) == (event.slot, event.link):
                grant.withdrawn = True
