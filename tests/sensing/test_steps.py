"""A band whose whole level changes, in simulated time."""

from typing import NamedTuple

import numpy as np
import pytest

from cradio.sensing import iq
from cradio.slot.channels import BUSY, IDLE, UNKNOWN, Channel
from tests.sensing.test_sensing import (
    CENTER,
    CHANNELS,
    calibrated,
    noise,
    powers,
    spectra,
    states,
    tone,
)

WINDOWS_A_SECOND = 40
NOISE = noise(2048, seed=7)
CARRIERS = np.array([tone(each.center_hz - CENTER, 0.014) for each in CHANNELS])  # 10 dB


class Outcome(NamedTuple):
    truth: np.ndarray
    states: np.ndarray

    @property
    def wrongly_idle(self):
        return int(((self.truth == BUSY) & (self.states == IDLE)).sum())

    @property
    def right(self):
        return (self.truth == self.states).mean()


class Scene:
    """By default c0 is always on, c1 half the time, and c2 never."""

    def __init__(self, duty=(1, 0.5, 0), seed=0, given=np.nan, spike=0):
        self.duty, self.spike, self.random = duty, spike, np.random.default_rng(seed)
        self.now, self.causes = 0.0, []
        self.band = calibrated(self.samples(300)[1], 1e-4, given=given)

    def samples(self, windows, gain_db=0, noise_db=0):
        on = self.random.random((windows, 3)) < self.duty
        samples = NOISE[self.random.integers(len(NOISE), size=windows)] * 10 ** (noise_db / 20)
        samples = (samples + on.astype("f4") @ CARRIERS + self.spike) * 10 ** (gain_db / 20)
        return np.where(on, BUSY, IDLE), samples.astype("c8")

    def play(self, seconds, gain_db=0, noise_db=0, windows_a_second=WINDOWS_A_SECOND, step=4):
        truth, samples = self.samples(round(seconds * windows_a_second), gain_db, noise_db)
        levels, judged = powers(self.band, samples), []
        for start in range(0, len(levels), step):
            self.now += step / windows_a_second
            judged.extend(states(self.band, levels[start : start + step]))
            if change := self.band.learn(levels[start : start + step], self.now):
                self.causes.append(change.cause.name)
        return Outcome(truth, np.array(judged))


@pytest.mark.parametrize("duty", [(1, 0.5, 0), (0, 0, 0)], ids=["signals", "noise alone"])
@pytest.mark.parametrize(("seconds", "db"), [(0.2, -20), (3, -20), (20, -6), (5, -3), (9, -60)])
def test_a_dip_hides_no_transmitter_and_leaves_no_trace(duty, seconds, db):
    scene = Scene(duty)
    before = scene.band.criteria.floor_db
    assert scene.play(seconds, db).wrongly_idle == 0
    assert scene.play(4).wrongly_idle == 0
    assert scene.play(3).right > 0.99
    assert scene.band.criteria.floor_db == pytest.approx(before, abs=0.4)
    assert scene.causes == (["DIP"] if seconds < 1 else ["FALL", "RETURN"])


@pytest.mark.parametrize("db", [-30, -6, -2.5, 1.5, 3, 6, 20])
@pytest.mark.parametrize("duty", [(1, 0.5, 0), (0, 0.5, 0)])
def test_a_lasting_change_of_gain_is_followed(db, duty):
    scene = Scene(duty, seed=1)
    assert scene.play(5, db).wrongly_idle == 0
    assert scene.play(3, db).right > 0.99
    assert len(scene.causes) == 1


@pytest.mark.parametrize("db_a_second", [-2, -0.3, 0.3, 2])
def test_a_slow_change_of_gain_is_followed(db_a_second):
    scene = Scene(seed=2)
    for db in np.arange(0, 8, abs(db_a_second) / 5) * np.sign(db_a_second):
        assert scene.play(0.2, db).wrongly_idle == 0
    scene.play(5, db)
    assert scene.play(3, db).right > 0.99


def test_the_dc_spike_shows_a_change_of_gain_in_an_empty_band():
    scene = Scene((0, 0, 0), spike=0.01)
    scene.play(4, 6)
    assert scene.play(3, 6).right > 0.99


@pytest.mark.parametrize("duty", [(1, 0.5, 0), (0, 0, 0)], ids=["signals", "noise alone"])
@pytest.mark.parametrize("db", [3, 6, 20])
def test_a_transmitter_that_fills_the_band_for_an_hour_stays_busy(duty, db):
    scene = Scene(duty, spike=0.01)
    scene.play(3, noise_db=db)
    assert (scene.play(3600, noise_db=db, windows_a_second=0.25).states == BUSY).all()
    assert 10 * np.log10(scene.band.criteria.doubted_rise) == pytest.approx(db, abs=0.5)
    scene.play(1)
    assert scene.play(3).right > 0.99
    assert scene.causes == ["DOUBT", "TEMPORARY_RISE"]


def test_a_transmitter_that_fades_in_over_the_band_is_not_learned():
    scene = Scene()
    for db in np.arange(0, 10, 0.25):
        scene.play(1, noise_db=db)
    assert (scene.play(3, noise_db=10).states == BUSY).all()


def test_a_transmitter_that_makes_up_for_a_fall_of_the_gain_is_not_learned():
    scene = Scene()
    scene.play(5, -4)
    scene.play(5, -4, noise_db=4)
    assert scene.causes == ["FALL", "DOUBT"]


@pytest.mark.parametrize("seed", range(3))
def test_after_any_run_of_gains_no_transmitter_was_hidden_and_the_states_are_right(seed):
    scene = Scene(seed=seed)
    for _ in range(6):
        db = scene.random.uniform(-30, 15)
        assert scene.play(scene.random.choice([0.1, 0.5, 2, 5]), db).wrongly_idle == 0
    assert scene.play(6, db).wrongly_idle == 0
    assert scene.play(3, db).right > 0.99


def test_a_steady_band_has_no_changes_and_no_unknown_states():
    scene = Scene(seed=3)
    assert UNKNOWN not in scene.play(60).states
    assert scene.causes == []


def test_many_narrow_channels_whose_noise_swings_widely_have_no_unknown_states():
    channels = [Channel(str(n), CENTER + (n - 30) * 11e3, 8e3) for n in range(60)]
    band = calibrated(NOISE[:600], 1e-3, channels)
    assert UNKNOWN not in states(band, powers(band, NOISE[600:]))


def test_a_given_threshold_falls_with_the_band_and_comes_back():
    scene = Scene(given=-42)
    assert scene.play(4, -20).wrongly_idle == 0
    assert scene.play(2, -20).right == 1
    scene.play(4)
    assert scene.band.criteria.threshold_db(1).tolist() == [-42] * 3


@pytest.mark.parametrize(("far_db", "followed"), [(6, 1), (0, 0)])
def test_a_far_tuning_tells_whether_a_rise_is_the_radios_own(far_db, followed):
    near, far = Scene((0, 0, 0)), Scene((0, 0, 0), seed=1)
    near.play(3, 6)
    near.band.settle_doubt(far.band, spectra(far.band, far.samples(48, far_db)[1]))
    assert near.play(2, 6).right == pytest.approx(followed, abs=0.01)


def test_a_gap_in_a_window_is_not_real_but_coarse_noise_is():
    windows = noise(4)
    windows[1], windows[2, 500:630] = 0.3 - 0.1j, 0
    windows[3] = np.round(windows[3] * 50)  # most samples of a quiet 8-bit radio are equal
    assert iq.stuck(windows).tolist() == [False, True, True, False]
