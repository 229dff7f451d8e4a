import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio.sensing import tuning
from cradio.sensing.band import Band, Setup, compare_floors, window_samples
from cradio.sensing.detector import EnergyDetector, decibels
from cradio.sensing.timeline import SampleClock, WindowCutter
from cradio.slot.channels import Channel

RATE, CENTER, WINDOW = 1_024_000, 433e6, 1024
CHANNELS = [Channel(f"c{n}", CENTER + each, 100e3) for n, each in enumerate((-3e5, -1e5, 2e5))]


def noise(windows, seed=0, sigma=0.01):
    parts = np.random.default_rng(seed).standard_normal((windows, 2 * WINDOW), np.float32)
    return (parts * np.float32(sigma)).view(np.complex64)


def tone(offset_hz, amplitude, size=WINDOW):
    return (amplitude * np.exp(2j * np.pi * offset_hz / RATE * np.arange(size))).astype("c8")


def calibrated(samples, false_alarm=0.01, channels=CHANNELS, given=np.nan, baseline=None, **keys):
    setup = Setup(channels, RATE, WINDOW, [given] * len(channels), false_alarm, **keys)
    band = Band(tuning.Tuning(CENTER, tuple(range(len(channels)))), setup)
    band.baseline = baseline
    band.calibrate(spectra(band, samples))
    return band


def levels_db(detector, samples):
    return decibels(detector.powers(detector.measure(samples).spectra))[:, detector.channels]


def spectra(band, samples):
    return band.detector.measure(samples).spectra


def powers(band, samples):
    return band.powers(band.detector.measure(samples))


def states(band, rows, per_slot=1):
    slots = rows[: len(rows) // per_slot * per_slot].reshape(-1, per_slot, rows.shape[1])
    return np.array([band.criteria.judge(each).states for each in slots])


def busy_shares(band, samples, per_slot=1):
    return np.mean(states(band, powers(band, samples), per_slot) == 0, axis=0)


@given(st.floats(-3e4, 3e4), st.integers(200, 5000))
def test_a_tone_has_its_power_in_its_channel_alone(offset, size):
    levels = levels_db(
        EnergyDetector(RATE, CENTER, CHANNELS, size), tone(2e5 + offset, 0.1, size)[None]
    )
    assert levels[0, 2] == pytest.approx(-20, abs=0.05)
    assert levels[0, :2].max() < -80


def test_noise_has_the_power_of_the_channels_width_and_a_notch_hides_the_spike():
    channels = [Channel("dc", CENTER, 100e3), Channel("out", CENTER + RATE / 2, 100e3)]
    detector = EnergyDetector(RATE, CENTER, channels, WINDOW, notch_dc=True)
    levels = levels_db(detector, noise(500) + np.complex64(0.2))
    assert np.mean(10 ** (levels[:, 0] / 10)) == pytest.approx(2e-4 * 100e3 / RATE, rel=0.03)
    assert np.isnan(levels[:, 1]).all()


@pytest.mark.parametrize(
    ("asked", "per_slot", "windows"), [(0.1, 1, 1000), (0.01, 1, 6000), (0.05, 10, 6000)]
)
def test_the_false_alarm_rate_is_the_one_asked_for(asked, per_slot, windows):
    band = calibrated(noise(1024), asked)
    measured = busy_shares(band, noise(windows, 1), per_slot).mean()
    assert measured == pytest.approx(asked, rel=0.3)


def test_a_transmitter_that_never_stops_is_not_learned_as_noise_while_the_floor_drifts():
    carrier = tone(-1e5, 0.014)
    band = calibrated(noise(512) + carrier)
    assert band.never_quiet.tolist() == [False, True, False]
    before = band.criteria.floor_db
    samples, late = noise(1024, 1) + carrier, tone(2e5, 0.014)
    rows, draw = (powers(band, samples), powers(band, samples + late)), np.random.default_rng(0)
    for second in range(0, 600, 2):  # 6 dB in ten minutes, with c2 taken from the first minute on
        band.learn(
            draw.choice(rows[second > 60], 64, replace=False) * 10 ** (second / 1000), second
        )
    samples = (noise(64, 2) + carrier + late) * np.float32(10 ** (second / 2000))
    assert band.criteria.floor_db - before == pytest.approx([6] * 3, abs=0.4)
    assert busy_shares(band, samples) == pytest.approx([0, 1, 1], abs=0.06)


def test_a_signal_that_fills_one_tuning_is_told_by_another():
    quiet, filled = calibrated(noise(256)), calibrated(noise(256, sigma=0.1))
    compare_floors([quiet, filled])
    assert busy_shares(filled, noise(64, 1, sigma=0.1)).tolist() == [1, 1, 1]


@given(st.lists(st.floats(430e6, 436e6), min_size=1, max_size=12), st.sampled_from([25e3, 2e5]))
def test_a_plan_sees_every_channel_and_hops_only_if_it_must_and_beside_them(centers, width):
    channels = [Channel(str(n), center, width) for n, center in enumerate(centers)]
    plan = tuning.plan(channels, RATE)
    assert {index for each in plan for index in each.channels} == set(range(len(centers)))
    assert (len(plan) == 1) == (np.ptp(centers) + width <= RATE) or np.ptp(
        centers
    ) + width > RATE - 2
    for each in plan:
        apart = np.abs(np.array(centers)[list(each.channels)] - each.center_hz)
        assert apart.max() + width / 2 <= RATE / 2 + 1
        assert len(plan) == 1 or apart.min() > width / 2


def test_a_window_fits_its_slot():
    assert window_samples(CHANNELS, RATE, None, 0.01) == 1024
    assert window_samples(CHANNELS, RATE, None, 0.001) == 512


@given(st.lists(st.integers(1, 50), max_size=30), st.integers(1, 20), st.integers(1, 40))
def test_windows_do_not_depend_on_the_chunks(sizes, size, stride):
    samples = np.arange(sum(sizes)).astype(np.complex64)
    cutter = WindowCutter(size, stride)
    chunks = np.split(samples, np.cumsum(sizes))[:-1]
    starts = [window[0].real for chunk in chunks for window in cutter.cut(chunk)[0]]
    assert starts == list(range(0, len(samples) - size + 1, stride))


def test_samples_from_a_backlog_are_timed_by_their_position():
    clock = SampleClock(1000)
    assert clock.arrived(100, now=5.0) == 5.0
    assert clock.arrived(100, now=7.0) == pytest.approx(5.1, abs=1e-3)


@pytest.mark.parametrize("count", [3, 30], ids=["by a matrix", "by reduceat"])
def test_a_steady_tone_has_its_channels_level_in_every_segment(count):
    channels = [Channel(str(n), CENTER + (9 - n) * 17e3, 70e3) for n in range(count)]
    detector = EnergyDetector(RATE, CENTER, channels, WINDOW, notch_dc=True)
    samples = (tone(140e3, 0.1) + tone(-12e3, 0.05) + 0.2)[None]
    peaks = detector.measure(samples).peaks
    assert peaks == pytest.approx(10 ** (levels_db(detector, samples) / 10), rel=0.02, abs=1e-6)
    assert peaks[0, 1] == pytest.approx(0.01, rel=0.01)
