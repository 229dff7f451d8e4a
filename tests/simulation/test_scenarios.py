import json
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio.simulation import scenarios
from cradio.simulation.scenarios import Definition

RESTLESS = scenarios.build(
    Definition(
        p01=[0.1, 0.9, 0.02],
        p10=[0.2, 0.8, 0.01],
        false_alarm=0.2,
        changes=[
            {"slot": 40, "channel": "ch0", "p01": 1, "p10": 0},
            {"slot": 100, "over": 150, "channel": "ch1", "p01": 0.1, "p10": 0.1},
        ],
    )
)


def path(scenario, seed, slots, field="states", **options):
    blocks = scenario.blocks(seed, last_slot=slots, **options)
    return np.concatenate([getattr(block, field) for block in blocks])


def assert_follows(states, chain):
    """Each transition rate, and the mean, within five standard errors."""
    size = chain.size
    moves = np.bincount(states[:-1].astype(int) * size + states[1:], minlength=size**2)
    moves = moves.reshape(size, size)
    expected = moves.sum(axis=1, keepdims=True) * chain.matrix
    assert (abs(moves - expected) <= 5 * np.sqrt(expected * (1 - chain.matrix))).all()
    mean = chain.mean(range(size))
    variance = chain.mean((np.arange(size) - mean) ** 2) * 2 / chain.eigenvalue_gap
    assert abs(states.mean() - mean) <= 5 * np.sqrt(variance / len(states))


@pytest.mark.parametrize("name", ["five", "ten", "close", "bursty", "twenty"])
def test_each_channel_keeps_its_stationary_mean_and_transition_rates(name):
    scenario = scenarios.load(name)
    for states, chain in zip(path(scenario, 1, 300_000).T, scenario.chains, strict=True):
        assert_follows(states, chain)


def test_so_do_chains_that_alternate_or_never_move():
    scenario = scenarios.build(Definition(p01=[0.9, 1, 0, 1, 0.5], p10=[0.7, 1, 1, 0, 0.5]))
    for states, chain in zip(path(scenario, 2, 100_000, rows=333).T, scenario.chains, strict=True):
        assert_follows(states, chain)


@pytest.mark.parametrize(
    ("name", "means"),
    [
        ("five", [0.4, 0.325, 0.85, 0.28, 0.25]),
        ("close", [0.4, 0.82, 0.85, 0.28, 0.25]),
        ("bursty", [0.4, 0.325, 0.82, 0.55, 0.325]),
    ],
)
def test_the_papers_means(name, means):
    scenario = scenarios.load(name)
    assert scenario.means_at(1) == pytest.approx(means)
    assert next(scenario.blocks(0)).best_mean == pytest.approx(max(means))
    assert scenario.stationary


def test_twenty_is_a_reversible_stand_in_of_the_papers_size():
    chains = scenarios.load("twenty").chains
    assert [(chain.size, chain.reversible) for chain in chains] == [(20, True)] * 5


def test_chains_start_in_their_stationary_law_and_independently():
    scenario = scenarios.build(Definition(p01=[0.003] * 4000, p10=[0.001] * 4000))
    assert path(scenario, 0, 1).mean() == pytest.approx(0.75, abs=0.03)


def test_channels_and_seeds_are_independent():
    scenario = scenarios.build(Definition(p01=[0.5] * 3, p10=[0.5] * 3))
    # A policy's first thought is to seed a generator with the same number.
    of_a_policy = np.random.default_rng(0).random(20_001)[1:, None]
    columns = np.hstack([path(scenario, 0, 20_000), path(scenario, 1, 20_000), of_a_policy])
    assert abs(np.corrcoef(columns.T) - np.eye(7)).max() < 0.035


@given(st.integers(0, 2**70), st.integers(1, 90), st.integers(0, 40))
def test_the_path_depends_neither_on_the_blocks_nor_on_a_resume(seed, rows, skipped):
    whole = path(RESTLESS, seed, 4000)
    block = next(islice(RESTLESS.blocks(seed, rows=rows), skipped, None))
    rest = path(RESTLESS, seed, 4000, bookmark=json.loads(json.dumps(block.bookmark)))
    assert np.array_equal(rest, whole[block.first_slot - 1 :])


def test_a_far_bookmark_is_reached_by_a_jump():
    block = next(scenarios.load("five").blocks(0, {"slot": 10**14, "before": [0] * 5}))
    assert block.first_slot == 10**14


def test_a_block_never_spans_a_change():
    slot = 1
    for block in RESTLESS.blocks(0, last_slot=400):
        assert block.first_slot == slot
        slot += len(block.states)
        for each in range(block.first_slot, slot):
            assert RESTLESS.means_at(each) == RESTLESS.means_at(block.first_slot)
            assert block.best_mean == max(RESTLESS.means_at(each))
    assert slot == 401


@pytest.mark.parametrize("name", ["five", "bursty"])
def test_a_taken_channel_is_busy_from_that_slot_and_nothing_else_changes(name):
    taken = scenarios.load(f"{name}-taken")
    expected = path(scenarios.load(name), 3, 60_000)
    expected[49_999:, 2] = 0
    assert np.array_equal(path(taken, 3, 60_000), expected)
    assert (taken.next_change(1), taken.next_change(50_000)) == (50_000, None)
    assert not taken.stationary


def test_the_worst_channel_is_freed_to_be_the_best():
    freed = scenarios.load("five-freed")
    assert np.argmin(freed.means_at(49_999)) == np.argmax(freed.means_at(50_000)) == 4
    assert_follows(path(freed, 0, 150_000)[50_000:, 4], freed.chains_at(50_000)[4])


def test_a_drift_moves_in_a_straight_line():
    drift = scenarios.load("five-drift")
    p01 = [drift.chains_at(slot)[0].matrix[0, 1] for slot in (19_999, 49_999, 79_999, 10**9)]
    assert p01 == pytest.approx([0.1, 0.3, 0.5, 0.5])
    assert (drift.best_at(30_000), drift.best_at(49_999), drift.best_at(70_000)) == (
        (2,),
        (0, 2),
        (0,),
    )


def test_sensing_errors_come_at_their_rates_and_leave_the_truth_alone():
    noisy = scenarios.build(Definition(scenario="five", false_alarm=0.05, missed_detection=0.2))
    sensed, truth = path(noisy, 4, 100_000), path(noisy, 4, 100_000, "truth")
    assert np.array_equal(truth, path(scenarios.load("five"), 4, 100_000))
    assert 1 - sensed[truth == 1].mean() == pytest.approx(0.05, abs=0.003)
    assert sensed[truth == 0].mean() == pytest.approx(0.2, abs=0.004)
