"""The world around the daemon: its host, the air, the network, the sensors and the transmitters."""

import math
import random
from collections import Counter, defaultdict

from tests.faults import events
from tests.faults.checker import Checker
from tests.faults.scheduler import Scheduler, Task
from tests.faults.settings import EPOCH, Editor

THRESHOLD_DB = -80.0
_PLACEHOLDERS = -128.0, -999.0


class Lab:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.scheduler, self.checker = Scheduler(), Checker()
        self.trace = []
        """Pairs of a true time and an event, or a remark that the checker does not see."""
        self.counts = Counter()
        """How often each kind of fault, refusal and rejection has occurred."""
        self.editor = Editor(rng, lambda: self.time)
        self.settings = self.editor.draw()
        """Those of the latest start or reload."""
        self.daemon = None

        self.boots, self.booted_at, self.clock_error = 1, -rng.uniform(10, 1e4), 0.0
        self.files = {}
        self.write_seconds, self.writes_fail = 0.0, False
        self.sink_holds = False

        self.air = Air(rng, self.settings.slot)
        self.network = Network(self)
        self.sensors = [Sensor(self, index) for index in range(len(self.settings.sensors))]
        self._gives_airtime = rng.random() < 0.6

    @property
    def time(self):
        return self.scheduler.time

    def happened(self, event):
        time = self.scheduler.time
        self.trace.append((time, event))
        self.checker.see(time, event)

    def remark(self, text):
        self.trace.append((self.time, text))

    def step_clock(self, seconds):
        self.clock_error += seconds
        self.happened(events.ClockSet(self.clock_error))

    def transmit(self, run, grant):
        """A transmitter uses all or part of a grant, or overruns it, and acknowledges it."""
        rng, airtime = self.rng, None
        if rng.random() < 0.2:
            return
        if self._gives_airtime and rng.random() < 0.8:
            granted = grant.seconds if grant.start is None else grant.until - grant.start
            airtime = granted * rng.choice((0.0, 0.1, 0.1, 0.5, 1.0, 1.3))
        self.network.send(events.Acknowledged(run, grant, airtime), grant.seconds)

    def unix(self):
        return EPOCH + self.scheduler.time + self.clock_error


class Air:
    """Each frequency has a neighbour that is on for part of a period of its own."""

    def __init__(self, rng, slot):
        self.silent = False
        shares = rng.choice(((0.0, 0.0, 0.1), (0.0, 0.1, 0.3), (0.1, 0.3, 0.6)))
        self._neighbours = defaultdict(
            lambda: (slot * rng.uniform(1.5, 25), rng.random(), rng.choice(shares))
        )

    def is_busy(self, center_hz, time):
        period, phase, share = self._neighbours[center_hz]
        return not self.silent and (time / period + phase) % 1 < share


class Network:
    """Carries messages to the daemon. Each chance below is 0 unless a fault has raised it."""

    def __init__(self, lab):
        self._lab = lab
        self.delay_chance = self.repeat_chance = self.loss_chance = 0.0
        self.keeps_old_runs = False
        self._kept = {}  # by slot: the answers and acknowledgements of the latest run to have any
        self._last_sent = {}
        self._slot = 0

    def latency(self):
        lab = self._lab
        seconds = lab.settings.slot * (0.01 + 0.04 * lab.rng.random())
        if self.delay_chance and lab.rng.random() < self.delay_chance:
            lab.counts["fault: delayed message"] += 1
            seconds += lab.settings.slot * lab.rng.choice((0.4, 1.0, 4.0)) * lab.rng.random()
        return seconds

    def send(self, message, after=0.0):
        lab = self._lab
        if self.loss_chance and lab.rng.random() < self.loss_chance:
            lab.counts["fault: lost message"] += 1
            return
        lab.scheduler.after(after + self.latency(), self._deliver, message)
        if self.repeat_chance and lab.rng.random() < self.repeat_chance:
            lab.counts["fault: repeated message"] += 1
            later = after + lab.settings.slot * lab.rng.uniform(0.05, 3)
            lab.scheduler.after(later, self._deliver, message)
        if self.keeps_old_runs and message.run:
            slot = message.slot if type(message) is events.Sensed else message.grant.slot
            self._kept.setdefault(slot, []).append(message)

    def slot_began(self, run, slot):
        """An earlier run's messages come at the worst time: in or near the slot of their number."""
        self._slot = slot
        for message in self._kept.pop(slot + self._lab.rng.choice((0, 0, 0, 1)), ()):
            if message.run != run:
                soon = 0.005 if type(message) is events.Sensed else 0.9
                self._lab.scheduler.after(soon * self._lab.settings.slot, self._deliver, message)

    def may_arrive(self, message):
        """Limit: an answer without a run counts as this run's if it has the open slot's number."""
        lab = self._lab
        if type(message) is not events.Sensed or message.run in (None, lab.daemon.run):
            return True
        return bool(lab.settings.sensors[message.sensor].name) or message.slot != self._slot

    def _deliver(self, message):
        lab, daemon = self._lab, self._lab.daemon
        if daemon is None:
            return
        if type(message) is events.Sensed:
            if message.sensed_at < self._last_sent.get(message.sensor, -math.inf):
                lab.counts["fault: reordered message"] += 1
            self._last_sent[message.sensor] = message.sensed_at
        if message.run not in (None, daemon.run):
            lab.counts["fault: message of an old run"] += 1
        daemon.receive(message)


