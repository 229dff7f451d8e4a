"""One run of the daemon: the real engine and sensor fusion, driven in simulated time.

This file takes the place of the code that does I/O, and keeps to its order of calls:
`cradio.control.controller`, `cradio.daemon` (node, state file, checkpoints and steering), and the
MQTT source. It decides nothing about a grant.
"""

import json
import math
import random
from contextlib import suppress
from functools import cache

from cradio.engine import record, setup
from cradio.engine.engine import Engine
from cradio.engine.migration import Migration, describe
from cradio.engine.sensors.fusion import Fusion
from cradio.engine.sensors.messages import Answer, Reading, RejectedError, Report, check_run
from cradio.engine.sensors.settings import ListedSensor, SensorSettings
from cradio.errors import InputError
from cradio.policies import Problem
from cradio.policies.spec import PolicySpec
from cradio.slot.channels import BUSY, IDLE, Channel
from cradio.slot.links import Ack, AckError, Hold, Link
from cradio.slot.messages import ERROR, NO_CHANNEL, NO_DATA, SOURCE_DOWN, STALE, TIMEOUT
from cradio.slot.spectrum import Spectrum
from tests.faults import events
from tests.faults.lab import THRESHOLD_DB
from tests.faults.scheduler import Task

_SLOT_END_SECONDS = 1.0  # a halt waits this long for the slot to end
_LONGEST_WAIT_SECONDS = 10.0  # a command waits this long for the slot to end
_TICK = 1e-5  # no timer is exact
_CHECKPOINT_SLOTS = 15
_STATES = {"idle": IDLE, "busy": BUSY}
_CHANNEL_FAULTS = {
    "stream": (NO_DATA, STALE),
    "request": (TIMEOUT, NO_DATA, ERROR, SOURCE_DOWN, STALE),
}
_policy_spec = cache(PolicySpec.parse)


def _names(settings, ids):
    return tuple(each.name for each in settings.channels if each.id in ids)


def _channels(settings):
    return tuple(Channel(each.name, each.center_hz, each.width_hz) for each in settings.channels)


def _links(settings):
    return tuple(
        Link(each.name, _names(settings, each.channels), each.dwell, each.retune)
        for each in settings.links
    )


def _make_engine(settings, seed):
    deaf_after = max(2.0, 20 * settings.slot)
    rules = tuple(
        setup.Rule(_names(settings, r.channels), r.hold_off, r.duty_cycle, r.window, r.until)
        for r in settings.rules
    )
    fixed = setup.Setup(
        links=_links(settings),
        objective="goodput",
        rules=rules,
        slot_seconds=settings.slot,
        paced=True,
        live=True,
        quiet=settings.quiet,
        retune_slots=settings.switch_cost,
        deaf_after=deaf_after,
        patience=round(deaf_after / 4 / settings.slot),
    )
    names = tuple(each.name for each in settings.channels)
    problem = Problem(len(names), seed=seed, switch_cost=settings.switch_cost, channel_names=names)
    spectrum = Spectrum(_channels(settings), switch_cost=settings.switch_cost)
    policy = _policy_spec(settings.policy).build(problem)
    return Engine(policy, spectrum, fixed, coin=random.Random(seed))


def _sensor_settings(settings):
    links = {each.id: (each.name,) for each in settings.links}
    listed = [
        ListedSensor(
            name=each.name,
            required=each.required,
            channels=[c.name for c in settings.channels if each.covers(c)],
            links=links.get(each.link),
        )
        for each in settings.listed()
    ]
    return SensorSettings(
        mode=settings.mode, threshold_db=THRESHOLD_DB, max_age=settings.max_age, sensors=listed
    )


def _layout(settings):
    """A reload that changes any of these opens the source again."""
    return settings.slot, settings.channels, [each.name for each in settings.links]


