from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cradio
from cradio.experiments.sensing_bound import SensingBound
from cradio.simulation import scenarios
from cradio.slot.blocks import Block
from cradio.slot.channels import Channel


def overlap(one, other):
    if one.center_hz is None or other.center_hz is None:
        return False
    return abs(one.center_hz - other.center_hz) < (one.width_hz + other.width_hz) / 2


@given(st.integers(0, 9999), st.integers(1, 5))
def test_it_is_the_best_of_all_sets_of_idle_channels_that_do_not_overlap(seed, links):
    random = np.random.default_rng(seed)
    channels = [
        Channel(f"c{n}", 1e6 * random.integers(50, 60) if n else None, 1e6 * random.integers(1, 6))
        for n in random.permutation(6)
    ]
    states = random.choice([-1, 0, 1], (12, 6), p=[0.1, 0.3, 0.6]).astype(np.int8)
    states[3] = -1
    best = [
        max(
            size
            for size in range(links + 1)
            for some in combinations(np.flatnonzero(row == 1), size)
            if not any(overlap(channels[a], channels[b]) for a, b in combinations(some, 2))
        )
        for row in states
    ]
    bound = SensingBound(channels, (False, True), links)
    list(bound.counting([Block(1, states[:5]), Block(6, states[5:])]))
    assert bound.counts == {"idle": sum(best), "granted": sum(best), "link_slots": 11 * links}


@pytest.mark.parametrize("name", ["five-noisy", "twenty"])
def test_on_a_scenario_it_counts_the_true_states_of_the_runs(name):
    scenario = scenarios.load(name)
    block = next(scenario.blocks(4, last_slot=300))
    idle = np.array(scenario.idle)[block.states if block.truth is None else block.truth]
    found = cradio.compare(name, ["asr", "ucb1"], slots=300, runs=1, seed=4, links=3)
    assert found["sensing_first_bound"]["idle_mean"] == idle.sum(axis=1).clip(max=3).sum()


@pytest.mark.parametrize("links", [1, 3])
@pytest.mark.parametrize("name", ["five-noisy", "twenty"])
def test_links_that_move_are_granted_the_bound_whatever_the_sensing(name, links):
    found = cradio.compare(name, ["asr", "reactive"], slots=200, runs=1, links=links, retune=True)
    block = next((scenario := scenarios.load(name)).blocks(0, last_slot=200))
    bound = np.array(scenario.idle)[block.states].sum(axis=1).clip(max=links).sum()
    assert found["sensing_first_bound"]["granted_mean"] == bound
    assert [each["granted_mean"] for each in found["results"]] == [bound, bound]


@pytest.mark.parametrize("links", [1, 3])
def test_links_that_move_are_granted_the_bound_where_cells_are_unknown(links):
    states = np.random.default_rng(links).integers(-1, 2, (200, 4))
    found = cradio.compare(states, ["asr", "reactive"], runs=1, links=links, retune=True)
    bound = (states == 1).sum(axis=1).clip(max=links).sum()
    assert all(each["granted_mean"] >= 0.99 * bound for each in found["results"])
