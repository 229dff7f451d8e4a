import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cradio.experiments.bound import highest_idle_share, lagrangian_bound
from cradio.simulation import scenarios
from cradio.simulation.chains import Chain

rates = st.tuples(st.floats(0.1, 0.9), st.floats(0.1, 0.9))


def bound(*pairs):
    return highest_idle_share([Chain.gilbert_elliott(*pair) for pair in pairs])


def gain_by_value_iteration(p01, p10, prices):
    """The most that a channel alone gains a slot, over every rule on (last state, its age)."""
    idle = p01 / (p01 + p10)
    beliefs = idle + np.outer([-idle, 1 - idle], (1 - p01 - p10) ** np.arange(1, 61))
    values = np.zeros((len(prices), 2, 60))
    for _ in range(1500):
        after_busy, after_idle = values[:, :1, :1], values[:, 1:, :1]
        use = beliefs * (1 + after_idle) + (1 - beliefs) * after_busy - prices[:, None, None]
        wait = np.concatenate([values[..., 1:], values[..., -1:]], axis=2)
        step = (np.maximum(use, wait) - values) / 2
        values += step
    return 2 * step[:, 0, 0]


@pytest.mark.parametrize(
    ("pairs", "share"),
    [
        ([(0.1, 0.3)], 0.25),  # one channel leaves no choice
        ([(0.8, 0.3)], 8 / 11),
        ([(0.3, 0.7), (0.6, 0.4), (0.5, 0.5)], 0.6),  # no memory: stay on the best
        ([(0, 1), (0, 1)], 0),
        ([(1, 0), (0.2, 0.3)], 1),
        ([(1, 1), (1, 1)], 1),  # in the relaxed problem their idle slots need not be apart
        ([(1e-9, 1e-9), (0, 1)], 0.5),
    ],
)
def test_by_hand(pairs, share):
    assert bound(*pairs) == pytest.approx(share, abs=1e-6)


@settings(max_examples=6)
@given(st.lists(rates, min_size=2, max_size=3))
def test_it_agrees_with_a_numerical_solution(pairs):
    prices = np.linspace(0, 1, 101)
    on_the_grid = (prices + sum(gain_by_value_iteration(*pair, prices) for pair in pairs)).min()
    assert on_the_grid - 0.006 <= bound(*pairs) <= on_the_grid + 5e-4


@given(st.lists(rates, min_size=1, max_size=6))
def test_it_lies_between_the_best_channel_and_the_best_belief(pairs):
    best = max(p01 / (p01 + p10) for p01, p10 in pairs)
    assert best - 1e-9 <= bound(*pairs) <= max(max(p01, 1 - p10) for p01, p10 in pairs) + 1e-9


@pytest.mark.parametrize(
    ("name", "regret"), [("five", -1250), ("ten", -1250), ("close", -3330), ("bursty", -8720)]
)
def test_the_papers_scenarios(name, regret):
    assert lagrangian_bound(scenarios.load(name), 100_000).regret == pytest.approx(regret, abs=10)


def test_stretches_between_changes_count_by_their_length():
    taken = scenarios.load("five-taken")
    before, after = (highest_idle_share(taken.chains_at(slot)) for slot in (1, 50_000))
    assert lagrangian_bound(taken, 49_999).idle_share == pytest.approx(before)
    assert lagrangian_bound(taken, 4 * 49_999).idle_share == pytest.approx((before + 3 * after) / 4)


def test_there_is_none_for_many_states():
    assert lagrangian_bound(scenarios.load("twenty"), 1000) is None
