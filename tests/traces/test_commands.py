"""`inspect`, `replay` and `record`, as a user runs them."""

import csv
import gzip
import json
import signal
import time
import tracemalloc
from subprocess import PIPE

import numpy as np
import pytest
from matplotlib.image import imread

from cradio.daemon import config
from cradio.daemon import run as daemon
from cradio.errors import CradioError
from cradio.plots.strip import Strip
from cradio.simulation import scenarios
from cradio.slot.channels import Channel
from cradio.traces import Trace, TraceOptions
from tests.daemon.parts import write_settings
from tests.support import CRADIO, cradio, cradio_json, running, wait_for
from tests.traces import writers
from tests.traces.writers import FORMATS, occupancy, read

STATES = occupancy(8, 300)


@pytest.fixture
def sweeps(tmp_path):
    (tmp_path / "sweeps.csv").write_bytes(writers.rtl_power(STATES))
    return tmp_path / "sweeps.csv", "--channels", "2400M:2420M:5M"


def test_inspect_by_hand(tmp_path):
    (tmp_path / "t.csv").write_text("t,[red]a\n1,1\n2,1\n3,1\n4,0\n5,\n6,0\n7,0\n8,1\n")
    found = cradio_json("inspect", tmp_path / "t.csv", "--slot", "5ms")
    assert (found["slots"], found["slot_seconds"], found["threshold_db"]) == (8, 0.005, None)
    expected = {"idle_share": 4 / 7, "unknown": 1, "p01": 1 / 2, "p10": 1 / 3, "mean_idle_slots": 3}
    assert expected.items() <= found["channels"][0].items()
    assert "[red]a" in cradio("inspect", tmp_path / "t.csv").stdout


def test_replay_scores_and_logs_the_states_of_the_file(tmp_path, sweeps):
    summary = cradio_json("replay", *sweeps, "--decisions", tmp_path / "log.csv")
    names = [each["name"] for each in summary["channels"]]
    rows = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
    met = [STATES[int(row["slot"]) - 1, names.index(row["channel"])] for row in rows]
    assert [row["state"] == "idle" for row in rows] == met
    assert summary["regret"] == STATES.sum(axis=0).max() - sum(met)
    assert summary["throughput_bytes"] == sum(met) * 2 * 5e6 / 8
    assert (summary["slots"], summary["regret_basis"]) == (300, "hindsight")


def test_replay_takes_the_log_level_from_the_environment_and_nothing_else(sweeps, monkeypatch):
    plain = cradio("replay", *sweeps, "--json")
    monkeypatch.setenv("CRADIO_LOG__LEVEL", "warning")
    monkeypatch.setenv("CRADIO_POLICY__NAME", "random")
    quiet = cradio("replay", *sweeps, "--json")
    assert "exploring" in plain.stderr
    assert (quiet.stdout, quiet.stderr) == (plain.stdout, "")


def test_replay_loops_is_paced_and_charges_switches(sweeps):
    looped = cradio_json("replay", *sweeps, "--loop", "--slots", 900, "--policy", "fixed")
    assert looped["reward"] == 3 * STATES[:, 0].sum()
    costly = cradio_json("replay", *sweeps, "--switch-cost", 2, "--policy", "survey:slots=5")
    assert costly["missed_by_reason"]["retuning"] == 2 * costly["switches"] > 0
    began = time.monotonic()
    cradio("replay", *sweeps, "--paced", "--slot", "500ms", "--slots", 4)
    assert time.monotonic() - began >= 1.5


@pytest.mark.parametrize("form", ["hackrf_sweep", "hackrf-binary", "sigmf", "npy"])
def test_a_pipe_reads_as_the_file(tmp_path, form):
    name, write, _, _ = FORMATS[form]
    (tmp_path / name).write_bytes(data := write(STATES))
    piped = cradio_json("replay", "-", input=gzip.compress(data), text=False)
    assert piped == cradio_json("replay", tmp_path / name)


def test_a_pipe_that_stays_open_is_played_and_a_signal_ends_it():
    command = (CRADIO, "replay", "-", "--threshold", -55, "--json")
    with running(*command, stdin=PIPE, stdout=PIPE, stderr=PIPE) as process:
        process.stdin.write(writers.hackrf_sweep(STATES))
        process.stdin.flush()
        while b"explo" not in process.stderr.readline():
            assert process.poll() is None
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == 0
        assert json.loads(process.stdout.read())["slots"] > 0


