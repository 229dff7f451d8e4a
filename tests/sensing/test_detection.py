"""Narrow, weak and pulsed signals, and what a radio's own front end adds to them."""

import numpy as np
import pytest

from cradio.errors import InputError
from cradio.sensing.recorded import RecordingDetector
from cradio.slot.channels import Channel
from cradio_adapters.sdr.diagnosis import ImageMonitor, calibration_notices
from tests.sensing.test_sensing import (
    CENTER,
    RATE,
    WINDOW,
    busy_shares,
    calibrated,
    noise,
    powers,
    spectra,
)

WIDE = [Channel("a", CENTER - 210e3, 380e3), Channel("b", CENTER + 210e3, 380e3)]
AROUND_DC = [Channel("a", CENTER, 300e3), Channel("b", CENTER + 300e3, 100e3)]
DENSITY = 2e-4 / RATE  # of `noise`


def signal(windows, offset_hz, width_hz, snr_db, seed=9):
    """Noise in this width, so far above the noise there."""
    spectrum = np.fft.fft(noise(windows, seed).ravel())
    spectrum[np.abs(np.fft.fftfreq(len(spectrum), 1 / RATE) - offset_hz) > width_hz / 2] = 0
    return (np.fft.ifft(spectrum) * 10 ** (snr_db / 20)).astype("c8").reshape(windows, WINDOW)


def spur(windows, offset_hz, db):
    """So far above the noise in 400 kHz."""
    wave = np.exp(2j * np.pi * offset_hz / RATE * np.arange(windows * WINDOW))
    return (wave * np.sqrt(DENSITY * 400e3 * 10 ** (db / 10))).astype("c8").reshape(-1, WINDOW)


def baseline_of(samples, channels):
    return calibrated(samples, channels=channels).spectrum


def notices(band):
    images = ImageMonitor()
    images.start([band])
    return " ".join([*calibration_notices([band])[0], *images.notices.values()])


@pytest.mark.parametrize("offset", [-393e3, -251e3, -100e3])
@pytest.mark.parametrize("at_start", [False, True])
def test_a_narrow_carrier_makes_its_wide_channel_busy(offset, at_start):
    band = calibrated(noise(300) + signal(300, offset, 12.5e3, 10) * at_start, 1e-3, WIDE)
    samples = noise(200, 1) + signal(200, offset, 12.5e3, 10, 2)
    assert busy_shares(band, samples, 10).tolist() == [1, 0]
    assert busy_shares(band, samples)[0] > 0.95 or offset == -393e3  # which is at the very edge
    assert ("'a': busy throughout the calibration, from a narrow" in notices(band)) == at_start


