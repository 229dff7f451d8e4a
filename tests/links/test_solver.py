import itertools

import numpy as np
import pytest

from cradio.links.assignment import Spans, assign
from cradio.plugin import Channel


@pytest.mark.parametrize("bonus", [0, 8, 1e5])
def test_the_assignment_is_the_best_however_large_the_gains(bonus):
    draws, spans = np.random.default_rng(0), Spans([Channel(name) for name in "abcd"])
    for _ in range(100):
        gains = (draws.random((3, 4)) + bonus * np.array([[1], [2], [3]])) * [1, 1, 0, 1]
        best = max(gains[range(3), each].sum() for each in itertools.permutations(range(4), 3))
        assert gains[range(3), assign(gains, spans)].sum() == pytest.approx(best, abs=1e-6)
