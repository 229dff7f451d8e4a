"""The whole testbed. It plays in slow motion, so that it also passes on a loaded computer."""

import contextlib
import csv
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from testbed import runs
from tests.support import wait_for

TESTBED = [sys.executable, "-m", "testbed"]


def run_testbed(*arguments, **options):
    command = [*TESTBED, *map(str, arguments)]
    return subprocess.run(command, cwd=runs.ROOT, capture_output=True, text=True, **options)


@pytest.mark.timeout(400)
def test_a_short_seeded_run(tools, tmp_path):
    picture = tmp_path / "run.png"
    ended = run_testbed(
        *("--seed", 2, "--slots", 200, "--slot", "150ms", "--json", "--plot", picture),
        *("--runs", "forecast-retune,random,fixed-rude"),
    )
    assert ended.returncode == 0, ended.stderr
    print(ended.stdout)
    forecast, hopping, rude = json.loads(ended.stdout)["runs"].values()

    assert forecast["delivered"] > 1.3 * hopping["delivered"] > 500
    assert forecast["granted_share"] > 0.95 * forecast["bound"]
    assert forecast["delivered"] > 0.9 * forecast["sent"]
    for each in (forecast, hopping):
        assert each["delivered_by_cradio"] == each["delivered"] < each["sent"]
    assert 0 < forecast["stepped_on"] < rude["stepped_on"] / 3
    assert picture.read_bytes().startswith(b"\x89PNG")


MINE = """
class Mine:
    def __init__(self, channels, favourite=0):
        self.favourite = favourite
        print("a policy may print")

    def select(self, slot):
        return self.favourite

    def update(self, slot, channel, state):
        pass
"""


@pytest.mark.timeout(400)
def test_a_users_policy_among_the_incumbents_of_a_recording(tools, tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    rows = [f"0,{slot // 10 % 2},0,1\n" for slot in range(40)]
    (tmp_path / "band.csv").write_text("".join(["a,b,c,d\n", *rows]))
    policy = f"{tmp_path}/mine.py:Mine:favourite=3"
    ended = run_testbed(
        *("--trace", tmp_path / "band.csv", "--policy", policy, "--runs", "fixed", "--json"),
        *("--seed", 4, "--slots", 40, "--slot", "150ms", "--keep", tmp_path),
    )
    assert ended.returncode == 0, ended.stderr
    mine, fixed = json.loads(ended.stdout)["runs"].values()
    assert fixed["bound"] == pytest.approx(0.7, abs=0.03)
    assert fixed["granted_share"] == pytest.approx(fixed["bound"], abs=0.15)
    assert mine["delivered"] > 80

    with (tmp_path / "policy1" / "decisions.csv").open() as file:
        sensed = [row for row in csv.DictReader(file) if row["state"] == "idle"]
    assert (sensed[0]["channel"], {row["channel"] for row in sensed} - {"ch2"}) == ("ch4", {"ch4"})


def processes_in(folder):
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with contextlib.suppress(OSError):
            found += [path] * (str(folder).encode() in path.read_bytes())
    return found


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_nothing_is_left_running_when_it_is_stopped(tools, tmp_path, how):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with runs.child(*TESTBED, cwd=runs.ROOT, env=environment, stderr=subprocess.PIPE) as process:
        wait_for(lambda: any(tmp_path.glob("*/*/decisions.csv")), 120)
        assert len(processes_in(tmp_path)) == 3
        process.send_signal(how)
        said = process.communicate()[1]
    if how == signal.SIGINT:
        assert (process.returncode, said.splitlines()[-1]) == (130, "stopped")
        assert (processes_in(tmp_path), list(tmp_path.iterdir())) == ([], [])
    wait_for(lambda: not processes_in(tmp_path))


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        ([], 1, "apt-get install --no-install-recommends gnuradio"),
        (["--runs", "forcast"], 2, "did you mean 'forecast'"),
        (["--slot", "1ms"], 2, "from 20 ms to 1 s"),
        (["--plot", "run.gif"], 2, ".png"),
        (["--seeds", "5-3"], 2, "such as 2,7,11-15"),
        (["--seeds", "1-99999999999999999999"], 2, "up to 1,000 seeds"),
        (["--policy", "absent.py:Mine"], 2, "absent.py"),
        (["--trace", "absent.csv"], 2, "absent.csv"),
        (["--threshold", "-80"], 2, "give --trace"),
    ],
)
def test_what_is_missing_or_wrong_is_named(arguments, status, said):
    ended = run_testbed(*arguments, env=os.environ | {"GNURADIO_PYTHON": "false"})
    assert (ended.returncode, said in ended.stderr) == (status, True), ended.stderr
