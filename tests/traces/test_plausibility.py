"""Levels and times that are not what they seem are read right, or doubted with the flag to give."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cradio.errors import InputError
from cradio.traces import stream
from tests.support import cradio, cradio_json
from tests.traces import writers
from tests.traces.tables.labs import HEAD, LEVELS, SLOTS, STATES, TIMES, UNIX, long, timed, wide
from tests.traces.writers import lines, npy, occupancy

pytestmark = pytest.mark.filterwarnings("error")
TRUTH = STATES.tolist()
IDLE = occupancy(1, 300)


def two_classes(noise, signal, seed=0, states=IDLE):
    """Each class is a mean and a standard deviation."""
    random = np.random.default_rng(seed)
    return np.where(
        states, random.normal(*noise, states.shape), random.normal(*signal, states.shape)
    )


@settings(max_examples=25, derandomize=True)
@given(st.integers(0, 999), st.floats(-110, 40), st.floats(0.5, 12), st.floats(11, 15))
def test_the_threshold_finds_the_valley_above_noise_of_any_width(
    tmp_path_factory, seed, floor, sigma, apart
):
    floor = max(floor, 60) if floor > -60 else floor
    levels = two_classes((floor, sigma), (floor + max(20, apart * sigma), sigma * 1.2), seed)
    np.save(path := tmp_path_factory.getbasetemp() / "wide.npy", levels.round())
    assert np.mean(writers.read(path).states == IDLE) > 0.995


@pytest.mark.parametrize(
    ("unit", "noise", "signal", "top"),
    [
        ("energy", (30, 9), (170, 30), 255),
        ("energy", (2, 8), (230, 30), 255),
        ("percent", (12, 4), (70, 9), 100),
    ],
)
def test_energy_and_percent_are_read_with_the_flag_or_without(load, unit, noise, signal, top):
    data = lines(two_classes(noise, signal).round().clip(0, top))
    for options in ({}, {"level_unit": unit}):
        trace = load(data, **options)
        assert (trace.states, trace.doubts) == (IDLE.tolist(), [])


@pytest.mark.parametrize("signal", [(55, 7), (70, 1)])
@pytest.mark.parametrize("threshold", [None, 82, -82])
def test_rssi_without_its_sign_is_doubted_until_the_flag_is_given(load, signal, threshold):
    data = lines(two_classes((94, 1.2), signal).round())
    assert "--level-unit negated-db" in load(data, threshold_db=threshold).doubts[0]
    trace = load(data, threshold_db=threshold, level_unit="negated-db")
    assert (trace.states, trace.doubts) == (IDLE.tolist(), [])


def test_positive_decibels_and_a_steady_transmitter_are_not_doubted(load):
    for noise, signal in (((12, 1), (45, 6)), ((-100, 2), (-50, 0.2)), ((0, 1), (25, 3))):
        trace = load(lines(two_classes(noise, signal).round(1)))
        assert (trace.states, trace.doubts) == (IDLE.tolist(), [])


def test_the_unit_overrides_the_guess_of_linear_power(load):
    power = two_classes((2, 0.2), (150, 9)).round(2)
    np.testing.assert_allclose(load(lines(power)).levels, power)
    levels = load(lines(power), level_unit="mW").levels
    np.testing.assert_allclose(levels, 10 * np.log10(power), atol=1e-4)


STEPS = np.arange(3000)
NOISE = np.random.default_rng(2).normal(size=3000)


@pytest.mark.parametrize(
    "samples",
    [NOISE, 900 * np.sin(STEPS / 9) * (STEPS % 700 < 300) + NOISE, 128 + 90 * np.sin(STEPS / 7)],
    ids=["noise", "bursts", "a tone from an unsigned converter"],
)
def test_a_waveform_is_doubted(load, samples):
    assert "waveform" in load(npy(samples)).doubts[0]
    assert "waveform" not in load(npy(samples), level_unit="db").notices


@pytest.mark.parametrize("signal", [(-95, 1), (-86, 9)], ids=["one class", "no valley"])
def test_levels_without_two_classes_are_doubted_until_a_threshold_is_given(load, signal):
    data = lines(two_classes((-95, signal[1]), signal).round(1))
    assert "--threshold" in load(data).doubts[0]
    assert not load(data, threshold_db=-85).doubts


def test_the_lowest_few_of_one_wide_class_are_not_trusted_as_noise(load):
    for seed in range(20):
        data = lines(two_classes((25, 11), (50, 16), seed).round().clip(0))
        assert load(data).doubts


def test_a_threshold_in_another_unit_is_doubted(load):
    assert "unit" in load(lines(two_classes((30, 3), (150, 9))), threshold_db=-85).doubts[0]


@pytest.mark.parametrize(
    "time",
    [
        lambda n: UNIX[n] if n >= 20 else 7 + 2 * n,
        lambda n: 1000 * (UNIX[n] if n >= 50 else 2 * n),
        lambda n: TIMES[n] if n >= 20 else f"2000-01-01 00:00:{2 * n:02}",
    ],
    ids=["seconds", "milliseconds", "dates"],
)
def test_a_clock_that_is_set_leaves_no_gap(load, time):
    trace = load(wide(HEAD, lambda n, v: [time(n), *v]))
    assert (trace.states, trace.slot, trace.doubts) == (TRUTH, 2, [])
    assert "clock being set" in trace.notices


@pytest.mark.parametrize("order", [[*range(50), *range(30, SLOTS)], [*range(SLOTS)] * 2])
@pytest.mark.parametrize("values", [LEVELS, STATES])
def test_rows_written_twice_are_read_once(load, monkeypatch, order, values):
    monkeypatch.setattr(stream, "CHUNK_BYTES", 1500)
    pairs = [(n, c) for n in order for c in range(4)]
    for data in (
        wide(HEAD, timed, values, order),
        long("time,channel,value", lambda n, c, v: [TIMES[n], 11 + c, v], values, lambda _: pairs),
    ):
        trace = load(data)
        assert (trace.states, trace.doubts) == (TRUTH, [])


def test_a_file_with_each_line_twice_is_read_once(load):
    numbered = wide("slot,a,b,c,d", lambda n, v: [n, *v], order=[*range(50), *range(20, SLOTS)])
    assert load(numbered).states == TRUTH
    readings = long("", lambda n, c, v: [TIMES[n], 11 + c, v])
    for data, options in ((readings, {}), (writers.rtl_power(STATES), writers.SWEPT)):
        twice = b"".join(2 * line for line in data.splitlines(keepends=True))
        assert load(twice, **options).states == TRUTH


def test_hundredths_of_a_dbm_are_split_at_their_valley(load):
    data = lines(two_classes((-9600, 120), (-5500, 400)).round())
    assert load(data, no_reading="none").states == IDLE.tolist()


def test_dates_that_come_again_with_other_values_are_doubted(load):
    data = wide(HEAD, lambda n, v: [TIMES[n % 40], *v])
    assert "runs backward at slot 41" in load(data).doubts[0]
    trace = load(data, time_column="none")
    assert (trace.states, trace.doubts) == (TRUTH, [])


def test_each_slot_has_the_time_of_its_row_or_its_gap(load):
    kept = [*range(9), *range(11, 30), *range(50, SLOTS)]
    assert load(wide(HEAD, timed, order=kept)).times.tolist() == UNIX.tolist()
    assert load(lines(STATES), slot="2s").times.tolist() == (UNIX - UNIX[0]).tolist()
    assert load(lines(STATES)).times is None


def test_wrapped_frequencies_are_read_once_a_plan_confirms_them(load):
    data = writers.rtl_power(STATES)
    for hertz in range(writers.LOW, writers.LOW + 5 * writers.HOP, writers.HOP):
        data = data.replace(b"%d" % hertz, b"%d" % (hertz - 2**32))
    with pytest.raises(InputError, match=r"negative freq.* 2400000000:2420000000:5000000$"):
        load(data)
    assert load(data, **writers.SWEPT).states == TRUTH


def test_doubts_lead_the_output_of_inspect(tmp_path):
    (path := tmp_path / "x.csv").write_bytes(wide(HEAD, timed, -LEVELS))
    shown = cradio("inspect", path).stdout
    assert shown.startswith("doubt: the levels look upside down")
    assert shown.count("upside down") == 1
    assert cradio_json("inspect", path, "--level-unit", "negated-db")["doubts"] == []


@pytest.mark.parametrize("part", [np.s_[:, -1], np.s_[150:]], ids=["a channel", "later slots"])
def test_a_second_noise_floor_is_doubted_until_a_threshold_is_given(load, part):
    levels = two_classes((-95, 1), (-55, 8))
    levels[part] += 10 * IDLE[part]
    assert "higher noise floor" in load(lines(levels.round(1))).doubts[0]
    assert not load(lines(levels.round(1)), threshold_db=-80).doubts


def test_weak_and_strong_signals_over_one_floor_are_not_doubted(load):
    strong = np.random.default_rng(3).random(IDLE.shape) < 0.5
    trace = load(lines((two_classes((-95, 1), (-82, 1)) + 25 * strong * (IDLE == 0)).round(1)))
    assert (trace.states, trace.doubts) == (IDLE.tolist(), [])


def test_a_waveform_that_starts_with_silence_is_doubted(load):
    burst = 2048 + 900 * np.sin(STEPS * 0.9) + 20 * NOISE
    assert "waveform" in load(npy(np.append(2048 + 20 * NOISE, burst).round())).doubts[0]


def test_sorting_across_a_clock_that_was_set_back_is_doubted(load):
    data = wide(HEAD, lambda n, v: [UNIX[n] - 600 * (n >= 20), *v])
    assert "set back" in load(data).doubts[0]
    assert load(data, time_column="none").states == TRUTH
    assert not load(data, time_column="1").doubts
    swapped = load(wide(HEAD, timed, order=[*range(20, SLOTS), *range(20)]))
    assert (swapped.states, swapped.doubts) == (TRUTH, [])


def records(make):
    return "".join(json.dumps(make(n, row)) + "\n" for n, row in enumerate(TRUTH)).encode()


def test_a_sequence_number_that_starts_from_the_unix_time_is_no_clock(load):
    def report(n, row):
        states = {name: ("busy", "idle")[state] for name, state in zip("abcd", row, strict=True)}
        return {"seq": 1797850000 * 10**6 + n, "time": 1797850000 + 2 * n, "states": states}

    trace = load(records(report))
    assert (trace.states, trace.slot) == (TRUTH, 2)


def test_ones_under_a_key_named_busy_mean_busy(load):
    data = records(lambda _, row: {"busy": {f"c{c}": 1 - state for c, state in enumerate(row)}})
    assert load(data).states == TRUTH


def test_readings_of_two_sensors_are_doubted_until_the_channel_column_is_named(load):
    rows = [
        f"{TIMES[n]},{sensor},{11 + c},{LEVELS[n, c] + extra}\n"
        for n in range(SLOTS)
        for extra, sensor in enumerate(("roof", "yard"))
        for c in range(4)
    ]
    data = "".join(["time,sensor,channel,rssi\n", *rows]).encode()
    assert load(data).doubts[0].endswith("--channel-column channel")
    assert not load(data, channel_column="channel").doubts
