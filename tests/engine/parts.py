"""Drives an engine by hand, on a clock of the test's own."""

import json
import random

import numpy as np

from cradio import policies
from cradio.engine import record
from cradio.engine.engine import Engine
from cradio.engine.migration import Migration, describe
from cradio.engine.setup import Now, Setup
from cradio.plugin import NO_CHANNEL, Channel, Link, Observation, Spectrum
from cradio.slot.messages import TIMEOUT

SLOT, EPOCH = 0.01, 1.8e9


class Bench:
    def __init__(self, channels=2, links=None, policy="reactive", slot=SLOT, **setup):
        if isinstance(channels, int):
            channels = [Channel(name) for name in "abcdefgh"[:channels]]
        links = (Link("x"),) if links is None else tuple(links)
        setup = Setup(links, "goodput", slot_seconds=slot, paced=True, **setup)
        made = policies.create(policy, channels=len(channels))
        spectrum = Spectrum(tuple(channels), "hindsight")
        self.engine = Engine(made, spectrum, setup, coin=random.Random(0))
        self.steady, self.offset = 100.0, EPOCH - 100.0

    @property
    def now(self):
        return Now(self.steady + self.offset, self.steady)

    def slot(self, *states):
        """Plays one slot, in which the sensing takes no time, and returns its grants."""
        engine, row, grants = self.engine, np.array(states, np.int8), []
        end = self.steady + engine.setup.slot_seconds
        for link, (slot, channel, _, _) in enumerate(engine.begin(self.now, end)):
            if channel != NO_CHANNEL:
                grants.append(
                    engine.answer(slot, link, Observation(states[channel], row), self.now)
                )
        grants += engine.close(TIMEOUT, self.now)
        engine.end(engine.setup.slot_seconds, self.now)
        self.steady = end
        return grants

    def slots(self, count, *states):
        return [grant for _ in range(count) for grant in self.slot(*states)]

    def stored(self, crash=False):
        taken = (
            record.opening(self.engine, self.now)[0]
            if crash
            else record.closing(self.engine, self.now)
        )
        return json.loads(json.dumps([describe(self.engine), taken])), self.steady

    def resume(self, stored, at):
        (earlier, taken), taken_at = stored
        self.steady = at
        record.resume(self.engine, Migration(earlier, self.engine), taken, self.now, at - taken_at)
        return self


def airtime(grants):
    return sum(each.seconds for each in grants)
