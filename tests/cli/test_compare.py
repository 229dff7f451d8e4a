"""`cradio compare`, as a user runs it."""

import csv
import os
import re
import shlex
import signal
import subprocess
from pathlib import Path

import distributed
import pytest

from cradio import api
from cradio.errors import CradioError, InputError
from cradio.experiments import cluster
from tests.support import CRADIO, cradio, cradio_json, free_port, program, running, wait_for
from tests.traces.writers import occupancy, table

POLICIES = ("--policy", "thompson", "--policy", "asr:L=0.25", "--policy", "markov")
SMALL = ("compare", "bursty", *POLICIES, "--slots", 1500, "--runs", 50, "--seed", 3)
MINE = """
class Mine:
    def __init__(self, channels, step=1):
        self.channels, self.step, self.channel = channels, step, 0

    def select(self, slot):
        return self.channel

    def update(self, slot, channel, state):
        self.channel = channel if state else (channel + self.step) % self.channels
"""


@pytest.fixture(scope="module")
def alone():
    return api.compare("bursty", POLICIES[1::2], slots=1500, runs=50, seed=3, workers=1)


def test_results_come_in_the_order_given_with_the_bound(alone):
    assert [each["policy"] for each in alone["results"]] == list(POLICIES[1::2])
    for each in alone["results"]:
        assert alone["bound"]["regret"] < each["regret_mean"] < each["regret_p99"]
        assert each["regret_se"] > 0 < each["switches_mean"]
        assert 0.5 < each["idle_share"] < alone["bound"]["idle_share"]


def test_the_table_is_ranked_and_the_last_line_gives_a_setting_that_runs(alone, tmp_path):
    *lines, last = cradio(*SMALL, "--workers", 1).stdout.splitlines()
    ranked = [each["policy"] for each in sorted(alone["results"], key=lambda r: r["regret_mean"])]
    assert ranked != list(POLICIES[1::2])
    assert [word for line in lines for word in line.split()[:1] if word in ranked] == ranked
    assert last == alone["verdict"]["text"]
    assert last.startswith(f"Best: {ranked[0]}; its lead over {ranked[1]}")
    setting = last.partition("To use it: ")[2].replace("] ", "]\n")
    (tmp_path / "c.toml").write_text(f"slot.duration = 0\nmetrics.listen = 'off'\n{setting}")
    assert cradio_json("run", tmp_path / "c.toml", "--slots", 5)["policy"] == ranked[0]


@pytest.mark.parametrize("flag", ["--curves", "--report"])
def test_an_output_replaces_its_own_kind_and_never_a_recording(tmp_path, flag):
    path, out = tmp_path / "t.csv", tmp_path / "out"
    path.write_bytes(recorded := table(occupancy(1, 200)))
    quick = ("--policy", "ucb1", "--slots", 200, "--runs", 1, "--workers", 1, flag)
    with path.open() as file:
        piped = cradio("compare", "-", "--one-means", "busy", *quick, path, stdin=file, status=2)
    assert "left as it is" in piped.stderr
    short = {"policies": "ucb1", "slots": 200, "runs": 1}
    with pytest.raises(InputError, match="left as it is"):
        api.compare("five", **short, **{flag[2:]: path})
    assert path.read_bytes() == recorded
    api.compare("five", **short, **{flag[2:]: out})
    first = out.read_text()
    api.compare("bursty", **short, **{flag[2:]: out})
    assert out.read_text() != first


def test_a_file_of_one_slot_gets_a_warning_and_no_winner(tmp_path):
    (tmp_path / "t.csv").write_text("a,b\nidle,busy\n")
    found = api.compare(tmp_path / "t.csv")
    assert any("only 1 slot with data" in each for each in found["notices"])
    assert not found["verdict"]["clear"]
    assert "so few slots" in found["verdict"]["text"]


def test_its_own_command_gives_the_same_numbers_on_other_workers(alone):
    assert cradio_json(*shlex.split(alone["command"])[1:], "--workers", 2) == alone


