import asyncio
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio.control import clock
from cradio.control.clock import SlotClock
from cradio.plugin import (
    NO_DATA,
    RETUNING,
    SOURCE_DOWN,
    CradioError,
    Observation,
    Sink,
    SourceEnded,
)
from tests.daemon.parts import Scripted, controller


@pytest.mark.parametrize("timerfd", [True, False])
async def test_the_clock_is_never_early(timerfd, monkeypatch):
    if not timerfd:
        monkeypatch.setattr(clock, "_periodic_timer", lambda *_: None)
    with SlotClock(0.001) as ticks:
        for tick in range(100):
            await ticks.wait(tick)
            assert time.monotonic() >= ticks.time_of(tick)
        assert ticks.time_of(10**9) - ticks.time_of(0) == pytest.approx(1e6, abs=1e-6)


async def test_the_clock_starts_once_the_source_is_prepared():
    prepared = []

    class Slow(Scripted):
        async def prepare(self, first_slot):
            await asyncio.sleep(0.03)
            prepared.append((first_slot, time.monotonic()))

    made = controller(lambda _: Observation(1), period=0.01)
    made.source = Slow(lambda _: Observation(1))
    await made.run(1)
    assert prepared[0][0] == 1
    assert made.ends_at >= prepared[0][1] + 0.01


async def test_other_work_is_let_in_as_a_slot_ends():
    made = controller(lambda _: Observation(1), period=0.04)
    await made.between_slots()  # at once, while no slots are played
    playing = asyncio.create_task(made.run())
    await asyncio.sleep(0.01)
    before = made.scoreboard.slots
    await made.between_slots()
    playing.cancel()
    assert made.scoreboard.slots > before


async def test_a_blocked_loop_misses_slots_and_does_not_catch_up():
    asked_at = {}

    def script(decision):
        asked_at[decision.slot] = time.monotonic()
        if len(asked_at) == 2:
            time.sleep(0.105)
        return Observation(1)

    made = controller(script, period=0.01)
    before = time.monotonic()
    await made.run(60)
    assert made.sinks[0].slots == list(range(1, 61))
    assert made.scoreboard.missed["late"] >= 9
    assert made.scoreboard.missed["late"] + len(asked_at) == 60
    assert all(at >= before + (slot - 1) * 0.01 for slot, at in asked_at.items())
    _, blocked, after, *_ = asked_at
    assert after - blocked >= 10


@pytest.mark.parametrize("pace", [{"period": 0.02}, {"period": 0, "timeout": 0.02}])
async def test_a_silent_source_costs_timeouts_and_teaches_nothing(pace):
    made = controller(lambda _: asyncio.sleep(100), **pace)
    await made.run(8)
    missed = made.scoreboard.missed
    assert missed["timeout"] >= 1
    assert missed["timeout"] + missed["late"] == made.scoreboard.slots == 8
    assert made.scoreboard.reward() == made.scoreboard.regret() == 0
    assert {decision.channel for decision, _ in made.sinks[0].played} == {0}


@pytest.mark.parametrize("fault", [lambda: 1 / 0, lambda: Observation(7), lambda: None])
async def test_a_failing_source_costs_only_its_slots(fault):
    made = controller(lambda d: Observation(1) if d.slot % 2 else fault(), period=0, timed=False)
    await made.run(10)
    assert made.scoreboard.missed["error"] == made.scoreboard.reward() == 5


@pytest.mark.parametrize("ending", [SourceEnded, CradioError])
async def test_a_source_may_end_the_run(ending):
    def script(decision):
        if decision.slot == 4:
            raise ending
        return Observation(1)

    made = controller(script, period=0)
    (result,) = await asyncio.gather(made.run(), return_exceptions=True)
    assert isinstance(result, CradioError) == (ending is CradioError)
    assert made.scoreboard.slots == 3


async def test_a_failing_sink_is_counted_and_the_others_are_served():
    class Broken(Sink):
        def decided(self, decision):
            raise RuntimeError

    made = controller(period=0, sinks=[Broken(None, None)])
    made.sinks.reverse()
    await made.run(5)
    assert (made.sink_errors, made.sinks[1].slots) == (5, [1, 2, 3, 4, 5])


async def test_the_channel_is_held_through_a_retune():
    made = controller(
        lambda d: RETUNING if d.slot % 5 else Observation(1), policy="random", period=0
    )
    await made.run(100)
    channels = [decision.channel for decision, _ in made.sinks[0].played]
    assert all(len(set(channels[start : start + 5])) == 1 for start in range(0, 100, 5))
    assert set(channels) == {0, 1}


async def test_a_run_at_full_speed_lets_other_tasks_in():
    made = controller(period=0, timed=False)
    task = asyncio.create_task(made.run())
    await asyncio.sleep(0.01)
    task.cancel()
    assert made.scoreboard.slots > 0


async def test_a_cancelled_slot_is_played_again_without_a_new_choice():
    whole = controller(policy="random", period=0)
    await whole.run(40)
    cut = controller(
        lambda d: asyncio.sleep(100) if d.slot == 7 else Observation(1), policy="random", period=0
    )
    task = asyncio.create_task(cut.run())
    await asyncio.sleep(0)
    task.cancel()
    resumed = controller(policy="random", period=0)
    resumed.engine.restore(cut.engine.snapshot())
    await resumed.run(34)
    assert [d[:2] for d, _ in resumed.sinks[0].played] == [
        d[:2] for d, _ in whole.sinks[0].played[6:]
    ]


@given(st.lists(st.sampled_from([Observation(0), Observation(1), NO_DATA, RETUNING, SOURCE_DOWN])))
def test_every_slot_is_counted_once(outcomes):
    made = controller(lambda d: outcomes[d.slot - 1], period=0, timed=False)
    asyncio.run(made.run(len(outcomes)))
    board, scores = made.scoreboard, made.scoreboard.channel_scores()
    assert sum(each.selected + each.missed for each in scores) == board.slots == len(outcomes)
    assert board.reward() == sum(each.idle for each in scores) == outcomes.count(Observation(1))
    for missed in (NO_DATA, RETUNING, SOURCE_DOWN):
        assert board.missed[missed.reason] == outcomes.count(missed)
