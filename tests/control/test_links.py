import asyncio
import random
import time

import numpy as np
import pytest

from cradio.plugin import (
    NO_DATA,
    RETUNING,
    SOURCE_DOWN,
    UNKNOWN,
    Context,
    InputError,
    Link,
    Observation,
    Sink,
)
from tests.daemon.parts import Recorder, Scripted, assemble, spectrum
from tests.links.parts import policy


class Grants(Sink):
    def __init__(self):
        super().__init__(None, Context())
        self.grants, self.decisions = [], {}

    def links_decided(self, decisions):
        self.decisions[decisions[0].slot] = decisions

    def granted(self, grant):
        self.grants.append(grant)


def controller(source, name="thompson", channels=4, links=2, quiet=0, **pace):
    named = tuple(Link(f"l{n}") for n in range(links))
    source.context = Context(links=named, quiet_seconds=quiet)
    sinks = [Grants(), Recorder()]
    return assemble(policy(name, channels), source, spectrum(channels), sinks, quiet=quiet, **pace)


class Faulty(Scripted):
    """Answers late, twice, never, wrongly and after a stall, and notes what it truly said."""

    def __init__(self, seed):
        super().__init__(None)
        self.luck, self.idle = random.Random(seed), set()

    async def sense_links(self, decisions, answer):
        loop, luck = asyncio.get_running_loop(), self.luck
        for place, decision in enumerate(decisions):
            fault = luck.choice(["dead", "late", "stall", "raise", "missed", "junk", *"......"])
            if fault == "late":
                loop.call_later(0.012, answer, place, Observation(1))
            elif fault == "raise" and luck.random() < 0.3:
                raise RuntimeError
            elif fault in ("missed", "junk"):
                answer(place, luck.choice([NO_DATA, RETUNING, SOURCE_DOWN, Observation(-1)]))
                answer(place, Observation(1))
            elif fault != "dead":
                time.sleep(luck.uniform(0, 0.008) if fault == "stall" else 0)
                if state := luck.getrandbits(1):
                    self.idle.add(decision[:2])
                answer(place, Observation(state))
        await asyncio.sleep(luck.choice([0, 0, 1]))


@pytest.mark.parametrize(("seed", "name"), list(enumerate(["asr", "markov", "plug-in"])))
async def test_a_grant_needs_an_idle_channel_in_its_own_slot_and_ends_within_it(seed, name):
    made = controller(Faulty(seed), name, channels=6, links=3, quiet=0.001, period=0.005)
    ends, decide = {}, made._begin

    def timed_decide():
        ends[made.scoreboard.slots + 1] = made.ends_at + time.time() - time.monotonic()
        return decide()

    made._begin = timed_decide
    while sum(link.granted for link in made.scoreboard.links) < 60:
        await made.run(100)
    sink = made.sinks[0]
    assert sorted(each[:2] for each in sink.grants) == [
        (slot, link) for slot in sink.decisions for link in range(3)
    ]
    sending = [each for each in sink.grants if each.send]
    assert len(sending) == sum(link.granted for link in made.scoreboard.links)
    for grant in sending:
        assert grant.channel == sink.decisions[grant.slot][grant.link].channel
        assert (grant.slot, grant.channel) in made.source.idle
        assert 0 < grant.seconds <= 0.004
    assert np.quantile([each.until - ends[each.slot] for each in sending], 0.95) < -0.0009
    refusals = {each.why for each in sink.grants if not each.send}
    assert refusals >= {"busy", "timeout", "error"}
    assert not any(each.seconds for each in sink.grants if not each.send)


async def test_an_answer_after_the_quiet_time_has_begun_is_no_grant():
    made = controller(
        Scripted(lambda _: time.sleep(0.012) or Observation(1)), links=1, quiet=0.09, period=0.1
    )
    await made.run(2)
    assert {(each.send, each.why) for each in made.sinks[0].grants} == {(False, "late")}


def test_a_quiet_time_that_fills_the_slot_is_refused():
    with pytest.raises(InputError, match=r"set slot\.duration to 50 ms"):
        controller(Scripted(None), quiet=0.01, period=0.01)


async def test_a_source_that_knows_nothing_of_links_is_asked_once_a_slot_and_they_take_turns():
    asked = []
    made = controller(Scripted(lambda d: asked.append(d) or Observation(1)), "asr", 3, 3, period=0)
    await made.run(90)
    assert [each.slot for each in asked] == list(range(1, 91))
    sending = [(each.slot, each.channel) for each in made.sinks[0].grants if each.send]
    assert sending == [each[:2] for each in asked]
    assert [link.granted for link in made.scoreboard.links] == [30, 30, 30]
    assert {each.why for each in made.sinks[0].grants} == {"", "unheard"}
    assert made.sinks[1].slots == list(range(1, 91))  # and such a sink follows the first link


async def test_a_hopping_radio_grants_what_it_hears_and_stays_long_enough_to_pay_its_retunes():
    tuned, arrives, heard = 0, 0, set()

    def script(decision):
        nonlocal tuned, arrives
        if decision.channel // 2 != tuned:
            tuned, arrives = decision.channel // 2, decision.slot + 3
        if decision.slot < arrives:
            return RETUNING
        heard.add((decision.slot, tuned))
        return Observation(1, np.where(np.arange(4) // 2 == tuned, 1, UNKNOWN))

    made = controller(Scripted(script), "fixed", 4, 4, period=0)
    await made.run(600)
    assert all((g.slot, g.channel // 2) in heard for g in made.sinks[0].grants if g.send)
    assert all(200 < link.granted < 260 for link in made.scoreboard.links)