def test_a_dask_cluster_gives_them_too_and_needs_none_of_the_users_files(alone, tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    own = ("compare", "five", "--policy", "mine.py:Mine:step=2", "--slots", 200, "--runs", 3)
    # The workers' own status servers would listen on every address.
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(
        n_workers=2, worker_dashboard_address="127.0.0.1:0", **options
    ) as local:
        assert cradio_json(*SMALL, "--scheduler", local.scheduler_address) == alone
        assert local.scheduler.n_tasks > 1
        # The workers have another working directory, so they cannot find the file.
        remote = cradio_json(*own, "--scheduler", local.scheduler_address, cwd=tmp_path)
    here = api.compare("five", f"{tmp_path}/mine.py:Mine:step=2", slots=200, runs=3)
    assert remote["results"][0]["regret_mean"] == here["results"][0]["regret_mean"]


def test_a_recording_scores_as_its_replay(tmp_path):
    (tmp_path / "t.csv").write_bytes(table(occupancy(1, 2000)))
    reading = {"one_means": "busy", "channels": "c0,c2,c3"}
    compared = api.compare(tmp_path / "t.csv", runs=1, **reading)
    replayed = api.replay(tmp_path / "t.csv", **reading)
    assert len(compared["results"]) > 3
    asr = compared["results"][0]
    assert (asr["regret_mean"], asr["idle_share"]) == (replayed["regret"], replayed["idle_share"])
    assert cradio_json(*shlex.split(compared["command"])[1:]) == compared


def test_the_report_stands_alone_in_chromium_and_names_stay_text(tmp_path):
    name = "<script>document.title='run'</script>"
    (tmp_path / "s.toml").write_text(f'name = "{name}"\np01 = [0.1, 0.5]\np10 = [0.2, 0.1]')
    files = ("--report", tmp_path / "r.html", "--curves", tmp_path / "c.csv", "--theory")
    found = cradio_json("compare", tmp_path / "s.toml", *POLICIES, "--slots", 900, *files)
    assert not re.search(r"\b(src|href)=|url\((?!#)|@import", (tmp_path / "r.html").read_text())
    offline = ("--host-resolver-rules=MAP * ~NOTFOUND", "--disable-background-networking")
    browser = (program("chromium"), "--headless", "--no-sandbox", f"--user-data-dir={tmp_path}/c")
    command = [*browser, *offline, "--dump-dom", (tmp_path / "r.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=90, check=True).stdout
    assert "<script" not in page
    assert "Policies compared on &lt;script&gt;" in page
    assert (page.count("<polyline"), page.count("<polygon")) == (6, 6)
    assert f"<td>{found['results'][0]['regret_mean']:,.1f}</td>" in page
    assert "--seed 0" in page
    assert f"sensing first: {found['sensing_first_bound']['idle_share']:.3f}</text>" in page
    assert f"<strong>{found['verdict']['text']}</strong>" in page
    *_, last = csv.DictReader((tmp_path / "c.csv").read_text().splitlines())
    assert float(last["regret_mean"]) == pytest.approx(found["results"][-1]["regret_mean"])


@pytest.mark.parametrize(
    ("subject", "keywords", "message"),
    [
        ("fiv", {}, "did you mean 'five'"),
        ("five", {"policies": "markow"}, "did you mean 'markov'"),
        ("five", {"policies": "asr:gard=false"}, "did you mean 'guard'"),
        ("five", {"report": "no/such/r.html"}, "cannot write"),
        ("none.csv", {}, "cannot read none.csv"),
    ],
)
def test_mistakes_are_named_before_any_run(subject, keywords, message):
    with pytest.raises(InputError, match=message):
        api.compare(subject, runs=100_000, **keywords)


def test_the_command_reports_such_a_mistake_with_status_2():
    words = ("compare", "five", "--threshold", -50, "--runs", 100_000)
    assert "--threshold is for recordings" in cradio(*words, status=2).stderr


def test_an_absent_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    pool = cluster.dask_pool(None, f"tcp://127.0.0.1:{free_port()}", [])
    with pytest.raises(CradioError, match="no Dask scheduler answers"), pool:
        pass


def test_ctrl_c_leaves_no_worker_behind():
    command = (CRADIO, "compare", "five", "--runs", 9999, "--workers", 2)
    with running(*command, stderr=subprocess.PIPE, text=True, process_group=0) as process:
        listed = Path(f"/proc/{process.pid}/task/{process.pid}/children")
        children = wait_for(lambda: len(pids := listed.read_text().split()) >= 3 and pids)
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(20) == 0
        assert "Traceback" not in process.stderr.read()

    def alive(pid):
        status = Path(f"/proc/{pid}/status")
        return status.exists() and "zombie" not in status.read_text()

    wait_for(lambda: not any(map(alive, children)))


def test_it_marks_the_rows_that_saw_more(tmp_path):
    arguments = "compare", "bursty", "--slots", 1500, "--runs", 2, "--workers", 1
    results = api.compare("bursty", slots=200, runs=1)["results"]
    sees = {each["policy"]: each["sees"] for each in results}
    assert sees.pop("forecast") == sees.pop("reactive") == "all"
    assert set(sees.values()) == {"chosen"}
    assert {"asr", "forecast:sees=chosen"} <= set(sees)

    page = tmp_path / "page.html"
    shown = cradio(*arguments, "--policy", "asr", "--policy", "forecast", "--report", page).stdout
    rows = [line.split()[:2] for line in shown.splitlines()]
    assert rows.index(["forecast", "all"]) < rows.index(["asr", "chosen"])
    for text in (" ".join(shown.split()), page.read_text()):
        assert "not like for like" in text
        assert "no policy that sees only the chosen channel averages" in text
        assert "of those that see only the chosen one, asr leads" in text
    assert "forecast (sees all)" in page.read_text()
