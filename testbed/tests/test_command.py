"""The whole testbed. It plays in slow motion, so that it holds on a computer that is doing more."""

import contextlib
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
        *("--runs", "forecast,random,fixed-rude"),
    )
    assert ended.returncode == 0, ended.stderr
    print(ended.stdout)
    forecast, hopping, rude = json.loads(ended.stdout)["runs"].values()

    assert forecast["delivered"] > 1.3 * hopping["delivered"] > 500
    for each in (forecast, hopping):
        assert each["delivered_by_cradio"] == each["delivered"] < each["sent"]
    assert 0 < forecast["stepped_on"] < rude["stepped_on"] / 3
    assert picture.read_bytes().startswith(b"\x89PNG")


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
    ],
)
def test_what_is_missing_or_wrong_is_named(arguments, status, said):
    ended = run_testbed(*arguments, env=os.environ | {"GNURADIO_PYTHON": "false"})
    assert (ended.returncode, said in ended.stderr) == (status, True), ended.stderr
