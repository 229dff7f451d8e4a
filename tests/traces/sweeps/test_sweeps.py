from itertools import cycle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio.errors import InputError
from cradio.traces import plans
from tests.traces import writers
from tests.traces.writers import BETWEEN, SWEPT, occupancy

STATES = occupancy(6)
TIME = "2026-01-02, 03:04:05"


def rows(write):
    return write(STATES).splitlines(True)


@pytest.mark.parametrize(
    ("row", "centers"),
    [
        ("100000000, 104000000, 1000000.00, 9, -1, -2, -3, -4, -4", [100, 101, 102, 103]),
        ("100000000, 104000000, 1000000.00, 9, -1, -2, -3, -4, -5, -5", [99.5, 100.5, 101.5]),
        ("100000000, 104000000, 1000000.00, 9, -1, -2, -3, -4", [100, 101, 102, 103]),
        ("100000000, 105000000, 1000000.00, 20, -1, -2, -3, -4, -5", [100.5, 101.5, 102.5]),
        ("100000000, 101000000, 1000000.00, 9, -1, -1", [100.5]),
    ],
    ids=["osmocom", "cropped", "keenerd", "hackrf", "lone"],
)
def test_each_writer_has_its_own_bin_centres(load, row, centers):
    trace = load(f"{TIME}, {row}\n", channels=[f"{each}M/10k" for each in centers])
    assert trace.levels.round(3).tolist() == [[-1, -2, -3, -4][: len(centers)]]


def test_a_level_is_the_mean_linear_power_and_channels_may_overlap(load):
    row = f"{TIME}, 100000000, 104000000, 1000000.00, 9, -10, -20, -30, -inf\n"
    levels = load(row, channels="101M/2M,102M/4M").levels
    np.testing.assert_allclose(levels, 10 * np.log10([[0.11 / 2, 0.111 / 4]]), atol=1e-4)


@pytest.mark.parametrize("word", ["nan", "-nan", "-1.#J", "1.#INF", "-nan(ind)", "-1.#IND", "inf"])
def test_an_overflow_of_rtl_power_is_busy(load, word):
    row = f"{TIME}, 100000000, 104000000, 1000000.00, 9, -9, {word}, -9, -9, -9\n"
    assert load(row, channels="100M:104M:2M", threshold_db=99).states == [[0, 1]]


