import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cradio import policies, replay
from cradio.engine.engine import Engine
from cradio.engine.setup import Now, Setup
from cradio.errors import CradioError
from cradio.experiments.experiment import Experiment
from cradio.experiments.play import play, play_together
from cradio.experiments.player import Player
from cradio.policies import Policy, Problem
from cradio.simulation import scenarios
from cradio.simulation.scenarios import Definition
from cradio.slot.blocks import Block
from cradio.slot.channels import Channel
from cradio.slot.messages import NO_DATA, RETUNING, Observation
from cradio.slot.spectrum import Spectrum


class Scripted(Policy):
    """Picks by the slot, and notes each call."""

    def __init__(self, problem, script):
        super().__init__(problem, None)
        self.script, self.calls = script, []

    def select(self, slot):
        self.calls.append(("select", slot))
        return self.script[slot - 1]

    def update(self, slot, channel, state):
        self.calls.append(("update", slot, channel, state))

    def no_data(self, slot, channel):
        self.calls.append(("no_data", slot, channel))

    snapshot = restore = None


class Hearing(Scripted):
    hears = bulk = True

    def hear(self, slot, states):
        self.calls.append(("hear", slot, states.tolist()))


def in_blocks(states, rows):
    states = np.array(states, np.int8)
    return [Block(row + 1, states[row : row + rows]) for row in range(0, len(states), rows)]


@pytest.mark.parametrize("rows", [1, 2, 3, 7])
def test_a_retune_and_a_hole_give_exactly_these_calls(rows):
    states = [[1, 0], [1, 0], [1, 1], [0, 1], [1, -1], [1, 1], [1, 0]]
    policy = Scripted(Problem(2), [0, 1, None, None, 1, 0, None])
    outcome = play(policy, in_blocks(states, rows), switch_cost=2)
    assert policy.calls == [
        ("select", 1),
        ("update", 1, 0, 1),
        ("select", 2),
        ("update", 4, 1, 1),
        ("select", 5),
        ("no_data", 5, 1),
        ("select", 6),
    ]
    assert (outcome.switches, outcome.lost, outcome.missed, outcome.reward) == (2, 4, 1, 2)
    # Channel 0 is idle in five of the six slots that count.
    assert (outcome.regret, outcome.idle_share, outcome.on_best) == (3, 2 / 6, 3)


@pytest.mark.parametrize("rows", [1, 2, 3, 7])
def test_a_policy_that_hears_gets_each_slot_once_and_only_after_its_choice(rows):
    states = [[1, 0], [1, 0], [1, 1], [0, 1], [1, -1], [1, 1], [1, 0]]
    policy = Hearing(Problem(2), [0, 1, None, None, 1, 0, None])
    play(policy, in_blocks(states, rows), switch_cost=2)
    heard = [call[1:] for call in policy.calls if call[0] == "hear"]
    assert heard == list(enumerate(states, 1))
    assert policy.calls == sorted(policy.calls, key=lambda call: (call[1], call[0] == "hear"))


def lost_slots(chosen, cost):
    lost = np.zeros(len(chosen), bool)
    for row in np.flatnonzero(np.diff(chosen)) + 1:
        lost[row : row + cost] = True
    return lost


@given(st.integers(0, 999), st.integers(1, 70), st.integers(0, 3))
def test_hindsight_regret_is_its_definition(seed, rows, cost):
    random = np.random.default_rng(seed)
    states = random.choice([-1, 0, 1], (60, 3), p=[0.2, 0.4, 0.4])
    script = np.repeat(random.integers(3, size=12), 5).tolist()
    marks = [1, 7, 35, 60]
    (outcome,) = play_together([Scripted(Problem(3), script)], in_blocks(states, rows), cost, marks)
    met = np.where(lost_slots(script, cost), 0, states[range(60), script])
    expected = [
        max(
            sum(
                own - got for own, got in zip(column[:end], met, strict=False) if min(own, got) >= 0
            )
            for column in states.T
        )
        for end in marks
    ]
    assert outcome.curve.tolist() == expected
    assert (outcome.regret, outcome.reward) == (expected[-1], (met == 1).sum())


