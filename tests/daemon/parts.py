"""A scripted source and a recording sink, written against the public protocols."""

import asyncio

from cradio import policies
from cradio.daemon import config
from cradio.daemon.assembly import make_controller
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


def assemble(policy, source, opened, sinks=(), *, period=None, quiet=0, **slot):
    """A controller for a policy and a source of the test's own. Its links are the source's."""
    links = [
        {"name": link.name} | ({"channels": link.channels} if link.channels else {})
        for link in source.context.links
    ]
    slot = {"duration": period, "quiet": quiet, **slot}
    settings = config.build({"slot": slot, "links": links})
    return make_controller(settings, source, opened, sinks, policy)


def controller(script=idle, *, policy="asr", timed=True, sinks=(), **options):
    made = policies.create(policy, channels=2)
    return assemble(made, Scripted(script, timed), spectrum(), [Recorder(), *sinks], **options)


def write_settings(folder, text="", *, source='kind = "simulated"', duration=0, listen="off"):
    path = folder / "cradio.toml"
    path.write_text(
        f'{text}\n[slot]\nduration = "{duration}"\n[metrics]\nlisten = "{listen}"\n'
        f"[source]\n{source}\n"
    )
    return path


def simulation(shares, **tables):
    """Settings for channels that are idle for these shares of their slots, by name."""
    chains = {"p01": [*shares.values()], "p10": [1 - share for share in shares.values()]}
    return {
        "seed": 1,
        "slot": {"duration": 0},
        "metrics": {"listen": "off"},
        "channels": [{"name": name, "center": 1e8 + 1e6 * ord(name[0])} for name in shares],
        "source": {"kind": "simulated", **chains},
        **tables,
    }


class Witness(Sink):
    """Keeps each slot's decisions, with links or without, and the grants."""

    def __init__(self):
        super().__init__(None, Context())
        self.names, self.slots, self.grants, self.used = [], [], [], []

    def clear(self):
        self.slots, self.grants, self.used = [], [], []

    async def open(self, spectrum):
        self.names = [channel.name for channel in spectrum.channels]

    def sensed(self, decision, outcome):
        self.links_sensed([decision], [outcome])

    def links_sensed(self, decisions, outcomes):
        self.slots.append(decisions)
        self.used += [
            self.names[each.channel] for each in decisions if self.names and each.channel >= 0
        ]

    def granted(self, grant):
        self.grants.append(grant)