def test_mistakes_are_named_and_the_recording_is_never_overwritten(tmp_path, sweeps):
    before = sweeps[0].read_bytes()
    for words, message in [
        (("replay", tmp_path / "none.csv"), "cannot read"),
        (("inspect", tmp_path), "name a file"),
        (("inspect", *sweeps, "--threshold", "low"), "--threshold: "),
        (("replay", *sweeps, "--decisions", sweeps[0]), "named twice"),
        (("inspect", *sweeps, "--plot", tmp_path / "no/x.png"), "cannot write"),
    ]:
        assert message in cradio(*words, status=2).stderr
    assert sweeps[0].read_bytes() == before


def test_damage_far_into_a_replay_ends_it_with_status_2(tmp_path):
    (tmp_path / "t.csv").write_text("1,0\n" * 100_000 + "1,7\n")
    result = cradio("replay", tmp_path / "t.csv", "--json", status=2)
    assert (result.stdout, "line 100001" in result.stderr) == ("", True)


@pytest.mark.parametrize("command", ["inspect", "replay"])
def test_plots_are_drawn_whatever_the_names(tmp_path, command):
    rows = [["$\\frac{a$", "b", "c", "d"], *writers.levels_of(STATES)]
    (tmp_path / "$x^$.csv").write_bytes(writers.lines(rows))
    cradio(command, tmp_path / "$x^$.csv", "--plot", tmp_path / "p.png")
    orange = np.abs(imread(tmp_path / "p.png")[..., :3] * 255 - [0xE8, 0x59, 0x0C]).sum(axis=2) < 9
    assert orange.sum() > 100


def test_a_strip_keeps_exact_means():
    values = np.random.default_rng(0).random((8192, 2))
    strip = Strip(2)
    for part in np.split(values, [1, 700, 5000]):
        strip.add(part)
    np.testing.assert_allclose(strip.means(), values.reshape(-1, 4, 2).mean(axis=1).T)


@pytest.mark.parametrize("form", ["rtl_power", "levels", "cu8"])
def test_memory_does_not_grow_with_the_file(tmp_path, form):
    name, write, options, _ = FORMATS[form]
    data, peaks = write(STATES), []
    for megabytes in (2, 12):
        (tmp_path / name).write_bytes(data * (megabytes * 10**6 // len(data)))
        tracemalloc.start()
        with Trace(tmp_path / name, TraceOptions(threshold_db=-50, **options)) as trace:
            assert sum(1 for _ in trace.blocks())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 2e6


def test_record_writes_what_replay_reads(tmp_path):
    channels = '[[channels]]\nname = "=a, b"\ncenter = "433.1M"\nwidth = "200k"\nbitrate = "50k"\n'
    channels += '[[channels]]\nname = "time"\n[[channels]]\nname = "11"'
    source = 'kind = "simulated"\np01 = [0.1, 0.5, 0.3]\np10 = [0.2, 0.1, 0.3]'
    settings = write_settings(tmp_path, channels, source=source, duration="5ms")
    cradio("record", settings, tmp_path / "out.csv", "--slots", 500, "--seed", 4)
    trace = read(tmp_path / "out.csv")
    model = scenarios.build(scenarios.Definition(p01=[0.1, 0.5, 0.3], p10=[0.2, 0.1, 0.3]))
    assert trace.states == next(model.blocks(4, last_slot=500)).states.tolist()
    assert trace.channels == (
        Channel("=a, b", 433.1e6, 200e3, 50e3),
        Channel("time"),
        Channel("11"),
    )
    assert (trace.slot, trace.notices) == (0.005, "")
    assert "exists" in cradio("record", settings, tmp_path / "out.csv", status=2).stderr
    assert "no levels" in cradio("record", settings, tmp_path / "b", "--levels", status=2).stderr
    assert not (tmp_path / "b").exists()


def test_record_is_whole_after_a_signal(tmp_path):
    out = tmp_path / "out.csv"
    with running(
        CRADIO, "record", write_settings(tmp_path), out, stdout=PIPE, text=True
    ) as process:
        wait_for(lambda: out.exists() and out.stat().st_size > 10_000)
        process.terminate()
        assert process.wait(20) == 0
        assert f"holds {len(read(out).states):,} sweeps" in process.stdout.read()


async def test_a_fault_in_a_reader_ends_the_run_rather_than_missing_slots_for_ever(monkeypatch):
    monkeypatch.setattr(scenarios.Scenario, "blocks", lambda *_, **__: map(int, "x"))
    loaded = config.build({"slot": {"duration": 0}, "metrics": {"listen": "off"}})
    with pytest.raises(CradioError, match="cannot play on from slot 1"):
        await daemon.run(loaded, slots=10)
