import asyncio
import time

import pytest

from cradio.plugin import NO_DATA, SOURCE_DOWN, Observation
from cradio.policies import Problem
from cradio.slot.messages import PROBE, TIMEOUT
from tests.control import test_links as linked
from tests.daemon.parts import Recorder, Scripted, assemble, spectrum
from tests.links.parts import LEARNERS, Restless, policy

EVERY = [*LEARNERS, "asr:guard=false", "fixed", "random", "plug-in"]


class Sensors(Scripted):
    """Channel 0 is always idle, and the others half of the time."""

    def __init__(self, dead, silence=TIMEOUT):
        super().__init__(self.answer)
        self.dead, self.silence, self.asked = set(dead), silence, []

    def answer(self, decision):
        self.asked.append(decision)
        if decision.channel in self.dead:
            return self.silence
        return Observation(int(decision.channel == 0 or hash((decision.slot, 7)) % 101 < 50))

    async def sense_links(self, decisions, answer):
        for place, decision in enumerate(decisions):
            answer(place, self.answer(decision))


def node(name, source, links=0, deaf_after=1000):
    """At full speed, with the patience of 10 ms slots."""
    pace = {"period": 0, "timeout": deaf_after / 200, "deaf_after": deaf_after}
    if links:
        return linked.controller(source, name, 4, links, **pace)
    return assemble(policy(name, 4), source, spectrum(4), [Recorder()], **pace)


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize(("links", "silence"), [(0, TIMEOUT), (0, NO_DATA), (2, TIMEOUT)])
async def test_a_node_goes_on_past_a_dead_sensor_and_finds_it_again(name, links, silence):
    made = node(name, source := Sensors([], silence), links)
    await made.run(300)
    source.dead, source.asked = {0}, []
    await made.run(1200)
    tries = [each.slot for each in source.asked if each.channel == 0]
    assert len(tries) < 80
    assert tries[-1] > 800
    assert list(made.engine.health.unresponsive) == [0]
    source.dead = set()
    await made.run(700)
    assert not made.engine.health.unresponsive


async def test_a_source_that_hangs_before_its_first_slot_costs_no_channel():
    class Slow(Sensors):
        async def sense(self, decision):
            while decision.slot == 1 and not made.engine.health.deaf:
                await asyncio.sleep(0.005)
            return self.answer(decision)

    made = node("asr", Slow([]), deaf_after=0.01)
    made.source.timed = False
    await made.run(2)
    assert (made.engine.health.deaf_periods, made.engine.health.unresponsive) == (1, {})


@pytest.mark.parametrize("name", ["asr", "thompson", "markov", "fixed", "plug-in"])
async def test_a_channel_that_is_heard_again_is_used_again(name):
    made = node(name, source := Sensors([]))
    await made.run(1000)
    source.dead = {0}
    await made.run(3000)
    source.dead = set()
    await made.run(1000)
    assert sum(each.channel == 0 for each in source.asked[-300:]) > 250


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.005)


@pytest.mark.parametrize("name", ["thompson", "random", "asr", "plug-in"])
@pytest.mark.parametrize("links", [0, 2])
async def test_a_deaf_node_holds_its_channels_yet_finds_a_sensor_that_returns_elsewhere(
    name, links
):
    made = node(name, source := Sensors([]), links, deaf_after=0.1)
    board, task = made.scoreboard, asyncio.create_task(made.run())
    await until(lambda: board.slots > 50 and made.source_up)
    source.dead = {0, 1, 2, 3}
    await until(lambda: made.engine.health.deaf)
    slots, switches, held = board.slots, board.switches, board.in_use()
    await until(lambda: board.slots > slots + 500)
    assert (board.switches, made.source_up) == (switches, False)
    assert {each.channel for each in source.asked if each.phase == PROBE} == {0, 1, 2, 3}
    source.dead.remove(back := min({0, 1, 2, 3} - set(held)))
    await until(lambda: made.source_up and back in board.in_use())
    task.cancel()


@pytest.mark.parametrize("name", ["thompson", "random"])
async def test_a_radio_that_is_down_is_not_retuned(name):
    made = node(name, Sensors(range(4), SOURCE_DOWN), deaf_after=0.1)
    await made.run(300)
    assert made.engine.health.deaf
    assert made.scoreboard.switches <= 1


async def test_a_source_that_hangs_makes_the_node_deaf():
    made = node("asr", Scripted(lambda _: asyncio.sleep(100), timed=False), deaf_after=0.05)
    task = asyncio.create_task(made.run())
    await until(lambda: not made.source_up)
    task.cancel()
    assert made.engine.health.deaf_periods == 1


@pytest.mark.parametrize(("period", "seconds"), [(0.01, 2), (1, 20), (0, 2)])
def test_the_default_is_two_seconds_or_twenty_slots(period, seconds):
    made = assemble(policy("asr", 4), Sensors([]), spectrum(4), period=period)
    assert made.engine.health.deaf_after == seconds


async def test_a_node_at_full_speed_is_not_deaf_for_being_slow_to_choose():
    class Slow(Restless):
        def select(self, slot):
            time.sleep(0.4)
            return super().select(slot)

    source = Scripted(lambda _: asyncio.sleep(0, Observation(1)), timed=False)
    made = assemble(Slow(Problem(2), None), source, spectrum(), period=0, deaf_after=0.3)
    await made.run(2)
    assert made.engine.health.deaf_periods == 0