@given(st.integers(0, 999), st.integers(1, 70), st.integers(0, 3))
def test_exact_regret_follows_the_truth_and_the_best_channel_of_each_slot(seed, rows, cost):
    change = {"slot": 31, "channel": "ch2", "p01": 0, "p10": 1}
    scenario = scenarios.build(Definition(scenario="five-noisy", changes=[change]))
    (truth, sensed) = (
        np.concatenate([getattr(block, field) for block in scenario.blocks(seed, last_slot=60)])
        for field in ("truth", "states")
    )
    script = np.repeat(np.random.default_rng(seed).integers(5, size=12), 5).tolist()
    policy = Scripted(Problem(5, scenario.rewards, model=scenario), script)
    blocks = scenario.blocks(seed, rows=rows, last_slot=60)
    (outcome,) = play_together([policy], blocks, cost, range(1, 61))

    best, rewards = np.repeat([2, 0], 30), np.array(scenario.rewards)
    earned = np.where(lost_slots(script, cost), 0, rewards[truth[range(60), script]])
    assert outcome.curve == pytest.approx((rewards[truth[range(60), best]] - earned).cumsum())
    assert outcome.reward == pytest.approx(earned.sum())
    assert (outcome.idle, outcome.on_best) == ((earned == 1).sum(), (best == script).sum())
    updates = [call[1:] for call in policy.calls if call[0] == "update"]
    assert all(state == sensed[slot - 1, channel] for slot, channel, state in updates)


@pytest.mark.parametrize("choice", [-1, 2, None, 0.5, "a", [0]])
def test_a_policy_that_selects_no_channel_is_named(choice):
    with pytest.raises(CradioError, match=r"the policy Scripted selected .* from 0 to 1"):
        play(Scripted(Problem(2), [choice]), in_blocks([[0, 1]], 1))


def test_a_bulk_policy_that_takes_nothing_cannot_hang_the_run():
    policy = Scripted(Problem(1), [0])
    policy.bulk, policy.update_many = True, lambda *_: 0
    with pytest.raises(CradioError, match="took 0 of 1 slots"):
        play(policy, in_blocks([[0]], 1))


def on_the_engine(policy, states, cost):
    spectrum = Spectrum(tuple(Channel(str(n)) for n in range(states.shape[1])))
    engine, now, chosen, arrival = Engine(policy, spectrum, Setup()), Now(0, 0), [], 0
    for row in states:
        ((slot, channel, _, _),) = engine.begin(now)
        if chosen and channel != chosen[-1]:
            arrival = slot + cost
        sensed = NO_DATA if row[channel] < 0 else Observation(int(row[channel]), row)
        engine.answer(slot, 0, RETUNING if slot < arrival else sensed, now)
        engine.end(1.0, now, row)
        chosen.append(channel)
    return chosen


@pytest.mark.parametrize(
    "name", [*sorted({*policies.names()} - {"oracle"}), "forecast:sees=chosen"]
)
@settings(max_examples=12)
@given(
    seed=st.integers(0, 9999),
    channels=st.integers(1, 6),
    rows=st.integers(1, 250),
    cost=st.sampled_from([0, 0, 1, 3]),
    holes=st.sampled_from([0, 0.01, 0.3]),
)
def test_the_bulk_path_makes_the_decisions_of_the_engine(name, seed, channels, rows, cost, holes):
    random = np.random.default_rng(seed)
    states = (random.random((250, channels)) < random.random(channels)).astype(np.int8)
    states[random.random(states.shape) < holes] = -1
    if holes:
        states[100:160, seed % channels] = states[200:205] = -1
    one, other = (
        policies.create(name, channels=channels, seed=seed, switch_cost=cost) for _ in "ab"
    )
    player = Player(one, cost)
    bulk = np.concatenate([player.play(block).channels for block in in_blocks(states, rows)])
    assert bulk.tolist() == on_the_engine(other, states, cost)


@pytest.mark.parametrize("name", policies.names())
def test_the_decisions_are_those_of_the_live_daemon(name, tmp_path):
    log = tmp_path / "log.csv"
    live = replay("bursty-noisy", name, slots=5000, seed=11, switch_cost=2, decisions=log)

    scenario = scenarios.load("bursty-noisy")
    experiment = Experiment(scenario, (name,), slots=5000, runs=1, seed=11, switch_cost=2)
    choices = Player(experiment.specs[0].build(experiment.problem(0)), 2).play(
        next(scenario.blocks(11, last_slot=5000))
    )
    logged = [row["channel"] for row in csv.DictReader(log.read_text().splitlines())]
    assert logged == [f"ch{channel}" for channel in choices.channels]
    ((outcome,),) = experiment.play(next(experiment.tasks()))
    assert (live["switches"], live["missed"]) == (outcome.switches, outcome.lost)
    assert live["reward"] == pytest.approx(outcome.reward)
