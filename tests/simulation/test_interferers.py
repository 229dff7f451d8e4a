import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cradio.errors import InputError
from cradio.experiments.bound import lagrangian_bound
from cradio.experiments.play import play
from cradio.policies import Problem
from cradio.policies.spec import PolicySpec
from cradio.simulation import scenarios
from cradio.simulation.scenarios import Definition


def quiet(*interferers, channels=2):
    return scenarios.build(
        Definition(p01=[1] * channels, p10=[0] * channels, interferers=interferers)
    )


def path(scenario, slots, **more):
    return np.concatenate([block.states for block in scenario.blocks(1, last_slot=slots, **more)])


def test_a_schedule_by_hand():
    scenario = quiet(
        {"channels": ["ch1", "ch0"], "period": 5, "busy": 2, "start": 1, "step": 3},
        {"channels": ["ch2"], "period": 2.5, "busy": 1},
        channels=3,
    )
    rows = ["".join(map(str, each)) for each in path(scenario, 10).T]
    assert rows == ["0111001110", "1001110011", "0110101101"]


@st.composite
def schedules(draw):
    period = draw(st.sampled_from([2, 3, 4, 6, 7, 2.5, 4.2, 5.25]))
    return {
        "period": period,
        "busy": draw(st.integers(1, round(period * 100) - 1)) / 100,
        "start": draw(st.integers(-900, 900)) / 100,
        "step": draw(st.integers(-300, 300)) / 100,
    }


@settings(max_examples=40)
@given(st.lists(schedules(), min_size=1, max_size=3))
def test_the_means_are_those_of_a_whole_cycle(interferers):
    scenario = quiet(*interferers)
    assert scenario.means_at(1) == pytest.approx(path(scenario, 420).mean(axis=0))


@pytest.mark.parametrize(
    ("name", "share"), [("sweeper", 0.59375), ("frames", 0.38), ("handover", 1 / 16)]
)
def test_the_built_in_ones_have_their_shares_and_no_bound(name, share):
    scenario = scenarios.load(name)
    assert scenario.idle_share_at(1, 0) == pytest.approx(share)
    assert path(scenario, 20_000).mean(axis=0) == pytest.approx(share, abs=0.01)
    assert lagrangian_bound(scenario, 1000) is None
    with pytest.raises(InputError, match="no interferers"):
        PolicySpec.parse("asr:rule=theoretical").build(
            Problem(len(scenario.chains), model=scenario)
        )


def test_in_handover_one_channel_is_idle_and_the_next_takes_over():
    states = path(scenarios.load("handover"), 5000)
    assert (states.sum(axis=1) == 1).all()
    idle = states.argmax(axis=1)
    moved = idle[1:] != idle[:-1]
    assert moved.mean() == pytest.approx(0.9, abs=0.02)
    assert len(set(zip(idle[:-1][moved], idle[1:][moved], strict=True))) == 16


def test_a_slipping_path_is_the_same_in_any_blocks_and_from_a_bookmark():
    schedule = {"period": 7.5, "busy": 3, "step": 1, "advance": 0.8}
    scenario = scenarios.build(Definition(scenario="five-noisy", interferers=[schedule]))
    whole, blocks = path(scenario, 500), list(scenario.blocks(1, rows=33, last_slot=500))
    assert (np.concatenate([block.states for block in blocks]) == whole).all()
    assert (
        path(scenario, 500, bookmark=json.loads(json.dumps(blocks[4].bookmark))) == whole[132:]
    ).all()
    assert scenario.fingerprint != scenarios.load("five-noisy").fingerprint


@pytest.mark.parametrize(
    ("name", "cost", "share"), [("sweeper", 0, 0.95), ("handover", 0, 0.9), ("frames", 1, 0.76)]
)
def test_the_oracle_keeps_up_with_them(name, cost, share):
    scenario = scenarios.load(name)
    problem = Problem(len(scenario.chains), scenario.rewards, 0, cost, model=scenario)
    outcome = play(
        PolicySpec.parse("oracle").build(problem), scenario.blocks(0, last_slot=1500), cost
    )
    assert outcome.idle_share == pytest.approx(share, abs=0.025)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("period = 4\nbusy = 4", r"interferers\[1\].*busy for 4 of every 4"),
        ("period = 0\nbusy = 1", "period above 1"),
        ("period = nan\nbusy = 1", "period"),
        ("period = 4.001\nbusy = 1", "two decimals"),
        ("period = 4\nbusy = true", "not true or false"),
        ("period = 4\nbusy = 1\nstart = [0, 1]", "2 numbers for 5 channels"),
        ("period = 4\nbusy = 1\nstart = []", "0 numbers"),
        ("period = 4\nbusy = 1\nadvance = 0", "advance"),
        ('period = 4\nbusy = 1\nchannels = ["ch9"]', "unknown channel 'ch9'"),
        ('period = 4\nbusy = 1\nchannels = ["ch1", "ch1"]', "twice"),
        ("period = 99998\nbusy = 1\n[[interferers]]\nperiod = 99996\nbusy = 1", "too long"),
    ],
)
def test_a_bad_schedule_is_refused_with_its_place(tmp_path, keys, message):
    (file := tmp_path / "lab.toml").write_text(f'scenario = "five"\n[[interferers]]\n{keys}\n')
    with pytest.raises(InputError, match=f"lab.toml.*{message}"):
        scenarios.load(str(file))
