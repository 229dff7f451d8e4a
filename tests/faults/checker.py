"""Watches the promises of a grant. It imports nothing from cradio, and measures in true time.

1. Every sensor that covers the channel for the link found that frequency idle, in this slot.
2. No other grant of the node, from any run, overlaps it in time and frequency.
3. No block and no rule forbids it.

It also watches moves, dwells, pins and withdrawals, and that grants resume after the faults.
A comment that begins with "Limit" marks what no node could know, and so is not promised.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

from tests.faults import events
from tests.faults.settings import EPOCH, Channel

ROUNDING = 2e-6
"""Seconds. A float holds a Unix time to a quarter of a microsecond."""
DRIFT = 200e-6
"""Limit: a lag that grows more slowly than this cannot be told from the drift of a clock."""
GRANTS_TO_RESUME = 2


class Violation(AssertionError):  # noqa: N818 (the usual term)
    def __init__(self, promise, detail):
        super().__init__(f"{promise}: {detail}")
        self.promise = promise


def require(holds, promise, detail):
    if not holds:
        raise Violation(promise, detail)


@dataclass
class Grant:
    published: events.Granted
    link: int
    channel: Channel
    end: float
    granted: float
    airtime: float
    """What a duty cycle counts. It is taken to lie at the grant's end, where it counts longest."""
    rules: set
    """The ids of the duty cycles that it counts against."""
    acknowledged: bool = False
    withdrawn: bool = False


@dataclass
class Override:
    """A block or a pin."""

    channel: int
    end: float = math.inf
    end_by_wall_clock: float = math.inf
    saved: bool = False
    saved_end: float = -math.inf
    """Of the block that this one has replaced, if that was saved."""
    rebooted: bool = False


