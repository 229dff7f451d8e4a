"""`cradio.read`, `cradio.replay` and `cradio.compare`."""

import dataclasses
import logging
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import structlog
import threadpoolctl

import cradio
from tests.support import cradio as command
from tests.support import cradio_json

IDLE = np.random.default_rng(0).random((400, 3)) < [0.3, 0.8, 0.5]


class Mine:
    channel = 0

    def select(self, slot):
        return self.channel

    def update(self, slot, channel, state):
        self.channel = channel if state else (channel + 1) % self.problem.channels


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    path = tmp_path_factory.mktemp("api") / "scan.csv"
    levels = np.where(IDLE, -95, -60) + np.random.default_rng(1).normal(size=IDLE.shape)
    rows = np.column_stack([1.8e9 + np.arange(400) / 4, levels])
    np.savetxt(path, rows, "%.2f", ",", header="time,a,b,c", comments="")
    return path


def test_read_gives_states_levels_and_times(scan):
    band = cradio.read(scan, channels=["a", "c"], threshold=-80)
    assert (band.states.dtype, band.channels, band.doubts) == (np.int8, ["a", "c"], [])
    assert np.array_equal(band.states, IDLE[:, ::2])
    assert np.array_equal(band.levels < -80, band.states)
    assert np.array_equal(band.times, 1.8e9 + np.arange(400) / 4)
    first = cradio.read(scan, slots=7)
    assert len(first.states) == len(first.times) == len(first.levels) == 7


def test_the_commands_print_what_the_functions_return(scan):
    flags = ("--threshold", -80, "--seed", 3, "--links", 2, "--retune", "--policy", "thompson")
    keywords = {"seed": 3, "links": 2, "retune": True}
    band = cradio.read(scan, threshold=-80)
    for name, function in (("replay", cradio.replay), ("compare", cradio.compare)):
        printed = cradio_json(name, scan, *flags)
        assert function(str(scan), "thompson", threshold=-80, **keywords) == printed
        assert function(band, "thompson", **keywords) == printed


def test_every_kind_of_table_gives_the_same_figures(scan):
    holes = np.arange(IDLE.size).reshape(IDLE.shape) % 17 == 0
    tables = [
        np.where(holes, -1, IDLE),
        np.where(holes, -1, IDLE).tolist(),
        np.asfortranarray(np.where(holes, np.nan, IDLE)),
        np.ma.array(IDLE, mask=holes),
        np.ma.array(IDLE.astype(np.uint8), mask=holes),
        pd.DataFrame(IDLE.astype(int), columns=[*"abc"]).astype("Int64").mask(holes),
        dataclasses.replace(cradio.read(scan), states=np.where(holes, -1, IDLE)),
    ]
    found = [cradio.compare(table, ["reactive", Mine], runs=1) for table in tables]
    assert all(each["results"] == found[0]["results"] for each in found)
    assert [each["best_channel"]["name"] for each in found] == ["ch1"] * 5 + ["b"] * 2
    assert cradio.compare(tables[-1], "asr", runs=1)["command"] == ""  # the file has other states
    frame = pd.DataFrame(found[0]["results"]).set_index("policy")
    assert frame.idle_share["Mine"] == cradio.replay(tables[0], Mine)["idle_share"]


def test_a_scenario_is_replayed_on_the_path_of_the_first_run_of_compare():
    (compared,) = cradio.compare("five", [Mine], slots=300, runs=1, seed=5)["results"]
    replayed = cradio.replay("five", Mine, slots=300, seed=5)
    assert (replayed["slots"], replayed["idle_share"]) == (300, compared["idle_share"])
    assert cradio.replay(IDLE, "fixed", loop=True, slots=800)["reward"] == 2 * IDLE[:, 0].sum()


def test_classes_of_one_name_are_told_apart():
    other = type("Mine", (Mine,), {"select": lambda self, slot: 0})
    found = cradio.compare(IDLE, [other, Mine], runs=1)
    assert [each["policy"] for each in found["results"]] == ["Mine", "Mine (2)"]
    assert found["verdict"]["policy"] == "Mine (2)"


async def test_within_an_event_loop_they_print_nothing_and_change_no_handler(scan, capfd, caplog):
    def handlers():
        signals = [
            signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
        ]
        return signals, list(logging.root.handlers), structlog.get_config(), sys.getswitchinterval()

    class Watching(Mine):
        def select(self, slot):
            assert handlers() == before
            return self.channel

    before = handlers()
    for policy in ("asr", Watching):
        assert cradio.replay(scan, policy, switch_cost=1)["slots"] == 400
        assert cradio.compare(cradio.read(scan), [policy], runs=1)["slots"] == 400
    assert handlers() == before
    assert (*capfd.readouterr(), caplog.text) == ("", "", "")


