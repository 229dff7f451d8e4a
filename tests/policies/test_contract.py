"""What every registered policy must do. A new one joins by being registered."""

import doctest
import inspect
import json
import math
import os
import re
import textwrap

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cradio import policies
from cradio.errors import InputError
from cradio.experiments.play import play
from cradio.experiments.player import Player
from cradio.policies import Problem
from cradio.policies.spec import PolicySpec
from cradio.simulation import scenarios
from cradio.simulation.scenarios import Definition
from cradio.slot.blocks import Block
from cradio.slot.channels import UNKNOWN
from tests.support import cradio, cradio_json

VARIANTS = ["asr:guard=false", "dsee:D=0.5", "forecast:sees=chosen", "rca:L=0.5", "survey:slots=2"]
ALL = [*policies.names(), *VARIANTS]
LEARNERS = [spec for spec in ALL if spec not in ("fixed", "random")]
# The paper's ASR waits for each channel as the paper does.
PAST_DATA_GAPS = [spec for spec in LEARNERS if spec != "asr:guard=false"]
every_policy = pytest.mark.parametrize("spec", ALL)


def two_states(p01, p10, **more):
    return scenarios.build(Definition(p01=p01, p10=p10, **more))


def make(spec, scenario, seed=0, switch_cost=0, explain=None):
    names = scenario.channel_names
    problem = Problem(len(names), scenario.rewards, seed, switch_cost, names, scenario, explain)
    return PolicySpec.parse(spec).build(problem)


def path(scenario, slots, seed=0):
    return np.concatenate([block.states for block in scenario.blocks(seed, last_slot=slots)])


def through_json(snapshot):
    return json.loads(json.dumps(snapshot, allow_nan=False))


def drive(policy, states, switch_cost=0, unanswered=(), between=lambda policy, slot: policy):
    """The controller's rules at their plainest. In `unanswered` slots the source does not answer.

    `between` may replace the policy at each point where a checkpoint could be taken.
    """
    chosen, held, arrival = [], False, 0
    for slot, row in enumerate(states.tolist(), start=1):
        channel = chosen[-1] if held else policy.select(slot)
        assert type(channel) is int
        assert 0 <= channel < len(row)
        if chosen and channel != chosen[-1]:
            arrival = slot + switch_cost
        chosen.append(channel)
        policy = between(policy, slot - 0.5)
        held = slot < arrival
        if not held and slot not in unanswered:
            if row[channel] == UNKNOWN:
                policy.no_data(slot, channel)
            else:
                policy.update(slot, channel, row[channel])
        if policy.hears and slot not in unanswered:
            policy.hear(slot, states[slot - 1])
        policy = between(policy, slot)
    return chosen


