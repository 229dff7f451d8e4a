import contextlib
import json
import os
import pty
import signal
from subprocess import DEVNULL, PIPE

import pytest

from cradio.daemon.steering.wire import ask
from cradio.errors import CradioError
from tests.daemon.steering.parts import SHARES, X, Y, tables
from tests.support import CRADIO, cradio, cradio_json, running, wait_for, write_toml


def status(path):
    with contextlib.suppress(CradioError):
        return ask(path.with_name("cradio.sock"), {"command": "status"})["summary"]


@contextlib.contextmanager
def daemon(path, **options):
    with running(
        CRADIO, "run", path, "--json", **{"stdout": PIPE, "stderr": DEVNULL} | options
    ) as it:
        wait_for(lambda: status(path))
        yield it


@pytest.mark.parametrize("kept", [{}, {"checkpoint": {"path": "s.json", "interval": "1h"}}])
def test_orders_survive_a_sigkill_right_after_their_command(tmp_path, kept):
    path = write_toml(tmp_path / "cradio.toml", tables(links=[X, Y], **kept))
    with daemon(path):
        cradio("ctl", path, "pin", "c", "--link", "y")
        assert "a is blocked until 2" in cradio("ctl", path, "block", "a", "--for", "30min").stdout
    with daemon(path):
        summary = cradio_json("ctl", path, "status")
    assert (summary["blocked"], summary["pinned"]) == (["a"], {"y": "c"})


def test_exit_statuses_and_a_settings_file_that_is_being_edited(tmp_path):
    path = write_toml(tmp_path / "cradio.toml", tables())
    assert "no daemon answers" in cradio("ctl", path, "status", status=1).stderr
    with daemon(path):
        assert "unknown channel" in cradio("ctl", path, "block", "z", status=2).stderr
        write_toml(path, tables(duration="soon"))
        assert "nothing was changed" in cradio("ctl", path, "reload", status=2).stderr
        cradio("ctl", path, "block", "a")
        path.write_text("[contr")
        shown = cradio("ctl", tmp_path / "cradio.sock", "status").stdout
    assert ["blocked", "a"] in [line.split() for line in shown.splitlines()]


def test_sighup_reloads_and_bad_settings_do_not_end_the_daemon(tmp_path):
    path = write_toml(tmp_path / "cradio.toml", tables(log={"level": "error"}))
    with daemon(path, stderr=PIPE) as process:
        path.write_text("[contr")
        process.send_signal(signal.SIGHUP)
        wait_for(lambda: "changed nothing" in str(status(path)["notices"]))
        write_toml(path, tables(SHARES | {"d": 0.5}))
        process.send_signal(signal.SIGHUP)
        wait_for(lambda: len(status(path)["channels"]) == 4)
        process.terminate()
        summary, log = process.communicate()
    assert (process.returncode, len(json.loads(summary)["channels"])) == (0, 4)
    events = [json.loads(line)["event"] for line in log.splitlines()]
    assert events[0] == "the settings were not reloaded"
    assert "reloaded" in events


def test_on_a_terminal_sighup_still_stops(tmp_path):
    path = write_toml(tmp_path / "cradio.toml", tables())
    ends = pty.openpty()
    with daemon(path, stderr=ends[1], env=os.environ | {"TERM": "dumb"}) as process:
        process.send_signal(signal.SIGHUP)
        assert process.wait(30) == 0
    for end in ends:
        os.close(end)
