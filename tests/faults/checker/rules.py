"""Watches hold-off, duty cycle and the end of a permit, exactly and through every run."""

import math
from dataclasses import dataclass

from tests.faults.checker.facts import ROUNDING, Grant, require
from tests.faults.settings import EPOCH


@dataclass
class Airtime:
    grant: Grant
    seconds: float
    """They are taken to lie at the grant's end, where they count longest."""
    rules: set
    """The ids of the duty cycles that they count against."""
    acknowledged: bool = False


class RuleWatch:
    def __init__(self, facts):
        self._facts = facts
        self._airtimes = []
        self._last_busy = {}  # by channel id and link id, or None for all links
        self._last_busy_on_disk = None  # while the run has not written its state file
        self._furthest_ahead = -math.inf  # the clock's highest error at this run's slots

    def _rules(self, channel_id):
        return [rule for rule in self._facts.settings.rules if rule.covers(channel_id)]

    def _hold_off(self, channel_id):
        return max((rule.hold_off for rule in self._rules(channel_id)), default=0.0)

    def _duty_cycles(self, channel_id):
        return {rule.id for rule in self._rules(channel_id) if rule.duty_cycle}

    # Runs and settings

    def on_started(self, event):
        # Limit: a run knows the time only from the wall clock that it has had.
        self._furthest_ahead = -math.inf
        self.on_reloaded(event)
        self._last_busy_on_disk = dict(self._last_busy)

    def on_state_written(self, _):
        self._last_busy_on_disk = None

    def on_stopped(self, event):
        if event.saved:
            return
        if (on_disk := self._last_busy_on_disk) is not None:  # Limit: this run has left no trace.
            self._last_busy = {key: on_disk[key] for key in self._last_busy if key in on_disk}
        for each in self._airtimes:  # Limit: a transmitter's overrun may not have reached the disk.
            each.seconds = min(each.seconds, each.grant.end - each.grant.start)

    def on_reloaded(self, event):
        """A rule answers for the past only as far as it has applied to it without a break."""
        facts = self._facts
        if not any(rule.until for rule in event.settings.rules):
            self._furthest_ahead = -math.inf
        self._last_busy = {key: at for key, at in self._last_busy.items() if self._hold_off(key[0])}
        windows = {rule.id: rule.window for rule in facts.former_settings.rules}
        for each in self._airtimes:
            rules = each.rules & self._duty_cycles(each.grant.channel.id)
            each.rules = {rule for rule in rules if each.grant.end + windows[rule] > facts.now}

    # Slots

    def on_slot_began(self, _):
        facts = self._facts
        if any(rule.until for rule in facts.settings.rules):
            self._furthest_ahead = max(self._furthest_ahead, facts.clock_error)
        longest = max((rule.window for rule in facts.settings.rules if rule.duty_cycle), default=0)
        self._airtimes = [
            e for e in self._airtimes if e.rules and e.grant.end + longest > facts.now
        ]

    def sensed_busy(self, channel, link_id, time):
        if self._hold_off(channel.id):
            key = channel.id, link_id
            self._last_busy[key] = max(self._last_busy.get(key, -math.inf), time)

    def on_acknowledged(self, event):
        facts = self._facts
        if event.run == facts.run and event.grant.link in facts.links and event.airtime is not None:
            for each in self._airtimes:
                if each.grant.published is event.grant and not each.acknowledged:
                    each.seconds, each.acknowledged = event.airtime, True

    def on_granted(self, _):
        facts = self._facts
        grant, link, channel = facts.grant, facts.grant.link.id, facts.grant.channel.id
        busy_at = max(self._last_busy.get((channel, key), -math.inf) for key in (None, link))
        waited = facts.now - busy_at >= self._hold_off(channel) - ROUNDING
        require(waited, "hold-off", f"the channel was sensed busy at {busy_at:.4f}")

        self._airtimes.append(Airtime(grant, grant.end - grant.start, self._duty_cycles(channel)))
        # A clock that is ahead must be obeyed. One that was right and is now behind must not be.
        end = EPOCH + grant.end + max(facts.clock_error, min(self._furthest_ahead, 0.0))
        for rule in self._rules(channel):
            if rule.duty_cycle:
                self._check_duty_cycle(rule, grant)
            if rule.until:
                detail = f"the grant lasts {end - rule.until:.4f} s past the permit"
                require(end <= rule.until + ROUNDING, "permit", detail)

    def _check_duty_cycle(self, rule, grant):
        """Of all the windows that hold a part of this grant, the fullest ends with it."""
        opens, allowance = grant.end - rule.window, rule.duty_cycle * rule.window
        used = sum(
            min(max(each.grant.end - opens, 0.0), each.seconds)
            for each in self._airtimes
            if each.grant.link.id == grant.link.id and rule.id in each.rules
        )
        detail = f"{used:.4f} s in a window that allows {allowance:.4f} s"
        require(used <= allowance + 10 * ROUNDING, "duty cycle", detail)
