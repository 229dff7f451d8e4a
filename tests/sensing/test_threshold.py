import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio.sensing.threshold import choose_threshold


@given(st.floats(-120, 40), st.floats(0.1, 1.2), st.floats(12, 60), st.floats(0.005, 0.99))
def test_it_parts_noise_from_signals_however_busy_the_band(floor, spread, snr, busy_share):
    random = np.random.default_rng(0)
    busy = random.random(5000) < busy_share
    levels = floor + spread * random.standard_normal(5000) + snr * busy
    chosen = choose_threshold(levels)
    assert np.mean((levels > chosen.threshold_db) == busy) > 0.999
    assert chosen.floor_db == pytest.approx(floor, abs=0.6)
    assert not chosen.doubt


def test_a_weak_signal_is_found_beside_a_strong_one():
    levels = np.random.default_rng(1).normal([-90, -90, -84, -30], 0.5, (1000, 4))
    assert -88 < choose_threshold(levels).threshold_db < -86


@pytest.mark.parametrize("averaged", [1, 8, 1000])
def test_noise_alone_is_idle_and_said_to_be_one_class(averaged):
    levels = 10 * np.log10(np.random.default_rng(2).gamma(averaged, size=20_000))
    chosen = choose_threshold(levels)
    assert np.mean(levels > chosen.threshold_db) < 0.002
    assert "no two classes" in chosen.doubt


def test_silence_is_the_floor_only_where_there_is_no_other():
    assert -200 < choose_threshold(np.repeat([-200.0, -10], 50)).threshold_db < -10
    assert -70 < choose_threshold(np.repeat([-200.0, -70, -10], 50)).threshold_db < -10
    assert choose_threshold(np.array([np.nan, np.inf])).doubt