def test_a_pulse_is_heard_wherever_it_falls_among_the_windows():
    band = calibrated(noise(300), 1e-3, WIDE)
    stride = band.detector.periodogram.stride
    pulse = spur(1, -200e3, 15)[0, :20] * np.hanning(20).astype("f4") * 2
    for start in range(WINDOW // 2, WINDOW // 2 + stride, 7):
        samples = noise(2, start).ravel()
        samples[start : start + 20] += pulse
        windows = np.array([samples[:WINDOW], samples[stride : stride + WINDOW]])
        assert busy_shares(band, windows, 2)[0] == 1


def test_a_strong_signal_that_fills_its_channel_leaves_the_next_one_idle():
    channels = [Channel("a", CENTER + 120e3, 200e3), Channel("b", CENTER + 330e3, 200e3)]
    band = calibrated(noise(300), 1e-3, channels)
    samples = noise(200, 1) + signal(200, 120e3, 200e3, 25)
    assert busy_shares(band, samples, 10).tolist() == [1, 0]


def test_a_given_threshold_judges_the_total_power_of_each_window_alone():
    given = 10 * np.log10(DENSITY * 380e3) + 3
    band = calibrated(noise(100), channels=WIDE, given=given)
    assert busy_shares(band, noise(100, 1) + signal(100, -2e5, 12.5e3, 10), 10).tolist() == [0, 0]
    samples = noise(10, 2)
    samples[3] += spur(1, 2e5, 3)[0]
    reading = band.criteria.judge(powers(band, samples))
    assert reading.states.tolist() == [1, 0]
    assert (reading.levels_db > given).tolist() == [False, True]


@pytest.mark.parametrize(("offset", "width"), [(-210e3, 380e3), (0, RATE)], ids=["one", "all"])
def test_with_a_baseline_a_weak_signal_from_the_start_is_never_learned(offset, width):
    samples = noise(640, 1) + signal(640, offset, width, -3)
    band = calibrated(samples, 1e-3, WIDE, baseline=baseline_of(noise(1000), WIDE))
    rows = powers(band, samples)
    for second in range(0, 3000, 10):
        band.learn(rows[second % 576 :][:64], second)
    assert busy_shares(band, samples, 10) == pytest.approx([1, int(width == RATE)], abs=0.02)


def test_a_baseline_follows_a_little_drift_and_an_operators_word():
    baseline = baseline_of(noise(1000), WIDE)
    band = calibrated(noise(300, 1, 0.0107), 1e-3, WIDE, baseline=baseline)
    assert busy_shares(band, noise(200, 2, 0.0107), 10).tolist() == [0, 0]
    band.calibrate(spectra(band, noise(300, 3, 0.02)), trust_level=True)
    assert busy_shares(band, noise(200, 4, 0.02), 10).tolist() == [0, 0]


def test_without_one_it_gets_a_notice_where_the_other_channels_are_quieter():
    band = calibrated(noise(300) + signal(300, -210e3, 380e3, -3), channels=WIDE)
    assert notices(band).startswith("'a': its level was 1.")
    assert notices(calibrated(noise(300), channels=WIDE)) == ""


@pytest.mark.parametrize(
    ("own", "words"),
    [
        (lambda seed: spur(400, 61_300, 0), "narrow signal at 433.061"),
        (lambda seed: spur(400, 61_300, 30), "narrow signal at 433.061"),
        (lambda seed: signal(400, 0, 50e3, 12, seed), "hump at the centre"),
    ],
    ids=["spur", "strong spur", "hump"],
)
def test_a_spur_or_a_hump_is_busy_and_named_until_either_fix_is_applied(own, words):
    start, later = noise(400, 1) + own(11), noise(400, 2) + own(12)
    band = calibrated(start, 1e-3, AROUND_DC)
    assert busy_shares(band, later, 10).tolist() == [1, 0]
    text = notices(band)
    assert words in text
    center, width = (float(each[:-1]) for each in text.split('"')[1].split("/"))
    ignore = [(center * 1e6 - width * 500, center * 1e6 + width * 500)]
    for fix in ({"ignore": ignore}, {"baseline": baseline_of(noise(400, 3) + own(13), AROUND_DC)}):
        band = calibrated(start, 1e-3, AROUND_DC, **fix)
        assert busy_shares(band, later, 10).max() < 0.06
        assert busy_shares(band, later + signal(400, -90e3, 12.5e3, 10), 10)[0] == 1
        assert notices(band) == ""


def test_a_spur_is_named_if_it_exceeds_a_given_threshold():
    given = 10 * np.log10(DENSITY * 380e3) + 6
    weak, strong = (
        notices(calibrated(noise(200) + spur(200, 61_300, db), channels=WIDE, given=given))
        for db in (0, 10)
    )
    assert weak == ""
    assert strong.startswith("'b': busy throughout the calibration, from a narrow signal at 433.06")
    assert "baseline" not in strong


def test_an_iq_image_stays_busy_and_is_named_but_a_signal_of_its_own_is_not():
    strong = signal(300, 150e3, 40e3, 45)
    band = calibrated(samples := noise(300) + strong + 0.0316 * strong.conj(), channels=WIDE)
    assert busy_shares(band, samples, 10).tolist() == [1, 1]
    assert "'a': what makes it busy at 432.85" in notices(band)
    assert "'a': busy throughout" not in notices(band)
    beside = calibrated(noise(300) + strong + signal(300, -300e3, 40e3, 15), channels=WIDE)
    assert "IQ image" not in notices(beside)
    seldom = signal(300, -150e3, 40e3, 38, 4) * (np.arange(300) < 3)[:, None]
    assert "IQ image" not in notices(calibrated(noise(300) + strong + seldom, channels=WIDE))


def test_a_channel_that_is_wholly_ignored_is_refused():
    with pytest.raises(InputError, match="nothing is left of the channel 'b'"):
        calibrated(noise(50), channels=WIDE, ignore=[(CENTER, CENTER + 500e3)])


def test_a_filter_that_cuts_into_a_channel_raises_no_more_false_alarms():
    def filtered(windows, seed):
        return signal(windows, 0, 600e3, 0, seed) + noise(windows, seed + 1, 0.001)

    band = calibrated(filtered(600, 1), 0.02, WIDE, filter_hz=600e3)
    assert busy_shares(band, filtered(2000, 3), 2).max() < 0.035


@pytest.mark.parametrize("given", [np.nan, 10 * np.log10(DENSITY * 380e3) + 3])
def test_a_late_packet_is_told_from_a_pulse(given):
    band, granted = calibrated(noise(300), 1e-6, WIDE, given), np.array([True, False])

    def end_of_packets(start, length, db):
        samples = noise(8, 1).ravel()
        samples[start : start + length] += spur(8, -200e3, db).ravel()[:length]
        return band.criteria.end_of_packets(powers(band, samples.reshape(8, -1)), granted)

    for start in range(2 * WINDOW, 3 * WINDOW, 97):
        assert end_of_packets(start, 20, 25) == 0
        for db in (6, 40):
            assert end_of_packets(start, WINDOW, db) in (4, 5)
            assert end_of_packets(0, start, db) > start / WINDOW


@pytest.mark.parametrize(("offset", "found"), [(21e3, 1), (398e3, 1), (405e3, 0), (13e3, 0)])
def test_a_recording_shows_a_carrier_just_inside_a_channels_edge(offset, found):
    detector = RecordingDetector(RATE, CENTER, WIDE, 10 * WINDOW, notch_dc=False)
    samples = noise(200) + spur(200, offset, -5 if found else 15)
    assert detector(samples.reshape(20, -1))[1].mean(axis=0).tolist() == [0, found]
