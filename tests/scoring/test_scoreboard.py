import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio.plugin import NO_DATA, Channel, Decision, Observation, Spectrum
from cradio.scoring.scoreboard import Scoreboard
from tests.daemon.parts import spectrum


def observe(board, channel, observation):
    board.played([Decision(0, channel, 0)], [observation], 0.01)


def play(board, channel, states, **fields):
    for state in states:
        observe(board, channel, Observation(state, **fields))


def test_exact_regret_follows_a_changing_best_mean_and_leaves_missed_slots_out():
    board = Scoreboard(spectrum(basis="exact", rewards=(0.1, 1.0)))
    play(board, 0, [1, 0, 0], best_mean=0.8)
    board.skipped([Decision(0, 0, 0)], 0.01, 50)
    play(board, 1, [1, 1], best_mean=0.5)
    assert board.regret() == pytest.approx(3 * 0.8 + 2 * 0.5 - 3.2)
    assert (board.slots, board.switches) == (55, 1)


def test_a_sensing_error_is_scored_by_the_truth():
    board = Scoreboard(spectrum(basis="exact"))
    play(board, 0, [1], true_state=0, best_mean=0.5)
    assert (board.reward(), board.regret(), board.bits) == (0, 0.5, 0)


@given(st.integers(0, 2**32), st.integers(1, 700), st.sampled_from([-1, 0]))
def test_hindsight_regret_is_the_best_fixed_channels_lead(seed, slots, lowest):
    random = np.random.default_rng(seed)
    rewards = np.array([0.1, 0.4, 1.0])
    rows = random.integers(lowest, 3, (slots, 4), dtype=np.int8)
    shape = spectrum(4, basis="hindsight", rewards=tuple(rewards), idle=(False, False, True))
    board, leads = Scoreboard(shape), {}
    for slot, row in enumerate(rows):
        chosen = random.integers(4)
        if row[chosen] >= 0:
            observe(board, chosen, Observation(row[chosen], row))
            for other in np.flatnonzero(row >= 0):
                leads[other] = leads.get(other, 0) + rewards[row[other]] - rewards[row[chosen]]
        if slot == slots // 3:
            saved = json.dumps(board.snapshot(), default=int)
            board = Scoreboard(shape)
            board.restore(json.loads(saved))
    assert board.regret() == pytest.approx(max(leads.values(), default=0), abs=1e-9)


@pytest.mark.parametrize("lucky_slots", [1, 5, 21, 85])
def test_a_lucky_channel_does_not_inflate_estimated_regret(lucky_slots):
    board = Scoreboard(spectrum())
    play(board, 0, [1] * lucky_slots)
    play(board, 1, [0, 1] * 500)
    assert board.regret() == pytest.approx(-0.5 * lucky_slots)


def test_estimated_regret_counts_the_slots_on_a_worse_channel():
    board = Scoreboard(spectrum())
    play(board, 0, [0, 0, 0, 1] * 150)
    play(board, 1, [1, 1, 1, 0] * 100)
    assert board.regret() == pytest.approx(600 * (0.75 - 0.25))


def test_throughput_is_bitrate_times_the_rest_of_each_idle_slot():
    channels = (Channel("a", 1e8, 2e5, 5e4), Channel("b", 1e8, 2e5), Channel("c"))
    for index, bitrate in enumerate([5e4, 2e5, 1e6]):
        board = Scoreboard(Spectrum(channels))
        play(board, index, [1, 0, 1], overhead_seconds=0.004)
        play(board, index, [1], overhead_seconds=0.5)
        assert board.bits == pytest.approx(2 * 0.006 * bitrate)


def test_transitions_are_counted_over_consecutive_slots_only():
    board = Scoreboard(spectrum())
    play(board, 0, [0, 0, 1, 1])
    board.played([Decision(0, 0, 0)], [NO_DATA], 0.01, NO_DATA)
    play(board, 0, [0])
    play(board, 1, [1])
    first, second = board.channel_scores()
    assert (first.p01, first.p10, second.p01, second.p10) == (0.5, 0, None, None)
