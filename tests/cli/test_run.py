"""`cradio run` and `cradio check`, as a user meets them."""

import csv
import json
import os
import pty
import re
import signal
import socket
from subprocess import DEVNULL, PIPE

import pytest

from tests.daemon.parts import write_settings
from tests.support import (
    CRADIO,
    cradio,
    cradio_json,
    free_port,
    http_get,
    running,
    scrape,
    wait_for,
)


def test_the_summary_the_log_and_the_decisions_agree(tmp_path):
    log = tmp_path / "decisions.csv"
    settings = write_settings(tmp_path)
    result = cradio("run", settings, "--slots", 20_000, "--seed", 1, "--decisions", log, "--json")
    summary = json.loads(result.stdout)
    rows = list(csv.DictReader(log.read_text().splitlines()))
    assert [int(row["slot"]) for row in rows] == list(range(1, 20_001))
    assert summary["reward"] == pytest.approx(sum(float(row["reward"]) for row in rows))
    assert summary["regret_basis"] == "exact"
    assert summary["regret"] == pytest.approx(20_000 * 0.85 - summary["reward"])
    idle = sum(row["state"] == "idle" for row in rows)
    assert summary["idle_share"] == idle / 20_000
    assert summary["throughput_bytes"] == pytest.approx(idle * 0.01 * 1e6 / 8)
    chosen = [row["channel"] for row in rows]
    assert summary["switches"] == sum(map(str.__ne__, chosen, chosen[1:]))
    assert all(each["selected"] == chosen.count(each["name"]) for each in summary["channels"])
    assert chosen.count("ch2") > 18_000
    lines = [json.loads(line) for line in result.stderr.splitlines()]
    assert 5 < len(lines) < 100
    assert any(line.get("channel") == "ch2" for line in lines)


@pytest.mark.parametrize(
    ("p01", "p10", "idle_share"),
    [([0.5], [0.5], 0.5), ([1, 1], [0, 0], 1), ([0, 0], [1, 1], 0), ([0, 1], [1, 0], 1)],
)
def test_one_channel_and_constant_channels(tmp_path, p01, p10, idle_share):
    settings = write_settings(tmp_path, source=f'kind = "simulated"\np01 = {p01}\np10 = {p10}')
    summary = cradio_json("run", settings, "--slots", 5000, "--seed", 0)
    assert summary["idle_share"] == pytest.approx(idle_share, abs=0.03)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("duration", [0, "5ms", "1h"])
def test_a_signal_ends_it_with_a_summary(tmp_path, stop, duration):
    port = free_port()
    settings = write_settings(tmp_path, duration=duration, listen=port)
    with running(CRADIO, "run", settings, "--json", stdout=PIPE, stderr=DEVNULL) as daemon:
        seen = wait_for(lambda: scrape(port).get("cradio_slots_total"))
        assert http_get(port, "/healthz") == http_get(port, "/readyz") == (200, "ok\n")
        assert http_get(port, "/other")[0] == 404
        daemon.send_signal(signal.SIGHUP)
        daemon.send_signal(stop)
        assert json.loads(daemon.stdout.read())["slots"] >= seen
        assert daemon.wait() == 0


def test_a_log_that_nobody_reads_holds_up_neither_slots_nor_the_exit(tmp_path):
    many = f'kind = "simulated"\np01 = {[0.5] * 400}\np10 = {[0.5] * 400}'
    settings = write_settings(tmp_path, source=many)
    with (
        (tmp_path / "out").open("w") as out,
        running(
            CRADIO, "run", settings, "--slots", 30_000, "--json", stdout=out, stderr=PIPE
        ) as daemon,
    ):
        assert daemon.wait(60) == 0
        assert len(daemon.stderr.read()) > 60_000  # the pipe was full
    assert json.loads((tmp_path / "out").read_text())["slots"] == 30_000


def test_a_port_in_use_is_named_with_the_mend(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        settings = write_settings(tmp_path, listen=taken.getsockname()[1])
        assert re.search(r"in use.*\[metrics\] listen", cradio("run", settings, status=2).stderr)


@pytest.mark.parametrize("command", ["run", "check"])
def test_a_missing_or_unreadable_file_is_named(tmp_path, command):
    assert "absent.toml: No such file" in cradio(command, tmp_path / "absent.toml", status=2).stderr
    assert "not a folder" in cradio(command, tmp_path, status=2).stderr


def test_check_shows_the_channels_and_writes_nothing(tmp_path):
    settings = write_settings(
        tmp_path,
        '[checkpoint]\npath = "state.json"\n[[channels]]\nname = "[bold]a"\nbitrate = "50k"',
        source='kind = "simulated"\np01 = [1]\np10 = [0]',
    )
    assert re.search(r"\[bold\]a +50 kbit/s +idle", cradio("check", settings).stdout)
    assert list(tmp_path.iterdir()) == [settings]


def test_a_terminal_shows_the_latest_reason_in_the_table_and_only_warnings_scroll(tmp_path):
    ours, theirs = pty.openpty()
    settings = write_settings(tmp_path, 'checkpoint.path = "state.json"', duration="2ms")
    (tmp_path / "state.json.tmp").mkdir()  # so that saving fails
    environment = {**os.environ, "TERM": "xterm", "NO_COLOR": "1", "LINES": "24", "COLUMNS": "80"}
    with running(CRADIO, "run", settings, stdout=theirs, stderr=theirs, env=environment):
        os.close(theirs)
        screen = bytearray()

        def shown():
            screen.extend(os.read(ours, 65536))
            reason = re.search(rb"why .*slot \d+: explo", screen)
            return reason and b"[error" in screen and b"> ch" in screen

        wait_for(shown)
    os.close(ours)
    for word in (b"phase", b"regret", b"throughput"):
        assert word in screen
    assert b'"event"' not in screen
    assert b"[info" not in screen


def test_replay_shows_the_lost_slots_beside_the_regret(tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n" + "idle,busy\nbusy,idle\n" * 100)
    words = ("replay", tmp_path / "t.csv", "--policy", "random", "--switch-cost", 3)
    found = cradio_json(*words)
    lost = found["missed_by_reason"]["retuning"]
    assert 3 * found["switches"] - 2 <= lost <= 3 * found["switches"]
    assert f"{lost} of 200 slots" in found["notices"][-1]
    assert re.search(rf"regret .*without the {lost} slots lost", cradio(*words).stdout)
