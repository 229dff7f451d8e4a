import numpy as np
import pytest

from cradio.sensing.drift import Drift
from cradio.sensing.threshold import states_of

SHAPES = {
    "up": lambda x: 6 * x,
    "down": lambda x: -6 * x,
    "a day": lambda x: 5 * np.sin(2 * np.pi * x),
    "step up": lambda x: 6 * (x > 0.4),
    "step down": lambda x: -9 * (x > 0.7),
    "dip": lambda x: -20 * (abs(x - 0.5) < 0.1),
}


def band(slots, shares=(0.2, 0.5, 0.8, 0.6), snr=8, spread=0.5):
    random = np.random.default_rng(slots)
    idle = random.random((slots, len(shares))) < shares
    return idle, -95 + snr * ~idle + random.normal(0, spread, idle.shape)


def judge(levels, first=None, pieces=1):
    levels = levels.astype(np.float32)
    drift = Drift(levels[:first], np.zeros(levels.shape[1]))
    shifts = np.concatenate([drift.shifts_db(each) for each in np.array_split(levels, pieces)])
    states = states_of(levels - shifts[:, None], np.array(drift.threshold.threshold_db))
    return states, " ".join(drift.remarks())


@pytest.mark.parametrize("first", [None, 1000])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_threshold_follows_the_gain(shape, first):
    idle, levels = band(6000)
    levels += SHAPES[shape](np.linspace(0, 1, len(idle)))[:, None]
    states, said = judge(levels, first)
    assert np.mean(states == idle) > 0.98
    assert "threshold followed" in said
    np.testing.assert_array_equal(judge(levels, first, pieces=37)[0], states)


@pytest.mark.parametrize("shares", [(0.5,), (0.2, 0.5, 0.8)])
@pytest.mark.parametrize("span", [slice(0, 2500), slice(1000, 2000), slice(500, None)])
def test_a_transmitter_over_every_channel_is_never_learned_as_noise(shares, span):
    idle, levels = band(3000, shares, snr=25)
    levels[span] = np.maximum(levels[span], band(3000, [0] * len(shares), snr=10)[1][span])
    idle[span] = False
    states, said = judge(levels)
    np.testing.assert_array_equal(states, idle)
    assert "no channel comes down to the noise floor" in said


@pytest.mark.parametrize("slots", [5, 60, 5000])
@pytest.mark.parametrize("shares", [(0.5,), (0.01, 0.01), (0.2, 0.9, 0.5), [0.7] * 100])
@pytest.mark.parametrize("spread", [0, 0.5, 2])
def test_a_steady_floor_is_left_alone(slots, shares, spread):
    assert "followed" not in judge(band(slots, shares, 30, spread)[1], 2000)[1]
