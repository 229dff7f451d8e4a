"""Blocks and pins in the slot loops, at full speed."""

import asyncio
import contextlib
import random
import time

import pytest

from cradio import policies
from cradio.daemon import config
from cradio.daemon.assembly import make_controller, open_source
from cradio.plugin import NO_CHANNEL, RETUNING, UNKNOWN, InputError, Link, Observation
from cradio.slot.messages import TIMEOUT
from tests.daemon.parts import Scripted, Witness, assemble, controller, idle, simulation, spectrum
from tests.policies.plugins import EVERY_POLICY, greedy_installed  # noqa: F401

SHARES = {"a": 0.9, "b": 0.6, "c": 0.3, "d": 0.2}
LINKS = {"none": [], "two": [{"name": "x", "dwell": "70ms"}, {"name": "y"}]}
with_and_without_links = pytest.mark.parametrize("links", LINKS.values(), ids=LINKS)


@contextlib.asynccontextmanager
async def node(policy="asr", **tables):
    settings = config.build(simulation(SHARES, **tables), policy=policy)
    async with open_source(settings) as (source, opened):
        witness = Witness()
        await witness.open(opened)
        yield make_controller(settings, source, opened, [witness]), witness


@with_and_without_links
@pytest.mark.parametrize("cost", [0, 2])
@pytest.mark.parametrize("policy", EVERY_POLICY)
async def test_any_overrides_are_obeyed_from_the_next_slot(policy, links, cost):
    draws = random.Random(f"{policy} {cost}")
    async with node(policy, links=links, slot={"duration": 0, "switch_cost": cost}) as (made, seen):
        overrides = made.engine.overrides
        for _ in range(25):
            overrides.blocked = dict.fromkeys(
                draws.sample(range(4), draws.choice([0, 1, 1, 2, 3, 4]))
            )
            overrides.pins = {0: draws.randrange(4)} if draws.random() < 0.3 else {}
            seen.clear()
            await made.run(slots := draws.choice([1, 2, 5, 20]))
            assert len(seen.slots) == slots
            for decisions in seen.slots:
                used = [each.channel for each in decisions if each.channel != NO_CHANNEL]
                assert not overrides.blocked.keys() & used
                assert len(set(used)) == len(used)
                muted = overrides.pins.get(0) in overrides.blocked
                assert len(used) == min(len(decisions) - muted, 4 - len(overrides.blocked))
                if overrides.pins:
                    assert decisions[0].channel == (NO_CHANNEL if muted else overrides.pins[0])
            assert not [each for each in seen.grants if each.send and overrides.forbid(*each[1:3])]
            assert made.engine.overridden_links() == []
        assert made.sink_errors == made.scoreboard.missed["error"] == 0


@with_and_without_links
@pytest.mark.parametrize("policy", sorted(set(EVERY_POLICY) - {"random"}))
async def test_a_blocked_channel_is_not_learned_as_busy_and_is_used_again(policy, links):
    async with node(policy, links=links) as (made, seen):
        await made.run(600)
        before = made.scoreboard.channel_scores()[0]
        made.engine.overrides.blocked[0] = None
        await made.run(600)
        assert made.scoreboard.channel_scores()[0] == before
        made.engine.overrides.blocked[0] = time.time()
        await made.run(600)
        assert made.engine.overrides.blocked == {}
        assert made.scoreboard.channel_scores()[0].selected - before.selected > 300
        assert seen.slots[-1][0].phase != "blocked"


@with_and_without_links
async def test_a_policy_that_hears_is_told_nothing_of_a_blocked_channel(links, monkeypatch):
    async with node("forecast", links=links) as (made, _):
        heard = []
        monkeypatch.setattr(
            made.engine.policy, "hear", lambda _, states: heard.append(states.tolist())
        )
        made.engine.overrides.blocked[1] = None
        await made.run(50)
        made.engine.overrides.blocked = dict.fromkeys(range(4))
        await made.run(5)
    assert [[state == UNKNOWN for state in each] for each in heard[:50]] == [[0, 1, 0, 0]] * 50
    assert {state for each in heard[50:] for state in each} <= {UNKNOWN}


async def test_a_pinned_link_sends_only_in_idle_slots():
    async with node(links=LINKS["two"]) as (made, seen):
        made.engine.overrides.pin(0, 3)
        await made.run(300)
    own = [each for each in seen.grants if each.link == 0]
    assert {(each.channel, each.send, each.why) for each in own} == {(3, 1, ""), (3, 0, "busy")}
    assert sum(each.send for each in own) == made.scoreboard.channel_scores()[3].idle


async def test_with_all_blocked_each_grant_says_why():
    async with node(links=LINKS["two"]) as (made, seen):
        made.engine.overrides.blocked = dict.fromkeys(range(4))
        await made.run(10)
    assert [(each.send, each.why) for each in seen.grants] == [(False, "blocked")] * 20
    assert made.scoreboard.missed["blocked"] == 10
    assert "every channel is blocked" in made.engine.overrides.why_silent()


@pytest.mark.parametrize("miss", [RETUNING, TIMEOUT])
async def test_a_block_drops_a_choice_that_is_held(miss):
    made = controller(
        lambda d: miss if d.channel == 0 else Observation(1), policy="fixed", period=0
    )
    await made.run(3)
    made.engine.overrides.blocked[0] = None
    assert made.engine.overridden_links() == [0]
    await made.run(1)
    assert [each.channel for each, _ in made.sinks[0].played] == [0, 0, 0, 1]


def linked(script, **pace):
    source = Scripted(script)
    source.context = type(source.context)(links=(Link("x"),))
    policy = policies.create("fixed", channels=2)
    return assemble(policy, source, spectrum(), [Witness()], **pace)


async def test_a_block_that_comes_while_the_channel_is_sensed_stops_its_grant():
    def script(decision):
        made.engine.overrides.blocked[decision.channel] = None
        return Observation(1)

    made = linked(script, period=0)
    await made.run(1)
    assert [(each.send, each.why) for each in made.sinks[0].grants] == [(False, "blocked")]


@pytest.mark.parametrize("make", [controller, linked])
async def test_a_node_that_went_deaf_under_blocks_hears_once_one_is_lifted(make):
    asked = []
    made = make(
        lambda each: asked.append(each.channel) or idle(each), period=0.002, deaf_after=0.02
    )
    made.engine.overrides.blocked = {0: None, 1: None}
    running = asyncio.create_task(made.run())
    while not made.engine.health.deaf:
        await asyncio.sleep(0.005)
    del made.engine.overrides.blocked[1]
    while made.engine.health.deaf:
        await asyncio.sleep(0.005)
    running.cancel()
    assert set(asked) == {1}
    assert made.engine.health.unresponsive == {}


async def test_a_pin_that_cannot_hold_is_refused():
    channels = [{"name": n, "center": 1e8 + i * 1e5, "width": 15e4} for i, n in enumerate(SHARES)]
    links = [{"name": "x"}, {"name": "y", "channels": ["a", "b", "c"]}]
    async with node(channels=channels, links=links) as (made, _):
        made.engine.overrides.pin(0, 0)
        for channel, why in [(0, "'x' is pinned to 'a';"), (1, "overlaps 'b'"), (3, "not among")]:
            with pytest.raises(InputError, match=why):
                made.engine.overrides.pin(1, channel)
        made.engine.overrides.pin(1, 2)
        assert made.engine.overrides.pins == {0: 0, 1: 2}