class Daemon:
    def __init__(self, lab, run):
        self.lab, self.run, self.settings = lab, run, lab.settings
        self.alive = True
        self.has_stopped = False
        """Whether it has ended in order."""
        self.stalled_until = -math.inf
        self.is_obeying = False
        self._tasks = []
        self._slots = self._command = None
        self._halted = False
        self._writing, self._has_written = set(), False
        self._ends_at = -math.inf
        self._sensing = False
        self._seed = lab.rng.randrange(2**32)
        self._spec = _policy_spec(self.settings.policy)
        self.engine = _make_engine(self.settings, self._seed)
        self._fusion = self._closed_fusion = None
        self._open_source(self.settings)
        self._resume()
        self._spawn(self._keep_renewing())
        self._spawn(self._keep_saving())
        self._start_slots()

    # The process

    def _now(self):
        return setup.Now(self.lab.unix(), self._steady())

    def _steady(self):
        return self.lab.scheduler.time - self.lab.booted_at

    def _after(self, delay, callback, *arguments):
        self.lab.scheduler.after(delay, self._call, callback, arguments)

    def _call(self, callback, arguments):
        """What came during a stall is handled after it, in any order."""
        if not self.alive:
            return
        if (stall := self.stalled_until - self.lab.scheduler.time) > 0:
            self._after(stall + _TICK * self.lab.rng.random(), callback, *arguments)
        else:
            callback(*arguments)

    def _spawn(self, steps):
        self._tasks = [each for each in self._tasks if not each.done]
        self._tasks.append(task := Task(self._after, steps))
        return task

    def discard(self):
        self.alive, self.lab.daemon = False, None
        for task in self._tasks:
            task.cancel()

    def kill(self, saved=False):
        self.discard()
        self.lab.happened(events.Stopped(saved))

    def stop(self):
        """As on SIGTERM."""
        self._after(0.0, self._stop)

    def _stop(self):
        for task in self._tasks:
            task.cancel()
        if self.settings.slot > _SLOT_END_SECONDS:
            self._withdraw(range(len(self.settings.links)), "stopped")
        self._fusion = None
        self._spawn(self._save_last())

    def _save_last(self):
        yield from self._save_checkpoint()
        saved = yield from self._write("state", lambda: self._state(record.closing))
        self._after(0.0, self._exit, saved)

    def _exit(self, saved):
        self.has_stopped = True
        self.kill(saved)

    # Files

    def _write(self, name, take):
        """Returns whether it is on disk. A write that has begun outlives its cancelled caller."""
        lab = self.lab
        while name in self._writing:
            yield max(lab.write_seconds, self.settings.slot / 10)
        self._writing.add(name)
        text, seconds, fails = json.dumps(take()), lab.write_seconds + _TICK, lab.writes_fail
        lab.counts["fault: failed write"] += fails
        lab.counts["fault: slow write"] += bool(lab.write_seconds)
        if not fails or lab.rng.random() < 0.1:  # a write that timed out may still have succeeded
            self._after(seconds * lab.rng.random(), self._reach_disk, name, text)
        self._after(seconds, self._writing.discard, name)
        yield seconds + _TICK
        return not fails

    def _reach_disk(self, name, text):
        self.lab.files[name] = text
        if name == "state" and not self._has_written:
            self._has_written = True
            self.lab.happened(events.StateWritten())

    def _state(self, take):
        clock = {"boot": f"boot {self.lab.boots}", **self._now()._asdict()}
        return {
            "run": describe(self.engine),
            "clock": clock,
            "record": take(self.engine, self._now()),
        }

    def _renew(self):
        grants = until = None

        def opening(engine, now):
            nonlocal grants, until
            taken, until = record.opening(engine, now)
            grants = engine.grants
            return taken

        if saved := (yield from self._write("state", lambda: self._state(opening))):
            grants.recorded_until = until
        return saved

    def _keep_renewing(self):
        while True:
            yield record.RENEW_SECONDS
            if record.needs_renewal(self.engine):
                yield from self._renew()

    def _save_checkpoint(self):
        def take():
            return {"run": describe(self.engine), "state": self.engine.snapshot()}

        return not self.settings.checkpoint or (yield from self._write("checkpoint", take))

    def _keep_saving(self):
        while True:
            yield _CHECKPOINT_SLOTS * self.settings.slot
            yield from self._save_checkpoint()

    def _resume(self):
        engine, files = self.engine, self.lab.files
        if "checkpoint" in files:
            saved = json.loads(files["checkpoint"])
            migration = Migration(saved["run"], engine)
            if migration.channels.to:  # else the daemon refuses it, and the operator removes it
                self.lab.counts["fault: restart with a checkpoint"] += 1
                migration.learning(saved["state"], self._spec)
                if "orders" in saved["state"]:
                    migration.overrides(saved["state"]["orders"])
        if "state" in files:
            saved, now = json.loads(files["state"]), self._now()
            seconds, exact = record.elapsed(saved["clock"], f"boot {self.lab.boots}", now)
            migration = Migration(saved["run"], engine)
            record.resume(engine, migration, saved["record"], now, seconds, exact=exact)

    # The source

    def _open_source(self, settings):
        fusion = Fusion(
            _sensor_settings(settings),
            _channels(settings),
            _links(settings),
            slot_seconds=settings.slot,
            run=self.run,
            now=self._steady(),
        )
        if self._closed_fusion:
            fusion.take_over(self._closed_fusion, self._steady())
        fusion.on_busy = lambda *found: self._publish(self.engine.found_busy(*found, self._now()))
        self._fusion, self._indices = fusion, {c.name: i for i, c in enumerate(settings.channels)}

    def receive(self, message):
        self._call(self._receive, (message,))

    def _receive(self, message):
        if self._fusion is None:
            return
        if not self.lab.network.may_arrive(message):
            return
        self.lab.happened(message)
        fusion, deadline = self._fusion, self._fusion.deadline
        fusion.wants_every_busy = self.engine.holds_off
        try:
            if type(message) is events.Acknowledged:
                self._take_ack(message)
            elif message.run:
                self._take_answer(message)
            else:
                self._take_report(message)
        except (RejectedError, AckError) as error:
            kind = "acknowledgement" if type(message) is events.Acknowledged else "message"
            self.lab.counts[f"rejected {kind}: {error.reason}"] += 1
            self.lab.remark(f"  rejected as {error.reason}: {error.detail}")
        if self._sensing and not (fusion.waiting and fusion.deadline == deadline):
            self._slots.wake()

    def _readings(self, looks):
        """A sensor that sends a level leaves the state to the node."""
        return {
            self._indices[look.channel]: Reading(
                _STATES[look.found] if look.level_db is None else None,
                look.level_db,
                look.center_hz,
            )
            for look in looks
            if look.channel in self._indices
        }

    def _take_answer(self, message):
        readings, name = self._readings(message.looks), self.settings.sensors[message.sensor].name
        if (channel := self._indices.get(message.looks[0].channel)) is None:
            raise RejectedError("unknown_channel", "no channel has that name")
        reading, run = readings.pop(channel), name and message.run
        answer = Answer(message.slot, channel, reading, None, 0.0, readings, name, run)
        self._fusion.answer(self._steady(), answer)

    def _take_report(self, message):
        readings, name = self._readings(message.looks), self.settings.sensors[message.sensor].name
        if not readings:
            raise RejectedError("unknown_channel", "no channel has any of those names")
        time = name and message.stamped_at + message.clock[1]
        digest = hash((message.count, time or 0))
        self._fusion.report(self._steady(), Report(readings, name, time, message.seq, digest))

    def _take_ack(self, message):
        names = [each.name for each in self.settings.links]
        if message.grant.link not in names:
            raise RejectedError("unknown_link", "no link has that name")
        check_run(message.run, self.run)
        ack = Ack(
            message.grant.slot, 10, self.lab.rng.choice((10, 10, 9, 2)), None, message.airtime
        )
        self.engine.acknowledge(names.index(message.grant.link), ack)
        self.lab.counts["acknowledged airtime"] += message.airtime is not None

    # The slots

    def _start_slots(self):
        self._slots, self._halted = self._spawn(self._run_slots()), False

    def _run_slots(self):
        engine, period = self.engine, self.settings.slot
        grants = engine.grants
        grants.stop()
        grants.recorded_until = -math.inf
        yield from self._renew()
        while not self._halted and (hold := self._hold()) and hold.seconds:
            self.lab.counts["waited for earlier grants"] += 1
            yield hold.seconds + _TICK
        engine.health.heard_at = first = self._steady()
        tick = 0
        while not self._halted:
            if overrun := int((self._steady() - first) / period) - tick:
                self.lab.counts["skipped slot"] += 1
                engine.skip(overrun, self._now())
                tick += overrun
            tick += 1
            self._ends_at = first + tick * period
            yield from self._play_slot()
            engine.health.check_deafness(engine.scoreboard.slots, self._steady())
            yield _TICK
            while (left := self._ends_at - self._steady()) > 0:
                yield left + _TICK
        self._command.wake()

    def _hold(self):
        self.engine.grants.outside_hold = Hold("a sink's") if self.lab.sink_holds else None
        return self.engine.grants.hold(self._now())

    def _play_slot(self):
        engine, lab, settings = self.engine, self.lab, self.settings
        if hold := self._hold():
            lab.counts[f"held: {hold.reason}"] += 1
        unsensed = self._fusion.roster.unsensed(self._steady())
        decisions = engine.begin(self._now(), self._ends_at, unsensed)
        names = tuple(self._channel_name(each.channel) for each in decisions)
        due = self._ends_at - settings.slot + lab.booted_at
        lab.happened(events.SlotBegan(engine.slot, due, names))
        lab.network.slot_began(self.run, engine.slot)
        otherwise = TIMEOUT
        try:
            otherwise = yield from self._sense()
        finally:
            if self.alive:
                self._publish(engine.close(otherwise, self._now()))
                wanted = engine.states is None and (engine.wants_all or engine.health.troubled)
                wanted = wanted or self._fusion.roster.has_link_sensors
                states = self._fusion.overheard(self._steady()) if wanted else None
                engine.end(settings.slot, self._now(), states, _CHANNEL_FAULTS[settings.mode])

    def _sense(self):
        """Returns the outcome of the links that have got none."""
        engine, slot, faults = self.engine, self.engine.slot, _CHANNEL_FAULTS[self.settings.mode]
        asked = [(i, d.channel) for i, d in enumerate(engine.decisions) if d.channel != NO_CHANNEL]
        if asked and engine.health.troubled and (probe := engine.probe(self._now(), faults)):
            self.lab.counts["probe"] += 1
            outcomes = []
            yield from self._ask([(None, probe.channel)], lambda _, found: outcomes.append(found))
            return engine.probe_answered(probe, outcomes[0], self._now()) if outcomes else TIMEOUT
        if asked:
            may_move = any(link.retune is not None for link in self.settings.links)
            yield from self._ask(
                asked, lambda place, found: self._answer(slot, asked[place][0], found), may_move
            )
        return TIMEOUT

    def _ask(self, asked, settle, with_states=False):
        engine, fusion, settings = self.engine, self._fusion, self.settings
        if settings.mode == "request":
            channels = [settings.channels[channel] for _, channel in asked]
            for sensor in self.lab.sensors:
                sensor.ask(self.run, engine.slot, channels, engine.wants_all)
        fusion.begin(self._steady(), engine.slot, asked, settle, with_states=with_states)
        self._sensing = True
        try:
            while fusion.waiting and (now := self._steady()) < self._ends_at:
                if fusion.deadline is not None and now >= fusion.deadline:
                    fusion.time_passed(now)
                else:
                    yield min(fusion.deadline or math.inf, self._ends_at) - now + _TICK / 2
        finally:
            self._sensing = False
            fusion.end()

    def _answer(self, slot, link, outcome):
        if grant := self.engine.answer(slot, link, outcome, self._now()):
            if grant.start is not None:
                channel = self._channel_name(self.engine.decisions[link].channel)
                self.lab.counts["move"] += 1
                self.lab.happened(events.Moved(self.settings.links[link].name, channel))
            self._publish([grant])

    def _withdraw(self, links, why):
        self._publish(self.engine.grants.withdraw(links, why, self._now()))

    def _publish(self, grants):
        lab = self.lab
        for grant in grants:
            link = self.settings.links[grant.link].name
            if grant.send:
                channel, times = self._channel_name(grant.channel), (grant.until, grant.start)
                lab.counts["grant"] += 1
                lab.happened(
                    event := events.Granted(grant.slot, link, channel, grant.seconds, *times)
                )
                lab.transmit(self.run, event)
            else:
                withdrawn = self.engine.grants.airtimes[grant.link] is not None
                lab.counts[f"{'withdrawn' if withdrawn else 'refused'}: {grant.why}"] += 1
                lab.happened(events.Refused(grant.slot, link, grant.why))

    def _channel_name(self, channel):
        return None if channel == NO_CHANNEL else self.settings.channels[channel].name

    def _halt_slots(self):
        self._halted = True
        yield _SLOT_END_SECONDS  # the slots wake us when they end
        self._slots.cancel()
        grants = self.engine.grants
        if grants.granted_until > self._steady() or self.settings.slot <= _SLOT_END_SECONDS:
            grants.wait_until(self._ends_at)

    # The operator's commands, one at a time

    def obey(self, steps):
        def obeying():
            yield from steps
            self.is_obeying = False

        self.is_obeying = True
        self._command = self._spawn(obeying())

    def recalibrate(self):
        self._fusion.roster.recalibrate()
        self.lab.happened(events.Recalibrated())
        yield 0.0

    def override(self, command):
        overrides = self.engine.overrides
        overrides.expire(self._now())
        channel = command.channel and overrides.channel(command.channel)
        link = command.link and overrides.link(command.link)
        if command.verb == "block":
            overrides.block(channel, command.seconds, self._now())
        elif command.verb == "unblock":
            overrides.blocked.pop(channel, None)
        elif command.verb == "unpin":
            overrides.pins.pop(link, None)
        else:
            with suppress(InputError):
                overrides.pin(link, channel)
            if overrides.pins.get(link) != channel:
                return
        self.lab.happened(command)
        saved = yield from self._renew()
        yield from self._save_checkpoint()
        in_force = command.verb in ("block", "pin") and (yield from self._until_in_force())
        self.lab.happened(events.CommandReturned(command, saved, in_force))

    def _until_in_force(self):
        def until_free():
            hold = self.engine.grants.hold(self._now())
            return (hold and hold.seconds) or 0.0

        deadline = self._steady() + _LONGEST_WAIT_SECONDS
        while (links := self.engine.overridden_links()) or until_free():
            left = max(self._ends_at - self._steady(), until_free())
            if self._steady() + left > deadline:
                self._withdraw(links, "blocked")
                yield from self._halt_slots()
                self._start_slots()
                yield _TICK
                return not until_free()
            yield max(left, self.settings.slot / 10) + 2 * _TICK
        return True

    def reload(self, settings):
        yield from self._halt_slots()
        self._withdraw(range(len(self.settings.links)), "reload")
        if _layout(settings) != _layout(self.settings):
            self._closed_fusion, self._fusion = self._fusion, None
            yield 0.1 * self.settings.slot
            self._open_source(settings)
        former, self.engine = self.engine, _make_engine(settings, self._seed)
        record.succeed(self.engine, former, self._spec, self._now())
        self.settings = self.lab.settings = settings
        self._ends_at = -math.inf
        self.lab.happened(events.Reloaded(settings))
        self._start_slots()
        yield from self._renew()
        yield from self._save_checkpoint()
