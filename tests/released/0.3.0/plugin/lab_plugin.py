"""Policies, a source and sinks, as somebody wrote them for cradio 0.2.0."""

import json
from collections import Counter

import numpy as np

from cradio import plugin
from cradio.policies import Event, Policy, Section, Stat


class Patient(Policy):
    """Moves on after some busy slots in a row."""

    class Options(Section):
        patience: int = 1

    def __init__(self, problem, options):
        super().__init__(problem, options)
        self.channel = self.busy = 0

    def select(self, slot):
        self.phase = "wait" if self.busy else "stay"
        return self.channel

    def update(self, slot, channel, state):
        self.busy = 0 if self.problem.rewards[state] == max(self.problem.rewards) else self.busy + 1
        if self.busy >= self.options.patience:
            self.channel, self.busy = (channel + 1) % self.problem.channels, 0
            if self.problem.explain:
                self.problem.explain(Event("moving on", slot, {"channel": self.channel}))

    def stats(self):
        return [Stat("patient_busy_slots", "Busy slots in a row.", self.busy)]

    def snapshot(self):
        return {"channel": self.channel, "busy": self.busy}

    def restore(self, snapshot):
        self.channel, self.busy = snapshot["channel"], snapshot["busy"]


class Pattern(plugin.Source):
    """Channel n is busy for three steps in every 5 + 2n, and every 13th step has no data."""

    class Settings(plugin.Section):
        step: plugin.Duration
        first: plugin.Frequency
        names: list[str]
        steps: int = 1000

    timed = False
    _step = 0

    async def open(self):
        channels = tuple(
            plugin.Channel(name, self.settings.first + n * 400e3, 200e3, None if n else 50e3)
            for n, name in enumerate(self.settings.names)
        )
        self.notices.append(f"a pattern on {self.context.node}")
        return plugin.Spectrum(channels, slot_seconds=self.settings.step)

    def _next(self):
        self._step += 1
        if self._step > self.settings.steps:
            raise plugin.SourceEnded
        channels = range(len(self.settings.names))
        if not self._step % 13:
            return [plugin.UNKNOWN for _ in channels]
        return [plugin.BUSY if self._step % (5 + 2 * n) < 3 else plugin.IDLE for n in channels]

    async def sense(self, decision):
        state = self._next()[decision.channel]
        if state == plugin.UNKNOWN:
            return plugin.NO_DATA
        return plugin.Observation(state, overhead_seconds=0.001)

    async def sweep(self):
        states = self._next()
        levels = {plugin.IDLE: -91.5, plugin.BUSY: -48.25, plugin.UNKNOWN: float("nan")}
        return plugin.Sweep(states, [levels[state] for state in states])

    def snapshot(self):
        return self._step

    def restore(self, snapshot):
        self._step = snapshot


class Tally(plugin.Sink):
    """Counts what it is told, and writes that down at the end."""

    class Settings(plugin.Section):
        path: plugin.FilePath

    async def open(self, spectrum):
        self._names = [channel.name for channel in spectrum.channels]
        self._counts = Counter()

    def decided(self, decision):
        self._counts[f"{decision.phase} on {self._names[decision.channel]}"] += 1

    def sensed(self, decision, outcome):
        missed = isinstance(outcome, plugin.Missed)
        self._counts[outcome.reason if missed else f"state {outcome.scored_state}"] += 1

    async def close(self):
        self.settings.path.write_text(json.dumps(self._counts))


class Listener(Policy):
    """Values each channel by its recent states, whether or not it was chosen."""

    hears = True

    def __init__(self, problem, options):
        super().__init__(problem, options)
        self.means = np.full(problem.channels, 0.5)

    def values(self, slot):
        return self.means.copy()

    def select(self, slot):
        return int(self.means.argmax())

    def update(self, slot, channel, state):
        pass

    def hear(self, slot, states):
        self.means += (states - self.means) * (states != plugin.UNKNOWN) / 4

    def snapshot(self):
        return {"means": self.means.tolist()}

    def restore(self, snapshot):
        self.means = np.array(snapshot["means"])


class Echo(plugin.Sink):
    """Acknowledges every grant to send in full."""

    def granted(self, grant):
        if grant.send:
            self.acknowledge(grant.link, plugin.Ack(grant.slot, 2, 2, 100))
