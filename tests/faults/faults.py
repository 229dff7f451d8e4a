"""Makes things go wrong in the lab, at random, and then mends everything.

Each seed allows only some kinds of fault, so that a rare pair of them is not drowned by the rest.
"""

from tests.faults import events
from tests.faults.daemon import Daemon
from tests.faults.scheduler import Task


class Faults:
    def __init__(self, lab):
        self._lab, self._rng = lab, lab.rng
        self._runs = 0
        self._over = False
        kinds = [
            *[self._crash, self._reload] * 2,
            *(self._stop, self._block, self._pin, self._stall, self._hold),
            *(self._disk, self._network, self._step_clock),
            *[self._sensor] * 3,
            *(self._rename_while_blocked, self._step_clock_while_blocked, self._power_cut),
            self._reload_after_clock_step,
        ]
        self._kinds = self._rng.sample(kinds, self._rng.randint(2, len(kinds)))
        if focused := {
            "overlaps": [self._widen_channel, self._disagree, self._disagree],
            "rivals": [self._disagree, self._delay, self._delay],
            "airtime": [self._power_cut, self._reload, self._reload, lambda: None],
        }.get(lab.editor.focus):
            self._kinds = [*focused, *focused, *self._kinds[:2]]
        lab.network.keeps_old_runs = self._rng.random() < 0.6
        self._start()

    def inject(self, slots):
        """For about that many slots."""
        while slots > 0:
            slots -= (pause := self._rng.expovariate(1 / 3))
            yield pause * self._lab.settings.slot
            self._spawn(self._rng.choice(self._kinds)())

    def mend(self):
        """Undo every fault, as an operator would."""
        lab, network = self._lab, self._lab.network
        self._over = lab.air.silent = True
        lab.write_seconds, lab.writes_fail, network.keeps_old_runs = 0.0, False, False
        network.delay_chance = network.repeat_chance = network.loss_chance = 0.0
        self._set_hold(False)
        for sensor in lab.sensors:
            sensor.mend()
        yield from self._until_ready()
        daemon = lab.daemon
        overrides = daemon.engine.overrides.snapshot()
        commands = [events.Command("unblock", name) for name in overrides["blocked"]]
        commands += [events.Command("unpin", link=name) for name in overrides["pins"]]
        for steps in *map(daemon.override, commands), daemon.recalibrate():
            daemon.obey(steps)
            yield from self._until_ready()
        lab.happened(events.FaultsOver())

    def _until_ready(self):
        while not self._is_ready():
            yield self._lab.settings.slot

    def _is_ready(self):
        return self._lab.daemon and not self._lab.daemon.is_obeying

    def _spawn(self, steps):
        if steps:
            Task(self._lab.scheduler.after, steps)

    def _note(self, kind, detail=""):
        self._lab.counts[f"fault: {kind}"] += 1
        self._lab.remark(f"FAULT: {kind} {detail}")

    def _slots(self, *choices):
        return self._lab.settings.slot * self._rng.choice(choices) * self._rng.uniform(0.5, 1.5)

    def _for_a_while(self, target, name, value, usual):
        if not self._over:
            setattr(target, name, value)
            yield self._slots(2, 6, 25)
            setattr(target, name, usual)

    # The daemon and its host

    def _start(self):
        lab, self._runs = self._lab, self._runs + 1
        lab.happened(events.Started(run := f"run{self._runs}", lab.settings))
        lab.daemon = Daemon(lab, run)

    def _crash(self, reboot_chance=0.2):
        if self._lab.daemon:
            self._note("crash")
            self._lab.daemon.kill()
            return self._restart(reboot_chance)
        return None

    def _stop(self):
        if daemon := self._is_ready() and self._lab.daemon:
            self._note("stop")
            daemon.is_obeying = True
            daemon.stop()
            while daemon.alive and not daemon.has_stopped:
                yield self._slots(0.05)
            if daemon.has_stopped:
                yield from self._restart()

    def _restart(self, reboot_chance=0.2):
        lab, rng = self._lab, self._rng
        if rng.random() < reboot_chance:
            self._note("reboot")
            yield self._slots(0.05, 0.5)
            lab.boots, lab.booted_at = lab.boots + 1, lab.time
            lab.happened(events.Rebooted())
            if rng.random() < 0.6:  # a host without a battery for its clock
                self._step_clock()
        yield self._slots(0.02, 0.1, 0.1, 1, 5)
        if "checkpoint" not in lab.files or rng.random() < 0.2:
            self._note("restart without a checkpoint")
            lab.files.pop("checkpoint", None)
        if rng.random() < 0.25:
            kind, lab.settings = lab.editor.edit(lab.settings)
            self._note("restart with other settings", kind)
        self._start()

    def _stall(self):
        if daemon := self._lab.daemon:
            self._note("late slot", f"{(seconds := self._slots(0.3, 0.8, 3)):.4f} s")
            daemon.stalled_until = max(daemon.stalled_until, self._lab.time + seconds)

    def _step_clock(self, sign=None):
        seconds = (sign or self._rng.choice((-1, 1))) * self._slots(0.3, 3, 30, 3000)
        self._note(f"clock stepped {'back' if seconds < 0 else 'ahead'}")
        self._lab.step_clock(seconds)

    def _disk(self):
        if self._rng.random() < 0.5:
            self._note("failing disk")
            return self._for_a_while(self._lab, "writes_fail", True, False)
        self._note("slow disk")
        return self._for_a_while(self._lab, "write_seconds", self._slots(0.5, 3, 8), 0.0)

    def _hold(self):
        self._set_hold(not self._over)
        yield self._slots(1, 3)
        self._set_hold(False)

    def _set_hold(self, holds):
        self._lab.sink_holds = holds
        self._lab.happened(events.SinkHolds(holds))

    # The operator

    def _reload(self):
        if self._is_ready():
            kind, settings = self._lab.editor.edit(self._lab.settings)
            self._note(f"reload of {kind}")
            self._lab.daemon.obey(self._lab.daemon.reload(settings))

    def _block(self):
        if self._is_ready():
            channel = self._rng.choice(self._lab.settings.channels).name
            kind = self._rng.choice(("block", "timed block", "unblock"))
            seconds = self._slots(3, 20) if kind == "timed block" else None
            self._note(kind)
            self._command(events.Command(kind.split()[-1], channel, None, seconds))

    def _pin(self):
        if self._is_ready():
            settings = self._lab.settings
            channel, link = self._rng.choice(settings.channels), self._rng.choice(settings.links)
            self._note(verb := "unpin" if self._rng.random() < 0.4 else "pin")
            self._command(events.Command(verb, channel.name if verb == "pin" else None, link.name))

    def _command(self, command):
        self._lab.daemon.obey(self._lab.daemon.override(command))

    # The network and the sensors

    def _network(self):
        name = self._rng.choice(("delay_chance", "delay_chance", "repeat_chance", "loss_chance"))
        self._lab.remark(f"FAULT: the network's {name} rises")
        return self._for_a_while(self._lab.network, name, self._rng.choice((0.2, 0.6, 1.0)), 0.0)

    def _sensor(self):
        lab, rng = self._lab, self._rng
        sensor = lab.sensors[index := rng.randrange(len(lab.sensors))]
        lasting = {
            "dead sensor": ("dead", True),
            "hung sensor": ("hung", True),
            "frozen sensor": ("frozen", True),
            "mistuned sensor": ("mistuned", True),
            "lagging sensor": ("lag", self._slots(0.2, 0.7, 3)),
            "disagreeing sensor": ("false_alarms", 0.3),
            "sensor without readings": ("placeholders", 0.5),
        }
        others = ["sensor's clock stepped", "sensor rebooted"] * (lab.settings.mode == "stream")
        self._note(kind := rng.choice([*lasting, *others]), str(index))
        if kind in lasting:
            return self._for_a_while(sensor, *lasting[kind], 0)
        if kind == "sensor rebooted":
            return sensor.reboot()
        return sensor.step_clock(rng.choice((-1, 1)) * self._slots(0.3, 3, 300))

    # Situations that would seldom arise by chance

    def _block_a_used_channel(self, seconds):
        grants = (each for _, each in reversed(self._lab.trace) if type(each) is events.Granted)
        name, channels = getattr(next(grants, None), "channel", None), self._lab.settings.channels
        channel = next((each for each in channels if each.name == name), channels[0])
        self._note("timed block" if seconds else "block")
        self._command(events.Command("block", channel.name, None, seconds))
        return channel

    def _rename_while_blocked(self):
        if self._is_ready():
            lab, channel = self._lab, self._block_a_used_channel(None)
            yield from self._until_ready()
            if channel in lab.settings.channels and not self._over:
                self._note("reload of channels")
                lab.daemon.obey(lab.daemon.reload(lab.editor.rename_channel(lab.settings, channel)))

    def _step_clock_while_blocked(self):
        if self._is_ready():
            self._block_a_used_channel(self._slots(20))
            yield self._slots(2)
            if not self._over:
                self._step_clock(+1)

    def _reload_after_clock_step(self):
        self._step_clock(-1)
        self._reload()

    def _power_cut(self):
        return self._crash(reboot_chance=1.0)

    def _widen_channel(self):
        if self._is_ready():
            lab = self._lab
            self._note("reload of channels")
            lab.daemon.obey(lab.daemon.reload(lab.editor.widen_channel(lab.settings)))

    def _disagree(self):
        self._note("disagreeing sensor", index := self._rng.randrange(len(self._lab.sensors)))
        return self._for_a_while(self._lab.sensors[index], "false_alarms", 0.4, 0.0)

    def _delay(self):
        self._lab.remark("FAULT: the network's delay_chance rises")
        return self._for_a_while(self._lab.network, "delay_chance", 0.5, 0.0)
