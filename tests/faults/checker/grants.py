"""Watches where and when links may send: slots, overlaps, moves, dwells, and that grants resume."""

import math
from collections import Counter

from tests.faults.checker.facts import ROUNDING, require
from tests.faults.settings import EPOCH

GRANTS_TO_RESUME = 2


class GrantWatch:
    def __init__(self, facts, overrides):
        self._facts, self._overrides = facts, overrides
        self._sink_holds = self._held = False
        self._slot_end = -math.inf
        # These are all by link id.
        self._tuned, self._moved, self._granted = {}, set(), set()
        self._stays = {}  # its channel's id, and the time before which it may not leave
        self._grants_after_faults = Counter()

    # Decisions and moves

    def on_started(self, _):
        self._stays = {}

    def on_command(self, _):
        self._stays = {}

    def on_reloaded(self, event):
        """A dwell gives way to a new overlap. It is counted in slots, so their length must stay."""
        new, old = event.settings, self._facts.former_settings
        changed = [each for each in new.channels if each not in old.channels]
        untouched = {each.id for each in new.channels if not any(map(each.overlaps, changed))}
        links = {each.id for each in new.links if each in old.links and new.slot == old.slot}
        self._stays = {
            link: stay
            for link, stay in self._stays.items()
            if link in links and stay[0] in untouched
        }

    def on_sink_holds(self, event):
        self._sink_holds = event.holds

    def on_slot_began(self, event):
        facts = self._facts
        # A slot that a reload or a command has cut short counts whole towards a dwell.
        if (cut := self._slot_end - event.due) > ROUNDING:
            self._stays = {link: (stay, end - cut) for link, (stay, end) in self._stays.items()}
        self._slot_end, self._held = event.due + facts.settings.slot, self._sink_holds
        self._tuned, self._moved, self._granted = {}, set(), set()
        for link, name in zip(facts.settings.links, event.channels, strict=True):
            self._tune(link, facts.channels.get(name), event.due)

    def on_moved(self, event):
        link = self._facts.links[event.link]
        require(link.retune is not None, "move", f"{link.name} has no retune")
        self._moved.add(link.id)
        self._tune(link, self._facts.channels[event.channel], self._facts.now)

    def _tune(self, link, channel, since):
        self._tuned[link.id] = channel
        for grant in self._facts.live_grants():
            if grant.link.id == link.id and channel and channel.id != grant.channel.id:
                require(False, "no overlap", f"the link is retuned during this: {grant.published}")
        stay, free_at = self._stays.get(link.id, (None, -math.inf))
        if channel and channel.id == stay:
            return
        early = free_at - self._facts.now
        detail = f"{link.name} leaves its channel {early:.4f} s early"
        require(early <= ROUNDING or self._overrides.any_given, "dwell", detail)
        seen_to_arrive = channel and link.id in self._stays
        self._stays[link.id] = channel and channel.id, since + (link.dwell if seen_to_arrive else 0)

    # Grants

    def on_granted(self, event):
        facts = self._facts
        grant, link, channel = facts.grant, facts.grant.link, facts.grant.channel
        require(event.slot == facts.slot, "slot", "that is not the open slot")
        require(link.id not in self._granted, "slot", "the link has had a grant in this slot")
        require(grant.start < grant.end + ROUNDING, "slot", "the grant ends before it starts")
        in_time = grant.end <= self._slot_end - facts.settings.quiet + ROUNDING
        require(in_time, "slot", "the grant lasts into the quiet time or the next slot")
        until = EPOCH + grant.end + facts.clock_error
        require(abs(until - event.until) < ROUNDING, "slot", "`until` and `seconds` disagree")
        require(not self._held, "hold", "a sink has asked for a hold")

        require(channel == self._tuned.get(link.id), "move", "the link was not sent there")
        if link.id in self._moved:
            retuned = facts.now + link.retune
            require(grant.start >= retuned - ROUNDING, "move", "`from` leaves no time to retune")
        require(link.may_use(channel), "own channels", "it is not among the link's channels")
        for other in facts.live_grants():
            if other is not grant and other.channel.overlaps(channel):
                require(False, "no overlap", f"this is in force: {other.published}")
        self._granted.add(link.id)
        self._grants_after_faults[link.id] += 1

    # After the faults

    def on_faults_over(self, _):
        self._grants_after_faults.clear()

    def links_yet_to_resume(self):
        """The names of those that have a channel whose permit has no end, but too few grants."""
        settings = self._facts.settings
        permitted = [
            channel
            for channel in settings.channels
            if not any(rule.until and rule.covers(channel.id) for rule in settings.rules)
        ]
        return [
            link.name
            for link in settings.links
            if any(map(link.may_use, permitted))
            and self._grants_after_faults[link.id] < GRANTS_TO_RESUME
        ]
