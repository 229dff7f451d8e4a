"""Real recordings, against the answers of a separate reader."""

import numpy as np
import pytest

from tests.support import cradio_json, recording
from tests.traces.writers import read

DMR = {"channels": "446.00625M/12.5k", "slot": "5ms"}
HACKRF = {"channels": "2400M:2480M:10M", "threshold_db": -57}
GSM = {"channels": "890M:900M:1.25M", "threshold_db": -24}
FM, FM_IDLE = {"channels": "90M:94M:500k"}, [0, 1, 0, 1, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("name", "options", "slots", "idle"),
    [
        ("meyer-heavy.txt", {"threshold_db": -85}, 196_608, [0.485]),
        ("hackrf-2g4.csv", HACKRF, 20, [0.9, 0.75, 0.75, 0.65, 0.55, 0.75, 0.85, 0.9]),
        ("rtl-power-gsm.csv", GSM, 30, [1, 0.967, 0.8, 1, 1, 1, 1, 1]),
        ("rtl-power-fm-2h.csv.gz", FM | {"threshold_db": -26}, 720, FM_IDLE),
        ("rtl-power-fm-2h.csv.gz", FM, 720, FM_IDLE),
        ("rtl-power-overflow.csv", {"channels": "88M:108M:2.5M", "threshold_db": 99}, 67, [0] * 8),
        ("dmr_call_48k.sigmf-meta", DMR | {"threshold_db": -60}, 340, [0.465]),
        ("dmr_call_48k.sigmf-data", DMR | {"threshold_db": -20}, 340, [0.465]),
        ("dmr_call_48k.sigmf-meta", DMR, 340, [0.465]),
    ],
)
def test_idle_shares(name, options, slots, idle):
    states = np.array(read(recording(name), **options).states)
    assert len(states) == slots
    assert states.mean(axis=0) == pytest.approx(idle, abs=0.0006)


def test_asr_settles_on_channel9():
    for policy in ("asr", "asr:guard=false"):
        summary = cradio_json("replay", recording("ieee802154-16ch.csv"), "--policy", policy)
        assert max(summary["channels"], key=lambda each: each["selected"])["name"] == "channel9"
        assert (summary["slots"], summary["reward"] + summary["regret"]) == (5200, 4506)
    assert summary["idle_share"] == pytest.approx(0.805, abs=0.0005)


def test_a_binary_that_ends_in_mid_sweep():
    trace = read(recording("hackrf-full-range.bin"), channels="0:6G:5M")
    assert (np.array(trace.states) != -1).sum(axis=1).tolist() == [1200, 1200, 704]


def test_soapy_powers_binary_and_text_agree():
    bins = {"channels": "430M:440.68M:10k"}
    binary, text = (read(recording(f"soapy-{kind}.csv"), **bins) for kind in ("binary", "text"))
    assert binary.levels.shape == (1, 1068)
    np.testing.assert_allclose(binary.levels, text.levels, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "slots", "notice"),
    [
        ("fftw-linear.dat", 22, "linear power"),
        ("rtl-power-overflow.csv", 67, "overflowed"),
        ("sigmf_logo.sigmf-meta", 600, "real, not IQ"),
    ],
)
def test_oddities_are_said(name, slots, notice):
    trace = read(recording(name))
    assert len(trace.states) == slots
    assert notice in trace.notices


def test_bursts_in_the_lowest_sub_band():
    lowest, *others = np.mean(read(recording("g001_433.92M_250k.cu8")).states, axis=0)
    assert lowest == pytest.approx(0.85, abs=0.03)
    assert min(others) > 0.98
