"""Watches that a grant rests on what the sensors found, and that a later busy withdraws it."""

import math
from collections import defaultdict

from tests.faults.checker.facts import ROUNDING, require

DRIFT = 200e-6
"""Limit: a lag that grows more slowly than this cannot be told from the drift of a clock."""


class SensingWatch:
    """A sensor is known here by its index into the settings' sensors."""

    def __init__(self, facts, on_busy):
        self._facts, self._on_busy = facts, on_busy
        self._listed = []
        self._in_slot, self._to_withdraw = [], []
        self._idle = self._busy = {}  # by channel id: the sensors that found so in this slot
        self._newest = {}  # by channel id and sensor: a report, and what it found there
        self._counts, self._seqs = set(), set()  # of the reports that this run has had
        self._least_delays = {}  # by sensor and the steps of its clock, less the drift until then

    def on_started(self, event):
        self._newest, self._counts, self._seqs, self._least_delays = {}, set(), set(), {}
        self.on_slot_began(event)
        self.on_reloaded(event)

    def on_reloaded(self, event):
        self._listed = [event.settings.sensors.index(each) for each in event.settings.listed()]

    def on_recalibrated(self, _):
        """Limit: the next report counts as current, whatever its time, as after a clock's step."""
        self._least_delays = {}
        for key, (report, found) in self._newest.items():
            self._newest[key] = report._replace(clock=None), found

    def on_slot_began(self, _):
        self._idle, self._busy, self._in_slot = defaultdict(set), defaultdict(set), []

    def _link_of(self, sensor):
        """The id of the link that it speaks for, or None for all."""
        return self._facts.settings.sensors[sensor].link if sensor in self._listed else None

    # Messages

    def on_sensed(self, message):
        facts, sensor = self._facts, message.sensor
        spec, latest = facts.settings.sensors[sensor], message.sensed_at
        is_report, is_timed = message.run is None, spec.name is not None
        if is_report:
            if (sensor, message.count) in self._counts:
                return  # a copy, or a hung sensor's, which tells nothing new
            self._counts.add((sensor, message.count))
            latest = self._latest_believable(message) if is_timed else facts.now
        elif message.run != facts.run:
            return
        of_slot = is_report or message.slot == facts.slot
        for look in message.looks:
            channel = facts.channels.get(look.channel)
            if channel is None or (sensor in self._listed and not spec.covers(channel)):
                continue
            found = look.found if look.center_hz in (None, channel.center_hz) else "nothing"
            if is_report and not (is_timed and self._was_overtaken(message, channel)):
                self._newest[channel.id, sensor] = message, found
            if found == "idle" and of_slot and latest >= facts.began - ROUNDING:
                self._idle[channel.id].add(sensor)
            elif found == "busy":
                self._on_busy(channel, self._link_of(sensor), message.sensed_at)
                if of_slot and message.sensed_at >= facts.began:
                    self._busy_in_slot(sensor, channel)

    def _latest_believable(self, report):
        """The latest time at which a node could believe that this report was sensed.

        Limit: the least delay that this run has seen since the sensor's clock was last stepped is
        invisible. So is the age of what a sensor that hung before the run repeats for the first
        time. A report without a `time` can be judged by its arrival alone.
        """
        now, key = self._facts.now, (report.sensor, report.clock[0])
        least = min(self._least_delays.get(key, math.inf) + DRIFT * now, now - report.stamped_at)
        if (report.sensor, report.seq) not in self._seqs:  # else it may pass for a duplicate
            self._seqs.add((report.sensor, report.seq))
            self._least_delays[key] = least - DRIFT * now
        return report.stamped_at + least

    def _was_overtaken(self, report, channel):
        newest, _ = self._newest.get((channel.id, report.sensor), (report, None))
        return newest.clock == report.clock and newest.stamped_at > report.stamped_at

    def _busy_in_slot(self, sensor, channel):
        self._busy[channel.id].add(sensor)
        self._to_withdraw += [
            grant
            for grant in self._in_slot
            if grant.channel.id == channel.id
            and self._link_of(sensor) in (None, grant.link.id)
            and self._facts.now < grant.end - ROUNDING
        ]

    def check_withdrawals(self):
        """Time is about to pass, and a withdrawal must go out at once."""
        while self._to_withdraw:
            grant = self._to_withdraw.pop()
            require(grant.withdrawn, "withdrawal", f"a busy left this in force: {grant.published}")

    # Grants

    def on_granted(self, _):
        facts, sensors = self._facts, self._facts.settings.sensors
        link, channel = facts.grant.link, facts.grant.channel
        self._in_slot.append(facts.grant)
        for sensor in self._busy[channel.id]:
            speaks = self._link_of(sensor) in (None, link.id)
            require(not speaks, "any busy wins", f"sensor {sensor} found it busy in this slot")
        covering = {
            sensor
            for sensor in self._listed or range(len(sensors))
            if self._link_of(sensor) in (None, link.id) and sensors[sensor].covers(channel)
        }
        idle = self._idle[channel.id]
        require(idle & covering, "sensed idle", "no sensor that counts found it idle in this slot")
        for sensor in covering:
            if self._listed:
                detail = f"the required sensor {sensor} did not find it idle in this slot"
                require(sensor in idle or not sensors[sensor].required, "sensed idle", detail)
            else:
                report, found = self._newest.get((channel.id, sensor), (None, None))
                stands = found == "busy" and report.sensed_at > facts.now - facts.settings.max_age
                require(not stands, "any busy wins", f"sensor {sensor}'s newest report is busy")
