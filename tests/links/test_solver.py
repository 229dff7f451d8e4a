import itertools

import numpy as np
import pytest

from cradio.links import solver
from cradio.links.assignment import Spans, assign
from cradio.plugin import Channel


@pytest.mark.parametrize("bonus", [0, 8, 1e5])
def test_the_assignment_is_the_best_however_large_the_gains(bonus):
    draws, spans = np.random.default_rng(0), Spans([Channel(name) for name in "abcd"])
    for _ in range(100):
        gains = (draws.random((3, 4)) + bonus * np.array([[1], [2], [3]])) * [1, 1, 0, 1]
        best = max(gains[range(3), each].sum() for each in itertools.permutations(range(4), 3))
        assert gains[range(3), assign(gains, spans)].sum() == pytest.approx(best, abs=1e-6)


def test_without_lap_every_tie_is_broken_as_lap_breaks_it(monkeypatch):
    draws, cases = np.random.default_rng(1), []
    for size, top in itertools.product([2, 3, 5, 9, 17] * 5, [2, 4, 30, 10**7]):
        alike = draws.integers(0, top, size) * draws.integers(1, 4, (size, 1))
        for gains in (draws.integers(0, top, (size, size)), alike + draws.integers(0, 2, size)):
            gains[draws.integers(1, size + 1) :] = 0
            cases += [gains * -(2.0**-40), gains.T.copy() * -(2.0**-40)]
    assert solver.lap, "this test compares with lap: pip install lap"
    expected = [solver.solve(costs) for costs in cases]
    monkeypatch.setattr(solver, "lap", None)
    assert [solver.solve(costs) for costs in cases] == expected
