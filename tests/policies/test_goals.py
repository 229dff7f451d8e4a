"""The guard and `markov`, on a few runs of each case. `make choosing` measures them in full."""

import numpy as np
import pytest

from benchmarks import cases
from cradio import policies
from cradio.experiments import workers
from cradio.experiments.experiment import Experiment
from cradio.policies import Problem
from cradio.policies.markov.whittle import whittle_index
from cradio.policies.spec import PolicySpec
from cradio.simulation import scenarios
from tests.policies.parts import play, stat
from tests.support import recording

SEED = 77


def measure(spectrum, specs, runs=1, slots=cases.SLOTS, cost=0):
    spectrum = scenarios.load(spectrum) if isinstance(spectrum, str) else spectrum
    results = workers.run(Experiment(spectrum, specs, slots, runs, SEED, cost))
    return [result.as_json() for result in results]


@pytest.mark.parametrize("name", ["five-taken", "bursty-taken"])
def test_a_lost_channel_is_left_at_once(name):
    spent, first = np.max([cases.on_lost_channel(name, "asr", SEED, n) for n in range(20)], axis=0)
    assert spent <= 1000
    assert first <= 200
    assert cases.on_lost_channel(name, "markov", SEED, 0)[0] <= 1000
    assert cases.on_lost_channel(name, "asr:guard=false", SEED, 0)[0] > 10_000


@pytest.mark.parametrize("name", ["five", "ten", "close", "bursty"])
def test_the_guard_costs_little_where_nothing_changes(name):
    guarded, plain = measure(name, ("asr", "asr:guard=false"), runs=50)
    assert guarded["regret_mean"] <= 1.2 * plain["regret_mean"]


@pytest.mark.parametrize("name", ["asr", "markov"])
def test_a_restart_is_logged_and_counted_and_a_channel_that_recovers_is_taken_back(name):
    states = np.random.default_rng(SEED).random((40_000, 2)) < [0.9, 0.5]
    states[10_000:12_000, 0] = False
    events = []
    policy = PolicySpec.parse(name).build(Problem(2, explain=events.append))
    played = play(policy, lambda slot, channel: states[slot - 1, channel], 40_000)
    restarts = [each for each in events if each.message.startswith("restarting")]
    if name == "asr":
        assert 10_000 < restarts[0].slot < 10_200
    assert all(each.fields["evidence"] > each.fields["threshold"] for each in restarts)
    assert stat(policy, "policy_restarts_total") == len(restarts)
    assert np.mean([channel for channel, *_ in played[10_500:12_000]]) > 0.8
    assert np.mean([channel for channel, *_ in played[30_000:]]) < 0.1


@pytest.mark.parametrize(
    ("name", "most"), [("five", 300), ("ten", 600), ("close", -2900), ("bursty", -4800)]
)
def test_markovs_regret(name, most):
    assert measure(name, ("markov",), runs=2)[0]["regret_mean"] <= most


def test_markov_comes_close_to_the_true_model_on_random_sets():
    shares = [
        [each["idle_share"] for each in measure(model, ("markov", "oracle"), slots=30_000)]
        for model in (cases.random_set(SEED, number) for number in range(8))
    ]
    learned, known = np.mean(shares, axis=0)
    assert learned >= 0.985 * known


def test_markov_finds_a_channel_that_has_become_the_best():
    assert cases.slots_to_find_freed_channel("markov", SEED, 0) <= 20_000


@pytest.mark.parametrize("name", ["five", "close", "bursty"])
def test_markov_switches_only_when_that_pays(name):
    markov, asr = measure(name, ("markov", "asr"), cost=5)
    assert markov["reward_mean"] >= 0.99 * asr["reward_mean"]


def test_markov_on_real_recordings():
    for real, least in zip(
        cases.recordings(recording("")).values(), (0.84, 0.89, 0.48, 0.42), strict=True
    ):
        assert measure(real, ("markov",), slots=real.slots)[0]["idle_share"] >= least


@pytest.mark.parametrize(("p01", "p10"), [(0.05, 0.1), (0.3, 0.2), (0.8, 0.6)])
def test_markov_learns_a_chain_from_observations_with_gaps(p01, p10):
    model = scenarios.build(scenarios.Definition(p01=[p01], p10=[p10]))
    states = next(model.blocks(SEED, last_slot=20_000)).states[:, 0].tolist()
    markov = policies.create("markov", channels=1)
    for slot in np.flatnonzero(np.random.default_rng(SEED).random(20_000) < 0.4).tolist():
        markov.update(slot + 1, markov.select(slot + 1), last := states[slot])
    learned = stat(markov, "markov_p01") + stat(markov, "markov_p10")
    assert learned == pytest.approx([p01, p10], rel=0.15)
    assert stat(markov, "markov_belief") == pytest.approx([1 - p10 if last else p01], abs=0.06)


@pytest.mark.parametrize(("p01", "p10"), [(0.1, 0.2), (0.7, 0.6)])
@pytest.mark.parametrize("belief", [0.05, 0.15, 0.3, 0.45, 0.6, 0.9])
def test_at_the_whittle_index_playing_and_resting_tie(p01, p10, belief):
    subsidy, grid = whittle_index(belief, p01, p10), np.linspace(0, 1, 2001)
    values = np.zeros_like(grid)
    for _ in range(400):  # relative value iteration, damped since the chain may be periodic
        after_busy, after_idle = np.interp([p01, 1 - p10], grid, values)
        playing = grid * (1 + after_idle) + (1 - grid) * after_busy
        resting = subsidy + np.interp(p01 + (1 - p10 - p01) * grid, grid, values)
        values = (values + np.maximum(playing, resting)) / 2
        values -= values[0]
    assert np.interp(belief, grid, playing - resting) == pytest.approx(0, abs=2e-3)