class Sensor:
    def __init__(self, lab, index):
        self._lab, self._index, self._spec = lab, index, lab.settings.sensors[index]
        self._sends_levels = lab.rng.random() < 0.4
        self._senses_anew = lab.rng.random() < 0.3  # for each decision, not once in a slot
        self._seq = self._count = 0
        self._clock = 0, lab.rng.choice((0.0, -3600.0, 7.25))
        self._latest = None
        self.mend()
        if lab.settings.mode == "stream":
            Task(lab.scheduler.after, self._stream())

    def mend(self):
        self.dead = self.hung = self.frozen = self.mistuned = False
        self.lag = self.false_alarms = self.placeholders = 0.0

    def step_clock(self, seconds):
        steps, error = self._clock
        self._clock = steps + 1, error + seconds

    def reboot(self):
        self._seq = 0

    def _look(self, channel, time):
        rng = self._lab.rng
        # Limit: only a sensor that says where it listens can be found to be mistuned.
        center_hz = channel.center_hz + (1e6 if self.mistuned and self._spec.name else 0)
        busy = self._lab.air.is_busy(center_hz, time)
        busy = busy or (self.false_alarms and rng.random() < self.false_alarms)
        found, level_db = "busy" if busy else "idle", None
        if self.frozen:
            found, level_db = "idle", THRESHOLD_DB - 15
        elif self.placeholders and rng.random() < self.placeholders:
            found, level_db = "nothing", rng.choice(_PLACEHOLDERS)
        elif self._sends_levels:
            level_db = THRESHOLD_DB + (15 if busy else -15) + rng.uniform(-5, 5)
        return events.Look(channel.name, center_hz if self._spec.name else None, found, level_db)

    def ask(self, run, slot, channels, wants_all):
        """The decisions of one slot have been published."""
        if self.dead or self.hung:
            return
        lab = self._lab
        delay = lab.network.latency()
        time, covered = lab.time + delay, list(filter(self._spec.covers, lab.settings.channels))
        looks = {}
        for channel in filter(self._spec.covers, channels):
            if not looks or self._senses_anew:
                heard = covered if wants_all else channels
                looks = {each.id: self._look(each, time) for each in heard}
            others = [look for key, look in looks.items() if wants_all and key != channel.id]
            answer = events.Sensed(self._index, time, (looks[channel.id], *others), run, slot)
            lab.network.send(answer, delay + self.lag)

    def _stream(self):
        lab = self._lab
        pace = lab.rng.choice(
            (0.45, 0.6, 0.7) if self._index == 0 or self._spec.listed else (0.6, 1.7)
        )
        while True:
            yield lab.settings.slot * pace * lab.rng.uniform(0.9, 1.1)
            if not self.dead and lab.daemon and (report := self._report()):
                lab.network.send(report, self.lag)

    def _report(self):
        lab, time = self._lab, self._lab.time
        if self.hung and self._latest:
            return self._latest._replace(stamped_at=time, clock=self._clock)
        looks = tuple(self._look(c, time) for c in lab.settings.channels if self._spec.covers(c))
        if not looks:
            return None
        self._latest = events.Sensed(
            self._index, time, looks, None, None, self._seq, self._count, time, self._clock
        )
        self._seq, self._count = self._seq + 1, self._count + 1
        return self._latest