@pytest.mark.parametrize("function", [cradio.replay, cradio.compare])
def test_blas_has_one_thread_only_while_they_play(function, monkeypatch):
    def threads():
        pools = threadpoolctl.threadpool_info()
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    class Watching(Mine):
        def select(self, slot):
            seen.update(threads())
            return 0

    seen = set()
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    with threadpoolctl.threadpool_limits(2, "blas"):
        function(IDLE, Watching, slots=1)
        assert (seen, threads()) == ({1}, {2})


def test_a_path_may_start_at_the_home_folder(scan, monkeypatch):
    monkeypatch.setenv("HOME", str(scan.parent))
    assert len(cradio.read("~/scan.csv").states) == cradio.replay("~/scan.csv")["slots"] == 400


def test_a_script_without_a_main_guard_can_send_its_class_to_workers(tmp_path):
    (tmp_path / "script.py").write_text(
        "import sys, cradio\n"
        "assert 'numpy' not in sys.modules\n"
        "class Hop:\n"
        "    def select(self, slot): return slot % 5\n"
        "    def update(self, slot, channel, state): pass\n"
        "run = lambda n: cradio.compare('five', [Hop, 'asr'], slots=99, runs=2, workers=n)\n"
        "print(run(1) == run(2))\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("True\n", "")


def test_ctrl_c_ends_a_replay_and_leaves_its_log_whole(tmp_path):
    class Impatient(Mine):
        def select(self, slot):
            if slot == 5000:
                signal.raise_signal(signal.SIGINT)
            return 0

    with pytest.raises(KeyboardInterrupt):
        cradio.replay(IDLE, Impatient, loop=True, slots=10**12, decisions=tmp_path / "log.csv")
    assert (tmp_path / "log.csv").read_text().count("\n") > 5000


@pytest.mark.parametrize("function", [cradio.replay, cradio.compare])
def test_a_failing_policy_shows_its_own_line(function):
    class Broken(Mine):
        def select(self, slot):
            return 1 // (slot - 1)

    with pytest.raises(cradio.CradioError, match=r"test_api\.py:\d+: Broken\.select") as caught:
        function(IDLE, Broken)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize("function", [cradio.replay, cradio.compare])
@pytest.mark.parametrize(
    ("subject", "keywords", "message"),
    [
        (IDLE[:, 0], {}, r"shape \(400,\)"),
        (IDLE[:0], {}, r"shape \(0, 3\)"),
        ([[1, 0], [1]], {}, "not a table of numbers"),
        ([["idle", "busy"]], {}, "give 1 for idle"),
        ([[1, 0], [1, -85.5]], {}, r"states\[1, 1\] is -85.5"),
        ([[1, 257]], {}, "is 257"),
        (np.full((2, 2), np.nan), {}, "every state is unknown"),
        (np.ones((3, 5000)), {}, "transposing"),
        (None, {}, "cannot play a NoneType"),
        ("fiv", {}, "did you mean 'five'"),
        ("none.csv", {}, "cannot read none.csv"),
        ("none.csv", {"treshold": 3}, "did you mean 'threshold'"),
        ("five", {"link": 3}, "did you mean 'links'"),
        ("none.csv", {"threshold": "loud"}, "^--threshold: "),
        (IDLE, {"threshold": 3}, "give it to cradio.read"),
        ("five", {"threshold": 3}, "for recordings"),
        ("five", {"slots": 0}, "^--slots: "),
        ("five", {"links": 257}, "^--links: "),
        ("five", {"seed": -1}, "^--seed: "),
    ],
)
def test_bad_input_is_named(function, subject, keywords, message):
    with pytest.raises(cradio.InputError, match=message):
        function(subject, "asr", **keywords)


@pytest.mark.parametrize("function", [cradio.replay, cradio.compare])
def test_a_hook_with_other_parameter_names_gets_one_warning(function):
    class Deaf(Mine):
        def hear(self, t, row):
            pass

    assert sum("Deaf.hear" in each for each in function(IDLE, Deaf)["notices"]) == 1


def test_an_instance_is_no_policy():
    with pytest.raises(cradio.InputError, match="not a Mine object"):
        cradio.compare(IDLE, [Mine()])


def test_doubts_come_first_and_compare_names_no_winner(tmp_path):
    path = tmp_path / "waveform.npy"
    np.save(path, np.sin(np.arange(3000)[:, None] * [2.1, 2.5]) * 20)
    doubts = cradio.read(path).doubts
    compared = cradio.compare(path, ["asr", "ucb1"], runs=1, report=tmp_path / "r.html")
    assert doubts
    assert compared["doubts"] == doubts == cradio.replay(cradio.read(path))["doubts"]
    assert (compared["verdict"]["policy"], compared["verdict"]["clear"]) == (None, False)
    assert 'class="doubt"' in (tmp_path / "r.html").read_text()
    for name in ("replay", "compare"):
        printed = command(name, path, "--policy", "asr").stdout
        assert printed.startswith(f"doubt: {doubts[0]}")
        assert printed.count(doubts[0]) == 1
        assert "To use it" not in printed