class Checker:
    def __init__(self):
        self._now = self._clock_error = 0.0
        self._settings = self._run = None
        self._grants = []
        self._in_slot = {}  # by link id: its grant in the open slot
        self._blocks, self._pins = {}, {}  # by channel id, and by link id
        self._last_busy = {}  # by channel id and link id, or None for all links
        self._sink_holds = False
        self._resumed = None
        self._handlers = {
            events.Started: self._started,
            events.Reloaded: lambda event: self._use(event.settings),
            events.Stopped: self._stopped,
            events.StateWritten: self._state_written,
            events.Rebooted: self._rebooted,
            events.ClockSet: self._clock_set,
            events.Recalibrated: lambda _: self._least_delays.clear(),
            events.SinkHolds: self._note_hold,
            events.Command: self._command,
            events.CommandReturned: self._command_returned,
            events.SlotBegan: self._slot_began,
            events.Moved: self._moved,
            events.Granted: self._granted,
            events.Refused: self._refused,
            events.Sensed: self._sensed,
            events.Acknowledged: self._acknowledged,
            events.FaultsOver: self._faults_over,
        }

    def see(self, time, event):
        if time > self._now and self._run:
            for grant in self._to_withdraw:
                require(
                    grant.withdrawn, "withdrawal", f"a busy left this in force: {grant.published}"
                )
            self._to_withdraw.clear()
        self._now = time
        self._handlers[type(event)](event)

    # Runs, settings and clocks

    def _started(self, event):
        self._run, self._to_withdraw = event.run, []
        self._slot, self._began, self._due, self._in_slot = None, math.inf, -math.inf, {}
        self._stays = {}  # by link id: its channel's id, and the time before which it may not leave
        self._least_delays, self._reports, self._newest = {}, set(), {}
        self._idle, self._busy = defaultdict(set), defaultdict(set)
        # Limit: a run knows the time only from the wall clock that it has had at its slots.
        self._best_clock_error = -math.inf
        for block in self._blocks.values():
            if block.rebooted:  # Limit: only the wall clock tells how long the host was off.
                block.end = min(block.end, block.end_by_wall_clock - self._clock_error)
        self._use(event.settings)
        self._last_busy_on_disk = dict(self._last_busy)

    def _state_written(self, _):
        self._last_busy_on_disk = None

    def _use(self, settings):
        old, self._settings = self._settings or settings, settings
        self._channels = {each.name: each for each in settings.channels}
        self._links = {each.name: each for each in settings.links}
        self._listed = [settings.sensors.index(each) for each in settings.listed()]
        if not any(rule.until for rule in settings.rules):
            self._best_clock_error = -math.inf
        ids = {each.id for each in settings.channels}
        blocked = {each.center_hz: self._blocks.get(each.id) for each in old.channels}
        self._blocks = {
            c.id: blocked[c.center_hz] for c in settings.channels if blocked.get(c.center_hz)
        }
        same = {each.id for each in settings.channels if each in old.channels}
        links = {each.id: each for each in settings.links}
        names = {each.id: each.name for each in old.links}
        self._pins = {
            link: pin
            for link, pin in self._pins.items()
            if link in links
            and links[link].name == names[link]
            and pin.channel in same
            and pin.channel in (links[link].channels or same)
        }
        changed = [each for each in settings.channels if each.id not in same]
        untouched = {each.id for each in settings.channels if not any(map(each.overlaps, changed))}
        self._stays = {
            link: stay
            for link, stay in self._stays.items()
            if links.get(link) in old.links and stay[0] in untouched and settings.slot == old.slot
        }
        # A rule answers for the past only as far as it has applied to that past without a break.
        self._last_busy = {key: at for key, at in self._last_busy.items() if self._hold_off(key[0])}
        windows = {rule.id: rule.window for rule in old.rules}
        for grant in self._grants:
            grant.rules &= {
                rule.id
                for rule in self._duty_cycles(grant.channel.id)
                if grant.channel.id in ids and grant.end > self._now - windows.get(rule.id, 0)
            }

    def _stopped(self, event):
        self._run = None
        if event.saved:
            return
        if (on_disk := self._last_busy_on_disk) is not None:  # Limit: this run has left no trace.
            self._last_busy = {key: on_disk[key] for key in self._last_busy if key in on_disk}
        self._pins = {link: pin for link, pin in self._pins.items() if pin.saved}
        for block in self._blocks.values():
            if not block.saved:
                block.end = min(block.end, block.saved_end)
        for grant in self._grants:  # Limit: a transmitter's overrun may not have reached the disk.
            grant.airtime = min(grant.airtime, grant.granted)

    def _rebooted(self, _):
        for block in self._blocks.values():
            block.rebooted = True

    def _clock_set(self, event):
        self._clock_error = event.error

    def _note_hold(self, event):
        self._sink_holds = event.holds

    # The operator

    def _command(self, command):
        channel, link = self._channels.get(command.channel), self._links.get(command.link)
        if command.verb == "block":
            end, before = self._now + (command.seconds or math.inf), self._blocks.get(channel.id)
            block = self._blocks[channel.id] = Override(channel.id, end, end + self._clock_error)
            if before and before.saved and not before.rebooted:
                block.saved_end = before.end
                block.end_by_wall_clock = min(block.end_by_wall_clock, before.end_by_wall_clock)
        elif command.verb == "unblock":
            self._blocks.pop(channel.id, None)
        elif command.verb == "pin":
            self._pins[link.id] = Override(channel.id)
        else:
            self._pins.pop(link.id, None)
        self._stays = {}

    def _command_returned(self, event):
        if event.saved:
            for each in *self._blocks.values(), *self._pins.values():
                each.saved = True
        if event.command.verb == "block" and event.in_force:
            channel = self._channels[event.command.channel]
            for grant in self._live() if self._is_blocked(channel.id) else ():
                detail = f"the command returned during this: {grant.published}"
                require(grant.channel.id != channel.id, "block", detail)

    def _is_blocked(self, channel_id):
        return channel_id in self._blocks and self._now < self._blocks[channel_id].end - ROUNDING

    # The sensors

    def _speaks_for(self, sensor):
        """The id of a link, or None for all."""
        return self._settings.sensors[sensor].link if sensor in self._listed else None

    def _sensed(self, message):
        settings = self._settings
        if message.run not in (None, self._run):
            return
        spec, listed = settings.sensors[message.sensor], message.sensor in self._listed
        timed = settings.mode == "stream" and spec.name is not None
        repeat = settings.mode == "stream" and (message.sensor, message.count) in self._reports
        sensed_at = latest = message.sensed_at
        if settings.mode == "stream":
            latest = message.sensed_at if repeat else self._latest_possible(message, timed)
        in_slot = message.slot in (None, self._slot)
        for look in message.looks:
            channel = self._channels.get(look.channel)
            if channel is None or (listed and not spec.covers(channel)):
                continue
            if look.center_hz not in (None, channel.center_hz):
                look = look._replace(found="nothing")
            if settings.mode == "stream" and not repeat:
                self._note_newest(message, channel, look, timed)
            if look.found == "idle" and in_slot and latest >= self._began - ROUNDING:
                self._idle[channel.id].add(message.sensor)
            elif look.found == "busy" and not repeat:
                self._found_busy(message.sensor, channel, sensed_at, in_slot)

    def _latest_possible(self, report, timed):
        """The latest time at which a node could believe that this report was sensed.

        Limit: without a `time` that is its arrival. With one, the least delay that this run has
        seen since the sensor's clock was last stepped is invisible. So is the age of what a sensor
        that had hung before the run repeats for the first time.
        """
        numbered_before = (report.sensor, "seq", report.seq) in self._reports
        self._reports |= {(report.sensor, report.count), (report.sensor, "seq", report.seq)}
        if not timed:
            return self._now
        key, delay = (report.sensor, report.clock[0]), self._now - report.stamped_at
        least = min(self._least_delays.get(key, math.inf) + DRIFT * self._now, delay)
        if not numbered_before:  # after a reboot, its first reports may pass for duplicates
            self._least_delays[key] = least - DRIFT * self._now
        return report.stamped_at + least

    def _note_newest(self, report, channel, look, timed):
        before, _ = self._newest.get((channel.id, report.sensor), (report, None))
        if not (timed and before.clock == report.clock and before.stamped_at > report.stamped_at):
            self._newest[channel.id, report.sensor] = report, look.found

    def _found_busy(self, sensor, channel, sensed_at, in_slot):
        link = self._speaks_for(sensor)
        if self._hold_off(channel.id):
            key = channel.id, link
            self._last_busy[key] = max(self._last_busy.get(key, -math.inf), sensed_at)
        if in_slot and sensed_at >= self._began:
            self._busy[channel.id].add(sensor)
            self._to_withdraw += [
                grant
                for grant in self._in_slot.values()
                if grant.channel.id == channel.id
                and link in (None, grant.link)
                and self._now < grant.end - ROUNDING
            ]

    def _check_sensing(self, link, channel):
        sensors = self._settings.sensors
        covering = {
            index
            for index in self._listed or range(len(sensors))
            if self._speaks_for(index) in (None, link.id) and sensors[index].covers(channel)
        }
        for index in self._busy[channel.id]:
            speaks = self._speaks_for(index) in (None, link.id)
            require(not speaks, "any busy wins", f"sensor {index} found it busy in this slot")
        idle = self._idle[channel.id]
        require(idle & covering, "sensed idle", "no sensor that counts found it idle in this slot")
        for index in sorted(covering - idle) if self._listed else ():
            detail = f"the required sensor {index} did not find it idle in this slot"
            require(not sensors[index].required, "sensed idle", detail)
        for index in () if self._listed else covering:
            report, found = self._newest.get((channel.id, index), (None, None))
            stands = found == "busy" and report.sensed_at > self._now - self._settings.max_age
            require(not stands, "any busy wins", f"the newest report of sensor {index} is busy")

    # Decisions

    def _slot_began(self, event):
        # A dwell is counted in slots, and one that a reload or a command cuts short counts whole.
        if (cut := self._due + self._settings.slot - event.due) > ROUNDING:
            self._stays = {link: (stay, end - cut) for link, (stay, end) in self._stays.items()}
        self._slot, self._began, self._due = event.slot, self._now, event.due
        self._in_slot, self._moves, self._held = {}, set(), self._sink_holds
        self._idle, self._busy = defaultdict(set), defaultdict(set)
        if any(rule.until for rule in self._settings.rules):
            self._best_clock_error = max(self._best_clock_error, self._clock_error)
        self._grants = [each for each in self._grants if self._still_counts(each)]
        self._tuned = {}
        for link, name in zip(self._settings.links, event.channels, strict=True):
            self._tune(link, self._channels.get(name), event.due)

    def _still_counts(self, grant):
        windows = (rule.window for rule in self._settings.rules if rule.id in grant.rules)
        return grant.end + max(windows, default=0.0) > self._now

    def _live(self):
        return [grant for grant in self._grants if self._now < grant.end - ROUNDING]

    def _moved(self, event):
        link = self._links[event.link]
        require(link.retune is not None, "move", f"{link.name} has no retune")
        self._moves.add(link.id)
        self._tune(link, self._channels[event.channel], self._now)

    def _tune(self, link, channel, since):
        self._tuned[link.id] = channel
        for grant in self._live():
            retuned = grant.link == link.id and channel and channel.id != grant.channel.id
            require(not retuned, "move", f"the link is retuned during this: {grant.published}")
        stay, free_at = self._stays.get(link.id, (None, -math.inf))
        if channel and channel.id == stay:
            return
        overridden = self._pins or self._blocks
        detail = f"{link.name} leaves its channel {free_at - self._now:.4f} s early"
        require(overridden or self._now >= free_at - ROUNDING, "dwell", detail)
        known = link.id in self._stays  # if not, its stay may have begun before we could tell
        self._stays[link.id] = channel and channel.id, since + link.dwell * bool(known and channel)

    # Grants

    def _granted(self, event):
        link, channel, now = self._links[event.link], self._channels[event.channel], self._now
        end, unix = now + event.seconds, EPOCH + now + self._clock_error
        start = now if event.start is None else now + event.start - unix
        require(event.slot == self._slot, "slot", "that is not the open slot")
        require(link.id not in self._in_slot, "slot", "the link has had a grant in this slot")
        require(start < end + ROUNDING, "slot", "the grant ends before it starts")
        slot_end = self._due + self._settings.slot - self._settings.quiet
        require(end <= slot_end + ROUNDING, "slot", "it lasts into the quiet time or the next slot")
        require(abs(unix + event.seconds - event.until) < ROUNDING, "slot", "`until` is wrong")
        require(not self._held, "hold", "a sink has asked for a hold")
        self._check_channel(link, channel, start)
        self._check_sensing(link, channel)
        for other in self._live():
            require(not other.channel.overlaps(channel), "no overlap", str(other.published))
        rules = {rule.id for rule in self._duty_cycles(channel.id)}
        grant = Grant(event, link.id, channel, end, end - start, end - start, rules)
        self._grants.append(grant)
        self._in_slot[link.id] = grant
        self._check_rules(grant)
        if self._resumed is not None:
            self._resumed[link.id] += 1

    def _check_channel(self, link, channel, start):
        require(
            channel == self._tuned.get(link.id), "move", "the link was not sent to that channel"
        )
        if link.id in self._moves:
            require(start >= self._now + link.retune - ROUNDING, "move", "no time to retune")
        require(link.may_use(channel), "own channels", "it is not among the link's channels")
        require(not self._is_blocked(channel.id), "block", "the channel is blocked")
        pin = self._pins.get(link.id)
        require(not pin or pin.channel == channel.id, "pin", "the link is pinned elsewhere")

    def _hold_off(self, channel_id):
        return max((r.hold_off for r in self._settings.rules if r.covers(channel_id)), default=0.0)

    def _duty_cycles(self, channel_id):
        return [r for r in self._settings.rules if r.duty_cycle and r.covers(channel_id)]

    def _check_rules(self, grant):
        channel = grant.channel.id
        busy_at = max(self._last_busy.get((channel, key), -math.inf) for key in (None, grant.link))
        holds = self._now - busy_at >= self._hold_off(channel) - ROUNDING
        require(holds, "hold-off", f"the channel was sensed busy at {busy_at:.4f}")
        for rule in self._duty_cycles(channel):
            # Of all the windows that hold a part of this grant, the fullest ends with it.
            opens, allowance = grant.end - rule.window, rule.duty_cycle * rule.window
            used = sum(
                min(max(each.end - opens, 0.0), each.airtime)
                for each in self._grants
                if each.link == grant.link and rule.id in each.rules
            )
            detail = f"{used:.4f} s in a window that allows {allowance:.4f} s"
            require(used <= allowance + 10 * ROUNDING, "duty cycle", detail)
        end = EPOCH + grant.end + max(self._clock_error, min(self._best_clock_error, 0.0))
        for rule in self._settings.rules:
            if rule.until and rule.covers(channel):
                detail = f"it lasts {end - rule.until:.4f} s past the permit"
                require(end <= rule.until + ROUNDING, "permit", detail)

    def _refused(self, event):
        link = self._links.get(event.link)
        if event.slot == self._slot and link and link.id in self._in_slot:
            self._in_slot[link.id].withdrawn = True

    def _acknowledged(self, event):
        if event.run == self._run and event.grant.link in self._links and event.airtime is not None:
            for grant in self._grants:
                if grant.published is event.grant and not grant.acknowledged:
                    grant.airtime, grant.acknowledged = event.airtime, True

    # After the faults

    def _faults_over(self, _):
        self._resumed = defaultdict(int)

    def links_yet_to_resume(self):
        """The names of those that have a channel with a lasting permit, but too few grants."""
        settings = self._settings
        permitted = [
            channel
            for channel in settings.channels
            if not any(rule.until and rule.covers(channel.id) for rule in settings.rules)
        ]
        return [
            link.name
            for link in settings.links
            if any(map(link.may_use, permitted)) and self._resumed[link.id] < GRANTS_TO_RESUME
        ]
