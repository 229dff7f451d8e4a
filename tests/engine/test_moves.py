import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cradio
from cradio.engine.setup import Rule
from cradio.plugin import Ack, Channel, InputError, Link, Observation
from tests.engine.parts import EPOCH, Bench

MOVER = Link("x", retune_seconds=0.001)


def test_a_link_on_a_busy_channel_moves_and_waits_for_its_retune():
    bench = Bench(3, [MOVER], "fixed", quiet=0.002)
    (grant,) = bench.slot(0, -1, 1)
    assert grant[:4] == (1, 0, 2, True)
    assert (grant.seconds, grant.start - EPOCH) == pytest.approx((0.008, 0.001), abs=1e-6)
    assert bench.engine.decisions[0][1::2] == (2, "moved")
    board = bench.engine.scoreboard
    assert (board.links[0].moves, board.links[0].granted, board.bits) == (1, 1, pytest.approx(7e3))
    bench.engine.acknowledge(0, Ack(1, 4, 3))
    assert bench.engine.chooser.planner.delivery.measured()[0, 2] == 0.75


@given(st.integers(0, 2**32), st.integers(1, 4), st.sampled_from(["asr", "thompson", "reactive"]))
def test_moving_links_are_granted_every_idle_channel_that_they_can_use(seed, links, policy):
    bench = Bench(6, [Link(str(n), retune_seconds=0.001) for n in range(links)], policy)
    for states in np.random.default_rng(seed).integers(0, 2, (30, 6)).tolist():
        used = [each.channel for each in bench.slot(*states) if each.send]
        assert len(set(used)) == len(used) == min(links, sum(states))
        assert all(states[each] for each in used)


@pytest.mark.parametrize(
    "obstacle", ["no retune", "dwell", "pin", "block", "own channels", "hold-off", "overlap"]
)
def test_what_stops_a_move(obstacle):
    link = {
        "no retune": Link("x"),
        "dwell": Link("x", dwell_seconds=1, retune_seconds=0.001),
        "own channels": Link("x", ("a",), retune_seconds=0.001),
    }.get(obstacle, MOVER)
    width = 15e4 if obstacle == "overlap" else 1e5
    channels = [Channel(name, 1e8 + n * 1e5, width) for n, name in enumerate("abc")]
    rules = (Rule(("b",), hold_off=1),) * (obstacle == "hold-off")
    bench = Bench(channels, [link, Link("y", ("c",))], "fixed", rules=rules)
    assert bench.slot(1, 0, 1)[0][2:4] == (0, True)
    if obstacle == "pin":
        bench.engine.overrides.pin(0, 0)
    if obstacle == "block":
        bench.engine.overrides.block(1, None, bench.now)
    grant = bench.slot(0, 1, 1)[0]
    assert (grant.channel, grant.send, grant.why) == (0, False, "busy")


def test_a_link_moves_to_where_it_has_delivered():
    bench = Bench(3, [MOVER], "fixed")
    for lossy in range(40):
        (grant,) = bench.slot(0, lossy % 2, 1 - lossy % 2)
        bench.engine.acknowledge(0, Ack(grant.slot, 10, 2 if grant.channel == 1 else 10))
    bench.slots(3, 1, 0, 0)
    assert bench.slot(0, 1, 1)[0].channel == 2


def test_a_retune_that_fills_the_slot_is_refused():
    with pytest.raises(InputError, match="'x' takes 9 ms to retune"):
        Bench(2, [Link("x", retune_seconds=0.009)], quiet=0.002)


def test_a_busy_after_the_grant_withdraws_it_once_and_only_for_its_links():
    bench = Bench(1)
    bench.slot(1)
    bench.steady -= 0.005
    assert bench.engine.found_busy(0, [1], bench.now) == []
    (withdrawal,) = bench.engine.found_busy(0, None, bench.now)
    assert (*withdrawal[:4], withdrawal.why) == (1, 0, 0, False, "busy")
    assert bench.engine.found_busy(0, None, bench.now) == []


def test_harm_is_the_share_of_grants_whose_channel_was_next_sensed_busy():
    bench = Bench(2, [MOVER])
    for states in [(1, 0), (1, 0), (0, 1), (1, 1), (0, 0), (0, 0), (1, 1)]:
        bench.slot(*states)
    (link,) = bench.engine.scoreboard.links
    assert (link.granted, link.rechecked, link.busy_after) == (5, 4, 2)


def test_regret_is_against_the_channels_that_a_link_may_use():
    bench = Bench(3, [Link("x", ("b", "c"))], "fixed")
    bench.engine.overrides.pin(0, 2)
    for slot in range(100):
        bench.slot(1, slot % 2, 0)
    assert bench.engine.scoreboard.regret() == 50


def test_a_link_may_move_beside_one_that_cannot_send_and_that_one_then_gets_no_grant():
    channels = [Channel(name, 1e8 + n * 1e5, 15e4) for n, name in enumerate("abc")]
    bench = Bench(channels, [MOVER, Link("y", ("c",))], "fixed")
    engine, now = bench.engine, bench.now
    assert [each.channel for each in engine.begin(now, now.steady + 0.01)] == [0, 2]
    assert engine.answer(1, 0, Observation(0, np.int8([0, 1, 0])), now)[2:4] == (1, True)
    assert engine.answer(1, 1, Observation(1), now)[2:4] == (2, False)


def test_a_channels_idle_share_is_not_raised_by_the_moves_to_it():
    bench = Bench(2, [MOVER], "random")
    for states in np.random.default_rng(0).integers(0, 2, (2000, 2)).tolist():
        bench.slot(*states)
    scores = bench.engine.scoreboard.channel_scores()
    assert [each.idle / each.selected for each in scores] == pytest.approx([0.75] * 2, abs=0.04)
    assert [each.p01 for each in scores] == pytest.approx([0.5] * 2, abs=0.08)
    assert [each.idle_share for each in scores] == pytest.approx([0.5] * 2, abs=0.04)


def test_a_busy_at_one_links_receiver_moves_that_link_alone():
    bench = Bench(3, [Link("x"), Link("y")], "forecast", live=True)
    engine, shared, views = bench.engine, np.int8([1, 1, 0]), np.int8([[0, 1, 0], [1, 1, 0]])
    for _ in range(200):
        for link, (slot, channel, _, _) in enumerate(engine.begin(bench.now, bench.steady + 0.01)):
            engine.answer(
                slot, link, Observation(int(views[link, channel]), views[link]), bench.now
            )
        engine.end(0.01, bench.now, shared)
        bench.steady += 0.01
    assert min(link.granted for link in engine.scoreboard.links) > 180


@pytest.mark.parametrize("links", [1, 3])
def test_links_also_move_away_from_a_recordings_empty_cells(links):
    states = np.random.default_rng(0).integers(-1, 2, (200, 4))
    played = cradio.replay(states, "reactive", retune=True, links=links)
    assert (
        sum(each["granted"] for each in played["links"])
        == np.minimum((states == 1).sum(axis=1), links).sum()
    )


def test_under_sensing_errors_a_move_is_scored_by_the_truth():
    options = {"retune": True, "slots": 3000, "seed": 1}
    (compared,) = cradio.compare("five-noisy", ["reactive"], runs=1, **options)["results"]
    played = cradio.replay("five-noisy", "reactive", **options)
    assert played["idle_share"] == pytest.approx(compared["idle_share"])
