import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio.errors import InputError
from cradio.simulation.chains import Chain

LINE = [[0.5, 0.5, 0], [0.25, 0.5, 0.25], [0, 0.5, 0.5]]
chances = st.sampled_from([0.5, 1.0]) | st.floats(1e-6, 0.999999)


def test_two_states_by_hand():
    chain = Chain.gilbert_elliott(0.1, 0.3)
    assert chain.matrix == pytest.approx(np.array([[0.9, 0.1], [0.3, 0.7]]))
    assert chain.stationary == pytest.approx([0.75, 0.25])
    assert chain.mean([0.1, 1]) == pytest.approx(0.325)
    assert chain.eigenvalue_gap == pytest.approx(0.4)
    assert chain.hitting_times == pytest.approx(np.array([[0, 10], [10 / 3, 0]]))


def test_three_states_by_hand():
    # To reach state 2: h0 = 2 + h1 and h1 = 1 + h0 / 4 + h1 / 2. The eigenvalues are 1, 1/2, 0.
    chain = Chain(LINE)
    assert chain.stationary == pytest.approx([0.25, 0.5, 0.25])
    assert chain.eigenvalue_gap == pytest.approx(0.5)
    assert chain.hitting_times == pytest.approx(np.array([[0, 2, 8], [6, 0, 6], [8, 2, 0]]))
    assert chain.reversible
    assert chain.aperiodic


def test_a_cycle_is_neither_reversible_nor_aperiodic():
    chain = Chain([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
    assert not chain.reversible
    assert not chain.aperiodic


def test_a_very_sticky_chain_keeps_its_digits():
    assert Chain.gilbert_elliott(1e-12, 3e-12).stationary == pytest.approx([0.75, 0.25], rel=1e-12)


def test_a_long_ring_is_irreducible():
    assert Chain(np.roll(np.eye(127), 1, axis=1)).stationary == pytest.approx([1 / 127] * 127)


def test_thirds_may_be_typed_with_three_digits():
    assert Chain([[0.333] * 3] * 3).matrix == pytest.approx(np.full((3, 3), 1 / 3))


@pytest.mark.parametrize(("p01", "p10", "state"), [(0, 1, 0), (1, 0, 1)])
@pytest.mark.parametrize("before", [0, 1])
def test_constant_channels_hold_at_the_extreme_draws(p01, p10, state, before):
    chain = Chain.gilbert_elliott(p01, p10)
    draws = [0, 0.5, np.nextafter(1, 0)]
    assert chain.stationary[state] == 1
    assert {chain.first_state(draw) for draw in draws} == {state}
    assert set(chain.walk(before, np.array(draws))) == {state}


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.5, 0.4], [0.5, 0.5]], "not stochastic: the row of state 0 sums to 0.9"),
        ([[0.5, 0.5], [-0.1, 1.1]], "not stochastic: the chance from state 1 to state 0 is -0.1"),
        ([[0.5, float("nan")], [0.5, 0.5]], "not stochastic"),
        ([[1, 0], [0, 1]], "not irreducible: state 0 never leads to state 1"),
        ([[0.5, 0.5], [0, 1]], "not irreducible: state 1 never leads to state 0.*always idle"),
        ([[0.5, 0.5, 0], [0.5, 0.5, 0], [0.2, 0.3, 0.5]], "state 0 never leads to state 2"),
        ([[0.5, 0.5], [1]], "square"),
        ([[0.5, 0.5]], "square"),
        ([[1]], "square"),
        ([], "square"),
        (np.full((128, 128), 1 / 128), "2 to 127 states"),
    ],
)
def test_unfit_matrices_are_refused(matrix, message):
    with pytest.raises(InputError, match=message):
        Chain(matrix)


@given(chances, chances, st.integers(0, 1), st.integers(1, 200), st.integers(0, 99))
def test_the_walk_by_addition_is_the_plain_walk(p01, p10, state, length, seed):
    draws = np.random.default_rng(seed).random(length)
    path = Chain.gilbert_elliott(p01, p10).walk(state, draws)
    plain = [state := int(draw >= (p10 if state else 1 - p01)) for draw in draws]
    assert path.tolist() == plain


@given(st.integers(2, 30), st.integers(0, 999))
def test_the_laws_solve_their_equations(size, seed):
    weights = np.random.default_rng(seed).random((size, size)) ** 4 + 1e-6
    chain = Chain(weights / weights.sum(axis=1, keepdims=True))
    assert chain.stationary @ chain.matrix == pytest.approx(chain.stationary)
    # One step and then the rest; from a state to itself, that is its return time.
    times = chain.hitting_times
    assert 1 + chain.matrix @ times == pytest.approx(times + np.diag(1 / chain.stationary))
