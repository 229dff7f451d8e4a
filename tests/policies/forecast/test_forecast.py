import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cradio.experiments.player import Player
from cradio.policies import Problem
from cradio.policies.forecast.full import history
from cradio.policies.spec import PolicySpec
from cradio.simulation import scenarios
from cradio.simulation.scenarios import Definition
from cradio.slot.blocks import Block

ALL, CHOSEN = "forecast", "forecast:sees=chosen"
both = pytest.mark.parametrize("spec", [ALL, CHOSEN])


def make(spec, channels, **more):
    return PolicySpec.parse(spec).build(Problem(channels, **more))


def path(scenario, slots, seed=11):
    blocks = scenario.blocks(seed, last_slot=slots)
    return np.ascontiguousarray(np.concatenate([block.states for block in blocks]))


def scheduled(count, slots, seed=11, **schedule):
    chains = {"p01": [0.95] * count, "p10": [0.05] * count}
    return path(scenarios.build(Definition(**chains, interferers=[schedule])), slots, seed)


def everything(states, channel):
    return states


def nothing(states, channel):
    return None


def its_pair(states, channel):
    return np.where(np.arange(len(states)) // 2 == channel // 2, states, -1).astype(np.int8)


def drive(policy, states, first=1, heard=everything, links=0):
    """The channels chosen in each slot. A row that is all unknown is a slot that was missed."""
    chosen = []
    for slot, row in enumerate(states, first):
        best = np.argsort(-policy.values(slot))[:links].tolist() if links else [policy.select(slot)]
        chosen.append(best)
        if row.max() < 0:
            continue
        for channel in best:
            if row[channel] < 0:
                policy.no_data(slot, channel)
            else:
                policy.update(slot, channel, int(row[channel]))
        if policy.hears and (more := heard(row, best[0])) is not None:
            policy.hear(slot, more)
    return np.array(chosen)


def share(policy, states, skip=0, **more):
    met = np.take_along_axis(states, drive(policy, states, **more), 1)[skip:]
    return met[met >= 0].mean()


def stats(policy):
    return {stat.name: stat.value for stat in policy.stats()}


@st.composite
def runs(draw):
    """States with a schedule, holes and missed slots, and a way to drive a policy over them."""
    random = np.random.default_rng(draw(st.integers(0, 999)))
    states = scheduled(4, 200, period=draw(st.integers(5, 9)), busy=3, step=2)
    states[random.random(states.shape) < draw(st.sampled_from([0, 0.02, 0.3]))] = -1
    states[random.random(len(states)) < draw(st.sampled_from([0, 0.1]))] = -1
    spec, heard = draw(
        st.sampled_from([(ALL, everything), (ALL, its_pair), (ALL, nothing), (CHOSEN, everything)])
    )
    cost, links = draw(st.sampled_from([(0, 0), (0.5, 0), (0, 2)]))
    return states, lambda: make(spec, 4, switch_cost=cost), {"heard": heard, "links": links}


@settings(max_examples=10)
@given(runs(), st.integers(1, 200), st.integers(0, 99))
def test_changing_a_slot_and_those_after_it_changes_no_choice_up_to_it(run, slot, seed):
    states, fresh, how = run
    other = states.copy()
    other[slot - 1 :] = np.random.default_rng(seed).integers(-1, 2, other[slot - 1 :].shape)
    assert (drive(fresh(), states, **how)[:slot] == drive(fresh(), other, **how)[:slot]).all()


@settings(max_examples=10)
@given(runs(), st.integers(1, 180))
def test_it_resumes_exactly_under_any_hearing(run, slot):
    states, fresh, how = run
    first, second = fresh(), fresh()
    drive(first, states[:slot], **how)
    first.stats()
    second.restore(json.loads(json.dumps(first.snapshot(), allow_nan=False)))
    one, other = (drive(each, states[slot:], slot + 1, **how) for each in (first, second))
    assert (one == other).all()
    assert first.snapshot() == second.snapshot()


@pytest.mark.parametrize(
    ("spec", "name", "slots", "least"),
    [
        (ALL, "sweeper", 1500, 0.92),
        (ALL, "frames", 1500, 0.92),
        (ALL, "handover", 1500, 0.87),
        (CHOSEN, "sweeper", 3000, 0.92),
        (CHOSEN, "frames", 3000, 0.92),
        (CHOSEN, "handover", 9000, 0.7),
    ],
)
def test_it_learns_the_built_in_schedules(spec, name, slots, least):
    states = path(scenarios.load(name), slots)
    assert share(make(spec, states.shape[1]), states, slots // 2) > least


def test_it_steps_around_a_rare_beacon_and_says_so():
    states, events = scheduled(2, 6000, period=331, busy=6, channels=["ch0"]), []
    states[:, 1] &= np.random.default_rng(0).random(6000) < 0.7
    policy = make(ALL, 2, explain=events.append)
    chosen = drive(policy, states)[:, 0]
    assert chosen[331 * 13 :: 331].all()  # its very first slot, which no memory foretells
    assert chosen[3000:].mean() < 0.05
    assert stats(policy)["forecast_period_slots"] == [331, 0]
    told = [each.fields for each in events if each.message == "found a period"]
    assert (told[-1]["channel"], told[-1]["slots"]) == (0, 331)


@both
@pytest.mark.parametrize("schedule", [{"period": 12, "advance": 0.998}, {"period": 12.04}])
def test_it_follows_a_phase_that_slips_or_drifts(spec, schedule):
    assert share(make(spec, 4), scheduled(4, 4000, busy=7, step=3, **schedule), 2000) > 0.88


def test_in_bulk_it_learns_and_chooses_the_same_as_its_history_wraps(monkeypatch):
    monkeypatch.setattr(history, "_LONGEST", 256)
    states = scheduled(6, 2500, period=12, busy=8, step=2)
    states[1500:1503] = states[1900, 2] = -1
    single, bulk = make(ALL, 6), make(ALL, 6)
    expected = drive(single, states)[:, 0]
    selects = []
    monkeypatch.setattr(bulk, "select", lambda slot: selects.append(slot) or select(bulk, slot))
    select = type(bulk).select
    assert Player(bulk).play(Block(1, states)).channels.tolist() == expected.tolist()
    assert bulk.snapshot()["sight"] == single.snapshot()["sight"]
    assert len(selects) < 200


def test_at_a_cost_it_does_not_leave_an_idle_channel_to_wait_on_a_busy_one():
    states = scheduled(4, 4000, period=60, busy=35, step=15, seed=1)
    choices = Player(make(CHOSEN, 4, switch_cost=3), 3).play(Block(1, states))
    assert (states[np.arange(4000), choices.channels] * ~choices.lost)[2000:].mean() > 0.6


def test_it_finds_a_leader_many_slots_ahead():
    random = np.random.default_rng(3)
    states = (random.random((1500, 5)) < 0.5).astype(np.int8)
    states[17:, 3] = states[:-17, 1]
    assert share(make(ALL, 5), states, 750) > 0.7  # the follower where it will be idle, else 0.5


def test_it_learns_through_holes_and_missed_slots():
    states, random = scheduled(5, 2500, period=35, busy=24, step=7), np.random.default_rng(1)
    states[random.random(states.shape) < 0.15] = -1
    states[random.random(len(states)) < 0.1] = -1
    assert share(make(ALL, 5), states, 1500) > 0.9


def test_a_source_that_tells_no_more_leaves_it_to_the_chosen_channel():
    states = path(scenarios.load("bursty"), 600)
    assert (drive(make(ALL, 5), states, heard=nothing) == drive(make(CHOSEN, 5), states)).all()


@pytest.mark.parametrize("heard", [its_pair, nothing])
def test_it_explores_what_it_has_stopped_hearing(heard):
    states = (np.random.default_rng(2).random((1600, 6)) < 0.2).astype(np.int8)
    states[:, 0] |= np.arange(1600) < 300
    states[300:, 5] = 1
    policy = make(ALL, 6)
    drive(policy, states[:300])
    assert stats(policy)["forecast_heard_channels"] == 6
    assert share(policy, states[300:], 800, first=301, heard=heard) > 0.95
    assert stats(policy)["forecast_heard_channels"] <= 2


def test_its_chances_are_calibrated_and_rank_as_the_true_models_do():
    random = np.random.default_rng(8)
    idle, moves = random.uniform(0.15, 0.85, 8), random.uniform(0.03, 0.6, 8)
    p01, p10 = idle * moves, (1 - idle) * moves
    states = path(scenarios.build(Definition(p01=p01.tolist(), p10=p10.tolist())), 5000)
    true = np.where(states[:-1], 1 - p10, p01)
    best = np.take_along_axis(states[1:], np.argsort(-true)[:, :3], 1).mean()
    policy = make(ALL, 8)
    assert share(policy, states, links=3) > 0.99 * best
    figures = stats(policy)
    assert figures["forecast_chance"] == pytest.approx(np.where(states[-1], 1 - p10, p01), abs=0.08)
    assert figures["forecast_calibration_error"] < 0.01
    assert figures["forecast_brier_score"] == pytest.approx((true * (1 - true)).mean(), abs=0.005)


@both
def test_values_are_rewards_however_many_states_there_are(spec):
    policy = make(spec, 3, rewards=(5.0, -1.0, 2.0, 3.0))
    drive(policy, np.tile(np.array([3, 1, 2], np.int8), (500, 1)), links=3)
    assert policy.values(501) == pytest.approx([3, -1, 2], abs=0.3)


@both
def test_a_costly_switch_is_made_only_where_it_pays(spec):
    states = path(scenarios.load("frames"), 1600)
    cheap, dear = (drive(make(spec, 6, switch_cost=cost), states)[1000:, 0] for cost in (0.4, 20))
    assert 120 < np.count_nonzero(np.diff(cheap)) < 210  # a run of idle slots lasts 4
    assert np.count_nonzero(np.diff(dear)) < 10


@both
@pytest.mark.parametrize("added", [1, 300])
def test_what_it_learned_stays_with_each_channel_that_is_kept(spec, added):
    states, former = scheduled(4, 2600, period=12, busy=7, step=3), make(spec, 4)
    drive(former, states[:2500], links=2)
    origins = [3, *[None] * added, 0, 2]
    policy = make(spec, len(origins))
    policy.adopt(former, origins)
    kept, later = [0, -2, -1], np.zeros((100, len(origins)), np.int8)
    later[:, kept] = states[2500:, [3, 0, 2]]
    assert [stats(policy)["forecast_period_slots"][each] for each in kept] == [12] * 3
    apart = []
    for slot, row in enumerate(later, 2501):
        apart.append(policy.values(slot)[kept] - former.values(slot)[[3, 0, 2]])
        policy.hear(slot, row)
        former.hear(slot, states[slot - 1])
    assert np.abs(apart).mean() < 0.1


@both
def test_its_memory_does_not_grow(spec):
    states, policy, sizes = path(scenarios.load("frames"), 10_000), make(spec, 6), []
    for first in (0, 5000):
        drive(policy, states[first : first + 5000], first + 1)
        sizes.append(len(json.dumps(policy.snapshot())))
    assert sizes[1] < 1.15 * sizes[0] < 200_000


@both
def test_a_long_outage_wipes_nothing(spec):
    states, policy = path(scenarios.load("five"), 1500), make(spec, 5)
    drive(policy, states[:1400])
    assert (drive(policy, states[1400:], 10**12) == 2).mean() > 0.7


@pytest.mark.parametrize("heard", [everything, its_pair, nothing])
def test_within_a_slot_it_prefers_the_channel_that_will_stay_idle(heard):
    states, policy, stayed = path(scenarios.load("frames"), 2101), make(ALL, 6), []
    drive(policy, states[:2000], heard=heard)
    for slot, row in enumerate(states[2000:-1], 2001):
        policy.values(slot)
        before = policy.snapshot()
        best = np.where(row == 1, policy.move_values(slot, row), -1).argmax()
        assert policy.snapshot() == before
        stayed.append(states[slot, best])
        drive(policy, row[None], slot, heard=heard)
    assert np.mean(stayed) > 0.85  # an idle channel taken at random stays idle 0.71 of the time


def test_its_move_values_are_the_next_slots_values():
    states, policy = path(scenarios.load("sweeper"), 1001), make(ALL, 8)
    drive(policy, states[:1000])
    ahead = policy.move_values(1001, states[1000])
    policy.hear(1001, states[1000])
    assert ahead.tolist() == policy.values(1002).tolist()