@st.composite
def cases(draw, slots):
    """A scenario, its states with holes and a lost channel in them, and a switching cost."""
    seed = draw(st.integers(0, 9999))
    random = np.random.default_rng(seed)
    count = draw(st.integers(1, 6))
    if draw(st.integers(0, 4)):
        rates = random.choice([0.02, 0.1, 0.5, 0.9], (2, count)).tolist()
        scenario = two_states(*rates, rewards=draw(st.sampled_from([[0, 1], [0.1, 1], [-3, 40]])))
    else:
        matrices = random.dirichlet(np.ones(4), (count, 4)).tolist()
        scenario = scenarios.build(Definition(matrices=matrices, rewards=[0.1, 0.2, 0.3, 0.7]))
    states = path(scenario, slots, seed)
    if draw(st.booleans()):
        states[random.integers(slots) :, states.mean(axis=0).argmax()] = 0
    states[random.random(states.shape) < draw(st.sampled_from([0, 0, 0.01, 0.4]))] = UNKNOWN
    if draw(st.booleans()):
        start = draw(st.sampled_from([0, slots // 3]))
        states[start : start + slots // 3, draw(st.sampled_from([0, -1, slice(None)]))] = UNKNOWN
    return scenario, states, seed, draw(st.sampled_from([0, 0, 1, 5]))


@every_policy
@settings(max_examples=15)
@given(cases(500), st.lists(st.integers(1, 1000), min_size=1, max_size=8), st.integers(0, 1))
def test_a_restored_policy_makes_the_same_decisions(spec, case, half_slots, timeouts):
    scenario, states, seed, cost = case
    unanswered = range(3, 500, 7) if timeouts else ()

    def restart(policy, slot):
        if 2 * slot not in half_slots:
            return policy
        policy.stats()  # must change nothing
        fresh = make(spec, scenario, seed, cost)
        fresh.restore(through_json(policy.snapshot()))
        assert through_json(fresh.snapshot()) == through_json(policy.snapshot())
        return fresh

    expected = drive(make(spec, scenario, seed, cost), states, cost, unanswered)
    assert drive(make(spec, scenario, seed, cost), states, cost, unanswered, restart) == expected


@every_policy
@settings(max_examples=15)
@given(st.data(), st.sampled_from([3, 64, 257, 10_000]))
def test_blocks_and_bulk_give_the_decisions_of_slot_by_slot(spec, data, rows):
    scenario, states, seed, cost = data.draw(
        cases(5000 if PolicySpec.parse(spec).kind.bulk else 400)
    )
    single, in_blocks = make(spec, scenario, seed, cost), make(spec, scenario, seed, cost)
    player = Player(in_blocks, cost)
    blocks = (Block(row + 1, states[row : row + rows]) for row in range(0, len(states), rows))
    chosen = np.concatenate([player.play(block).channels for block in blocks])
    assert chosen.tolist() == drive(single, states, cost)


@every_policy
def test_a_snapshot_is_a_copy_and_is_not_kept(spec):
    five = scenarios.load("five")
    states, policy, other = path(five, 600), make(spec, five), make(spec, five)
    Player(policy).play(Block(1, states[:300]))
    snapshot = policy.snapshot()
    before = through_json(snapshot)
    other.restore(snapshot)
    for each in (policy, other):
        Player(each).play(Block(301, states[300:]))
    assert through_json(snapshot) == before


@every_policy
def test_one_channel(spec):
    scenario = two_states([0.2], [0.3])
    assert drive(make(spec, scenario), path(scenario, 500)) == [0] * 500


@every_policy
@pytest.mark.parametrize("state", [0, 1, UNKNOWN])
def test_channels_that_are_all_alike_and_constant(spec, state):
    scenario = two_states([int(state == 1)] * 3, [int(state != 1)] * 3)
    policy = make(spec, scenario)
    assert len(drive(policy, np.full((1500, 3), state))) == 1500
    assert through_json(policy.snapshot()) is not None


@pytest.mark.parametrize("spec", LEARNERS)
@pytest.mark.parametrize("switch_cost", [0, 3])
def test_it_finds_the_one_channel_that_is_always_idle(spec, switch_cost):
    scenario = two_states([0, 0, 1], [1, 1, 0])
    policy = make(spec, scenario, switch_cost=switch_cost)
    assert play(policy, scenario.blocks(0, last_slot=10_000), switch_cost).idle_share > 0.85


@pytest.mark.parametrize("spec", LEARNERS)
def test_it_learns_through_missed_slots(spec):
    scenario = two_states([0.02, 0.9, 0.02], [0.9, 0.02, 0.9])
    unanswered = {*range(1, 200), *range(1, 8000, 3)}
    chosen = drive(make(spec, scenario), path(scenario, 8000), unanswered=unanswered)
    assert chosen.count(1) > 0.7 * len(chosen)


@pytest.mark.parametrize("spec", PAST_DATA_GAPS)
@pytest.mark.parametrize("dead", [0, 2])
def test_a_channel_with_no_data_does_not_hold_it(spec, dead):
    scenario = two_states([0.1, 0.8, 0.1], [0.8, 0.1, 0.8])
    states = path(scenario, 6000)
    states[:, dead] = UNKNOWN
    chosen = drive(make(spec, scenario), states)
    assert chosen.count(dead) < 200
    assert chosen.count(1) > 3000


@pytest.mark.parametrize(
    "spec", [spec for spec in PAST_DATA_GAPS if not spec.startswith(("survey", "oracle"))]
)
def test_nor_does_the_best_channel_when_its_data_stop(spec):
    scenario = two_states([0.1, 0.8], [0.8, 0.1])
    states = path(scenario, 8000)
    states[3000:, 1] = UNKNOWN
    assert drive(make(spec, scenario), states)[3000:].count(1) < 1000


@pytest.mark.parametrize("spec", [spec for spec in LEARNERS if "survey:" not in spec])
def test_many_states(spec):
    twenty = scenarios.load("twenty")
    outcome = play(make(spec, twenty), twenty.blocks(0, last_slot=8000))
    at_random = max(twenty.means_at(1)) - np.mean(twenty.means_at(1))
    assert outcome.regret < 0.95 * at_random * 8000 or spec == "dsee"  # it is still exploring
    assert outcome.slots == 8000


@every_policy
def test_a_thousand_channels_and_slots_that_start_late(spec):
    scenario = two_states([0.2] * 1000, [0.3] * 1000)
    policy = make(spec, scenario)
    choices = Player(policy).play(Block(10**12, path(scenario, 1100)))
    assert 0 <= choices.channels.min() <= choices.channels.max() < 1000


@every_policy
def test_its_stats_and_events_are_fit_to_show(spec):
    five, events = scenarios.load("five"), []
    policy = make(spec, five, explain=events.append)

    def check(policy, slot):
        if slot in (0, 1, 3000):
            stats = policy.stats()
            assert len({stat.name for stat in stats}) == len(stats)
            for stat in stats:
                assert re.fullmatch("[a-z][a-z0-9_]*", stat.name)
                assert stat.help
                assert not isinstance(stat.value, list | tuple) or len(stat.value) == 5
            assert re.fullmatch(r"[\w-]+", policy.phase)
        return policy

    states = path(five, 3000)
    assert drive(check(policy, 0), states, between=check) == drive(make(spec, five), states)
    assert len(events) < 300
    for event in events:
        assert 1 <= event.slot <= 3000
        assert not any(isinstance(v, float) and math.isnan(v) for v in event.fields.values())
        json.dumps(dict(event.fields))


@pytest.mark.parametrize("spec", [spec for spec in ALL if spec != "oracle"])
def test_it_does_not_look_at_the_true_model(spec):
    five = scenarios.load("five")
    blind = policies.create(spec, channels=5, rewards=five.rewards)
    assert drive(blind, path(five, 1000)) == drive(make(spec, five), path(five, 1000))


@pytest.mark.parametrize("name", policies.names())
def test_an_unknown_option_is_refused(name):
    with pytest.raises(InputError, match="unknown key 'colour'"):
        policies.create(name, channels=2, colour="red")


@pytest.mark.parametrize("name", policies.names())
def test_the_example_in_its_docstring_runs(name):

    module = inspect.getmodule(PolicySpec.parse(name).kind)
    assert doctest.testmod(module).failed == 0


def test_a_policy_from_another_package_joins_through_an_entry_point(tmp_path):
    (tmp_path / "lab_policies.py").write_text(
        textwrap.dedent("""
        from cradio.policies import Policy, Section

        class Rotate(Policy):
            class Options(Section):
                every: int = 1
            def select(self, slot):
                return (slot - 1) // self.options.every % self.problem.channels
            def update(self, slot, channel, state): pass
            def snapshot(self): return {}
            def restore(self, snapshot): pass
        """)
    )
    info = tmp_path / "lab_policies-1.2.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: lab-policies\nVersion: 1.2\n")
    (info / "entry_points.txt").write_text("[cradio.policies]\nrotate = lab_policies:Rotate\n")
    (tmp_path / "run.toml").write_text('[slot]\nduration = 0\n[metrics]\nlisten = "off"\n')
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    common = ("--policy", "rotate:every=10", "--slots", 1000)

    compared = cradio_json("compare", "five", *common, "--runs", 2, "--workers", 2, env=env)
    assert compared["results"][0]["switches_mean"] == 99
    assert compared["versions"]["lab-policies"] == "1.2"
    assert cradio_json("run", tmp_path / "run.toml", *common, env=env)["switches"] == 99
    assert "unknown policy 'rotate'" in cradio("compare", "five", *common, status=2).stderr
