import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import cradio
from cradio import policies

STATES = np.random.default_rng(0).choice([-1, 0, 1], (200, 4), p=[0.1, 0.4, 0.5])


def make(subject=STATES, **keywords):
    return gymnasium.make("cradio.gym:cradio/Channels-v0", subject=subject, **keywords)


def episode(env, seed=0, choose=lambda slot: 0):
    steps = [(env.reset(seed=seed)[0], 0.0, False, False, {})]
    while not steps[-1][3]:
        steps.append(env.step(choose(len(steps))))
    return steps


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"slots": 20, "start": 0.5, "sees": "chosen"},
        {"subject": "five-noisy", "switch_cost": 2},
        {"subject": "twenty"},
    ],
)
def test_it_passes_gymnasiums_checks_without_a_warning(keywords):
    with warnings.catch_warnings(action="error"):
        check_env(make(**keywords).unwrapped)


def test_it_shows_the_slot_just_played_and_never_the_coming_one():
    first, *steps = episode(make(), choose=lambda slot: slot % 4)
    chosen = STATES[range(200), np.arange(1, 201) % 4]
    assert (first[0] == -1).all()
    assert np.array_equal([step[0] for step in steps], STATES)
    assert [step[1] for step in steps] == (chosen == 1).tolist()
    assert [step[4]["missed"] == "no_data" for step in steps] == (chosen == -1).tolist()
    assert all(step[0].base is None for step in steps)  # a view would lead to later slots
    narrow = np.array([step[0] for step in episode(make(sees="chosen"))[1:]])
    assert np.array_equal(narrow[:, 0], STATES[:, 0])
    assert (narrow[:, 1:] == -1).all()


def test_episodes_stay_within_their_stretch():
    counting = (np.arange(200)[:, None] >> np.arange(8)) & 1

    def rows(seed=0, **keywords):
        steps = episode(make(counting, **keywords), seed)[1:]
        return [int(step[0] @ 2 ** np.arange(8)) for step in steps]

    assert rows(stop=0.7) + rows(start=0.7) == list(range(200))
    assert rows(start=-5) == rows(start=195, stop=1.0) == list(range(195, 200))
    drawn = [rows(seed, start=10, stop=15, slots=3) for seed in range(20)]
    assert set(map(tuple, drawn)) == {(10, 11, 12), (11, 12, 13), (12, 13, 14)}


@pytest.mark.parametrize(("subject", "cost"), [("five-noisy", 0), ("bursty", 2), (STATES, 1)])
def test_an_agent_earns_what_the_same_rule_earns_as_a_policy(subject, cost):
    class Hopper(policies.Policy):
        def select(self, slot):
            return slot // 2 % 4

        def update(self, slot, channel, state):
            pass

    steps = episode(make(subject, switch_cost=cost, slots=200), 7, lambda slot: slot // 2 % 4)
    found = cradio.compare(subject, [Hopper], slots=200, runs=1, seed=7, switch_cost=cost)
    assert sum(step[1] for step in steps) == pytest.approx(found["results"][0]["reward_mean"])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sees": "some"}, "'all' or 'chosen'"),
        ({"stop": 201}, "from 0 to 200"),
        ({"start": 50, "stop": 50}, "no slot"),
        ({"stop": 10, "slots": 11}, "only 10"),
        ({"subject": "five", "start": 5}, "for recordings"),
        ({"switch_cost": -1}, "switch_cost"),
    ],
)
def test_bad_keywords_are_named(keywords, message):
    with pytest.raises(cradio.InputError, match=message):
        make(**keywords)


def test_a_bad_action_costs_no_slot_and_an_ended_episode_needs_a_reset():
    env = make(slots=1).unwrapped
    env.reset()
    for action in (-1, 4, 0.5, None):
        with pytest.raises(cradio.InputError, match="from 0 to 3"):
            env.step(action)
    assert env.step(np.int64(3))[3]
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(0)
