"""A scripted source and a recording sink, written against the public protocols."""

import asyncio

from cradio import policies
from cradio.control.controller import Controller
from cradio.control.loop import Pace
from cradio.plugin import Channel, Context, Observation, Sink, Source, Spectrum


def spectrum(channels=2, **fields):
    return Spectrum(tuple(Channel(f"c{n}") for n in range(channels)), **fields)


class Scripted(Source):
    """Answers with `script(decision)`, which may be a coroutine."""

    def __init__(self, script, timed=True):
        super().__init__(None, Context())
        self.script = script
        self.timed = timed

    async def open(self):
        return spectrum()

    async def sense(self, decision):
        answer = self.script(decision)
        return await answer if asyncio.iscoroutine(answer) else answer


class Recorder(Sink):
    def __init__(self):
        super().__init__(None, Context())
        self.slots = []
        self.played = []

    def sensed(self, decision, outcome):
        self.slots.append(decision.slot)
        self.played.append((decision, outcome))

    def skipped(self, first, count, seconds):
        self.slots += range(first.slot, first.slot + count)


def idle(_):
    return Observation(1)


def controller(script=idle, *, policy="asr", timed=True, sinks=(), **options):
    made = policies.create(policy, channels=2)
    return Controller(
        made, Scripted(script, timed), spectrum(), [Recorder(), *sinks], Pace(**options)
    )


def write_settings(folder, text="", *, source='kind = "simulated"', duration=0, listen="off"):
    path = folder / "cradio.toml"
    path.write_text(
        f'{text}\n[slot]\nduration = "{duration}"\n[metrics]\nlisten = "{listen}"\n'
        f"[source]\n{source}\n"
    )
    return path