@pytest.mark.parametrize("dropped", [0, 20, 21, 23])
def test_a_dropped_hop_is_unknown_and_shifts_nothing(load, dropped):
    kept = rows(writers.hackrf_sweep)
    del kept[dropped]
    expected = STATES.copy()
    expected[dropped // 4, (0, 2, 1, 3)[dropped % 4]] = -1
    assert load(b"".join(kept), **SWEPT).states == expected.tolist()


def test_a_file_may_start_and_end_in_mid_sweep(load):
    expected = STATES.copy()
    expected[0, :2] = expected[-1, 3] = -1
    trace = load(b"".join(rows(writers.rtl_power)[2:-1]), **SWEPT)
    assert (trace.states, trace.slot) == (expected.tolist(), 2)


def test_a_status_line_in_mid_row_costs_that_hop_alone(load):
    torn = rows(writers.hackrf_sweep)
    torn[8] = torn[8][:70] + b"20 total sweeps completed, 19.9 sweeps/second\n" + torn[8][70:]
    trace = load(b"".join(torn), **SWEPT)
    assert np.argwhere(trace.states != STATES).tolist() == [[2, 0]]
    assert trace.states[2][0] == -1
    assert "2>&1" in trace.notices


@pytest.mark.parametrize("change", [(b", -", b", x"), (b", -", b", -9, -"), (b"2405", b"24O5")])
def test_a_damaged_row_is_named_by_its_line(load, change):
    damaged = rows(writers.rtl_power)
    damaged[9] = damaged[9].replace(*change, 1)
    with pytest.raises(InputError, match="line 10 "):
        load(b"".join(damaged), **SWEPT)


def test_a_stray_byte_in_a_binary_is_named_by_its_offset(load):
    data = writers.hackrf_binary(STATES)
    with pytest.raises(InputError, match="byte 156"):
        load(data[:130] + b"\r" + data[130:])


def test_linear_power_is_converted_and_said(load):
    trace = load(f"{TIME}, 100000000, 102000000, 1000000.00, 9, 1e-07, 0.0001\n")
    assert trace.levels.round(3).tolist() == [[-70, -40]]
    assert "linear" in trace.notices


def test_the_matrix_of_rtl_power_fftw(tmp_path):
    (tmp_path / "m.bin").write_bytes(writers.levels_of(STATES).astype("<f4").tobytes())
    text = "4 # frequency bins (columns)\n1000000 # startFreq\n{} # endFreq\n1000 # stepFreq\n"
    (tmp_path / "m.met").write_text(text.format(1003000))
    for name in ("m.met", "m.bin"):
        assert writers.read(tmp_path / name, threshold_db=BETWEEN).states == STATES.tolist()
    (tmp_path / "m.met").write_text(text.format(1002000))
    with pytest.raises(InputError, match="overlap"):
        writers.read(tmp_path / "m.met")


def test_with_no_plan_the_band_is_split_and_a_preset_is_cut_to_it(load):
    data = writers.hackrf_sweep(STATES)
    assert "split into 8 of 2.5 MHz" in load(data).notices
    assert load(data, channels="Zigbee").names == ["ch11", "ch12", "ch13"]
    partly = load(data, channels="2402.5M/5M,900M/1M")
    assert {row[1] for row in partly.states} == {-1}
    assert "no data at all for '900 MHz'" in partly.notices
    for channels in ("wifi-5", "900M/1M"):
        with pytest.raises(InputError, match=r"2.4 GHz to 2.42 GHz"):
            load(data, channels=channels)


@pytest.mark.parametrize(
    ("preset", "name", "megahertz"),
    [
        ("wifi-2.4", "ch6", 2437),
        ("wifi-5", "ch36", 5180),
        ("wifi-5", "ch165", 5825),
        ("wifi-6ghz", "ch1", 5955),
        ("802.15.4", "ch26", 2480),
        ("802.15.4-915", "ch1", 906),
        ("ble", "ch11", 2428),
        ("ism-433", "ch69", 434.775),
        ("pmr446", "ch1", 446.00625),
    ],
)
def test_presets(preset, name, megahertz):
    centers = {each.name: each.center_hz for each in plans.parse_plan([preset])}
    assert centers[name] == round(megahertz * 1e6)


@pytest.mark.parametrize("plan", ["2480M:2400M:5M", "1G:2G:1", "1G:2G", "433M/0", "wiffi-2.4"])
def test_a_bad_plan_is_refused(load, plan):
    with pytest.raises(InputError, match=plan):
        load(writers.rtl_power(STATES), channels=plan)


@given(st.integers(0, 999), st.integers(2, 40), st.integers(1, 30))
def test_any_plan_gets_the_bins_whose_centres_lie_in_it(load, seed, bins, channels):
    random = np.random.default_rng(seed)
    values = random.integers(-12_000, 3000, (3, bins)) / 100
    lows = 10**8 + 1000 * bins * np.arange(3)
    text = writers.lines(
        [TIME, low, low + 1000 * bins, 1000, 9, *row] for low, row in zip(lows, values, strict=True)
    )
    centers = 10**8 + 1000 * np.arange(3 * bins)
    starts = 10**8 + 250 * random.permutation(12 * bins)[:channels]
    plan = [f"{start}:{start + width}:{width}" for start, width in zip(starts, cycle([250, 9000]))]
    levels = load(text, channels=[*plan, "100M/1k"], threshold_db=0).levels[0]
    for level, item in zip(levels, plan, strict=False):
        start, stop, _ = map(int, item.split(":"))
        inside = values.ravel()[(centers >= start) & (centers < stop)]
        mean = 10 * np.log10(np.mean(10 ** (inside / 10))) if len(inside) else np.nan
        assert level == pytest.approx(mean, abs=2e-4, nan_ok=True)
    assert levels[-1] == np.float32(values[0, 0])


def test_a_hop_of_no_power_is_unknown_but_a_lone_bin_is_not(load):
    head = "2026-03-04, 10:00:00, {}000000, {}000000, 250000, 9, "
    text = head.format(100, 101) + "-60, -inf, -60, -60\n" + head.format(101, 102)
    trace = load(text + "-inf, -inf, -inf, -inf\n", channels="100M:102M:1M", threshold_db=-50)
    assert trace.states == [[1, -1]]
    assert "hops of no power (-inf)" in trace.notices


def test_a_pause_between_sweeps_is_missed_slots(load):
    states = writers.occupancy(9, 60)
    rows = writers.rtl_power(states).splitlines(True)
    states[20:45] = -1
    trace = load(b"".join(rows[: 4 * 20] + rows[4 * 45 :]), **writers.SWEPT)
    assert (trace.states, trace.slot) == (states.tolist(), 2)
