"""Watches blocks and pins. One must outlast a crash if its command said that it was saved."""

import math
from dataclasses import dataclass

from tests.faults.checker.facts import ROUNDING, require


@dataclass
class Block:
    end: float
    end_by_wall_clock: float
    saved_end: float = -math.inf
    """Its end after a crash: that of the block which it replaced, until it is saved itself."""
    rebooted: bool = False


class OverrideWatch:
    def __init__(self, facts):
        self._facts = facts
        self._blocks = {}  # by centre frequency, which outlasts a new name or width
        self._pins, self._saved_pins = {}, {}  # by link name: the channel

    @property
    def any_given(self):
        return bool(self._blocks or self._pins)

    def on_command(self, command):
        facts = self._facts
        channel = facts.channels.get(command.channel)
        if command.verb == "block":
            end = facts.now + (command.seconds or math.inf)
            block, before = Block(end, end + facts.clock_error), self._blocks.get(channel.center_hz)
            if before and not before.rebooted:
                block.saved_end = before.saved_end
                block.end_by_wall_clock = min(block.end_by_wall_clock, before.end_by_wall_clock)
            self._blocks[channel.center_hz] = block
        elif command.verb == "unblock":
            self._blocks.pop(channel.center_hz, None)
        elif command.verb == "pin":
            self._pins[command.link] = channel
        else:
            self._pins.pop(command.link, None)

    def on_command_returned(self, event):
        if event.saved:
            self._saved_pins = dict(self._pins)
            for block in self._blocks.values():
                block.saved_end = block.end
        elif event.command.link:  # the write may have reached the disk or not
            self._saved_pins.pop(event.command.link, None)
        if event.command.verb == "block" and event.in_force:
            channel = self._facts.channels[event.command.channel]
            for grant in self._facts.live_grants() if self._is_blocked(channel) else ():
                detail = f"the command returned during this: {grant.published}"
                require(grant.channel.id != channel.id, "block", detail)

    def on_stopped(self, event):
        if not event.saved:
            self._pins = {
                link: c for link, c in self._pins.items() if self._saved_pins.get(link) == c
            }
            for block in self._blocks.values():
                block.end = min(block.end, block.saved_end)

    def on_rebooted(self, _):
        for block in self._blocks.values():
            block.rebooted = True

    def on_started(self, event):
        for block in self._blocks.values():
            if block.rebooted:  # Limit: only the wall clock tells how long the host was off.
                block.end = min(block.end, block.end_by_wall_clock - self._facts.clock_error)
        self.on_reloaded(event)

    def on_reloaded(self, event):
        channels, links = event.settings.channels, self._facts.links
        centers = {each.center_hz for each in channels}
        self._blocks = {hz: block for hz, block in self._blocks.items() if hz in centers}
        self._pins = {
            name: channel
            for name, channel in self._pins.items()
            if name in links and channel in channels and links[name].may_use(channel)
        }
        # Of two pins that a wider channel has brought to overlap, either may be dropped.
        widened = [each for each in channels if each not in self._facts.former_settings.channels]
        self._pins = {n: c for n, c in self._pins.items() if not any(map(c.overlaps, widened))}

    def _is_blocked(self, channel):
        block = self._blocks.get(channel.center_hz)
        return block and self._facts.now < block.end - ROUNDING

    def on_granted(self, _):
        link, channel = self._facts.grant.link, self._facts.grant.channel
        require(not self._is_blocked(channel), "block", "the channel is blocked")
        require(self._pins.get(link.name, channel) == channel, "pin", "it is pinned elsewhere")
