import math

import pytest

from cradio.errors import InputError
from cradio.simulation import scenarios, theory
from cradio.simulation.chains import Chain

# Idle shares 0.8, 0.6 and 0.2, with eigenvalue gaps 0.5, 0.5 and 0.25.
CHAINS = [Chain.gilbert_elliott(*rates) for rates in ((0.4, 0.1), (0.3, 0.2), (0.05, 0.2))]
MODEL = theory.constants(CHAINS, (0, 1))
L = 360 + 240 * math.sqrt(2)  # 30 / (0.25 (3 - 2 sqrt 2))


def test_the_constants_by_hand():
    assert MODEL.means == pytest.approx([0.8, 0.6, 0.2])
    assert MODEL.eigenvalue_gaps == pytest.approx([0.5, 0.5, 0.25])
    assert MODEL.hitting_times == pytest.approx([10, 5, 20])
    assert (MODEL.pi_min, MODEL.pi_hat_max, MODEL.A_max, MODEL.L) == pytest.approx((0.2, 0.8, 5, L))
    # 0.0004 x 0.25 / (192 x 9 x 4 x 1 x 0.64)
    assert MODEL.I(0.02) == pytest.approx(1e-4 / 4423.68)


def test_the_constants_of_three_states_by_hand():
    model = theory.constants([Chain([[0.5, 0.5, 0], [0.25, 0.5, 0.25], [0, 0.5, 0.5]])], (1, 2, 3))
    assert (model.r_max, model.A_max, *model.hitting_times) == pytest.approx((6, 24, 8))
    assert pytest.approx(18) == model.L / L
    assert model.I(1) == pytest.approx(0.5 / (192 * 64 * 9 * 36 * 0.75**2))


def test_l_of_the_papers_first_scenario():
    five = scenarios.load("five")
    assert round(theory.constants(five.chains, five.rewards).L) == 705


def test_theorem_1_by_hand():
    bound = theory.theorem_1(MODEL, epsilon=0.02, delta=0.01)
    root, base = math.sqrt(2 * L), 1 / math.log(2)
    c1 = 5 + 15 * (0.2 * (2 * base + 0.2 * root) + 0.6 * (2 * base + 0.15 * root))
    c2 = 4 * (0.2 + 0.6) * 88_473_600  # 2 / I outweighs the other terms
    c3 = 3 * 5 + 0.2 * 5 + 0.6 * 20
    assert pytest.approx((c1, c2, c3)) == (bound.C1, bound.C2, bound.C3)
    log = math.log(256)
    assert bound.at(256) - c2 * log == pytest.approx(4 * c1 + c3 * math.log(log, 4))


def test_theorem_1_explores_only_the_close_channel_at_the_rate_of_delta():
    # The far channel is in the set K, since 0.36 - 0.04 > 0.04.
    bound = theory.theorem_1(MODEL, epsilon=0.02, delta=1e-6)
    assert pytest.approx(4 * (0.2 * 4e6 * L + 0.6 * 88_473_600)) == bound.C2


@pytest.mark.parametrize(
    ("chains", "message"),
    [
        (CHAINS[:1], "one best channel"),
        ([CHAINS[0], CHAINS[0]], "one best channel"),
        ([CHAINS[0], Chain.gilbert_elliott(1, 1)], "aperiodic"),
        ([CHAINS[0], Chain.gilbert_elliott(0, 1)], "visit all of its states"),
    ],
)
def test_a_model_outside_the_theorem_gets_no_bound(chains, message):
    with pytest.raises(InputError, match=message):
        theory.theorem_1(theory.constants(chains, (0, 1)))


def test_delta_must_be_below_the_squared_gap():
    with pytest.raises(InputError, match=r"between 0 and 0\.04"):
        theory.theorem_1(MODEL, delta=0.05)
