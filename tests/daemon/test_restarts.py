"""Real daemons that are killed, started again and misconfigured, with mosquitto."""

import json
import subprocess
import time

import pytest

from cradio.daemon import config
from tests.adapters.mqtt.parts import Broker, Bystander
from tests.daemon.parts import simulation
from tests.support import (
    CRADIO,
    cradio,
    cradio_json,
    free_port,
    http_get,
    running,
    scrape,
    wait_for,
    write_toml,
)

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path) as started:
        yield started


def node(path, broker, duration, **tables):
    settings = simulation({"a": 1, "b": 1}, node="lab", slot={"duration": duration})
    settings |= {"links": [{"name": "x"}], "mqtt": {"port": broker.port}}
    return write_toml(path, settings | tables)


def granted(listener):
    return [each for each in listener.objects("grant/x") if each["send"]]


def test_after_a_kill_nothing_is_granted_until_the_old_grant_has_ended(tmp_path, broker):
    path = node(tmp_path / "lab.toml", broker, "4s")
    with Bystander(broker.port) as listener, running(CRADIO, "run", path, **QUIET):
        old = wait_for(lambda: granted(listener))[0]
    broker.stop()  # it forgets what it retained, so only the state file knows
    broker.start()
    node(path, broker, "20ms")
    with Bystander(broker.port) as listener, running(CRADIO, "run", path, **QUIET):
        new = wait_for(lambda: granted(listener))[0]
        first_decision = listener.objects("decision")[0]
    assert new["run"] != old["run"]
    assert new["until"] - new["seconds"] >= first_decision["time"] >= old["until"]


def test_a_slot_of_30m_is_pointed_out_and_the_corrected_node_says_that_it_waits(tmp_path, broker):
    port = free_port()
    path = node(tmp_path / "lab.toml", broker, "30m", metrics={"listen": port})
    assert 'write "30ms" if milliseconds' in config.load(path).notices[0]
    with Bystander(broker.port) as listener:
        with running(CRADIO, "run", path, stderr=subprocess.PIPE, text=True) as daemon:
            old = wait_for(lambda: granted(listener))[0]
            daemon.terminate()
            assert "30ms" in daemon.stderr.read()
        node(path, broker, "30ms", metrics={"listen": port}, control={})
        with running(CRADIO, "run", path, **QUIET):
            wait_for(lambda: scrape(port).get("cradio_held"))
            status, why = http_get(port, "/readyz")
            assert (status, "grants nothing until" in why) == (503, True)
            assert http_get(port, "/healthz")[0] == 200
            assert scrape(port)["cradio_held_until_timestamp_seconds"] == pytest.approx(
                old["until"], abs=2
            )
            assert "cannot be withdrawn" in cradio("ctl", path, "block", "a", status=1).stderr
            twin = cradio("run", path, status=2)
        assert "already running as the node 'lab'" in twin.stderr
        assert granted(listener) == [old]


def test_a_block_outlives_the_checkpoint_and_the_control_table(tmp_path, broker):
    kept = {"checkpoint": {"path": "state.json"}, "control": {}}
    path = node(tmp_path / "lab.toml", broker, "10ms", **kept)
    with running(CRADIO, "run", path, **QUIET):
        wait_for((tmp_path / "state.json").exists)
        cradio("ctl", path, "block", "a")
    (tmp_path / "state.json").unlink()
    node(path, broker, "10ms")
    with Bystander(broker.port) as listener, running(CRADIO, "run", path, **QUIET):
        wait_for(lambda: len(granted(listener)) > 5)
    assert {each["channel"] for each in granted(listener)} == {"b"}
    assert "still blocked from an earlier run: a" in cradio("check", path).stdout

    renamed = path.rename(tmp_path / "other.toml")
    assert cradio_json("run", renamed, "--slots", 1)["blocked"] == ["a"]
    node(renamed, broker, "10ms", control={})
    with running(CRADIO, "run", renamed, **QUIET):
        wait_for(
            lambda: (
                subprocess.run([CRADIO, "ctl", renamed, "unblock", "a"], **QUIET).returncode == 0
            )
        )
        cradio("ctl", renamed, "block", "b")
    assert cradio_json("check", node(path, broker, "10ms"))["facts"]["blocked"] == "b"
    node(renamed, broker, "10ms", node="other")
    assert "has blocks of b for another" in " ".join(cradio_json("check", renamed)["notices"])


def test_a_duty_cycle_holds_through_a_kill(tmp_path, broker):
    rules = [{"duty_cycle": "0.01%"}]
    path = node(tmp_path / "lab.toml", broker, "20ms", rules=rules)
    with Bystander(broker.port) as listener:
        for wanted in ("", "duty_cycle"):
            started = time.time()
            with running(CRADIO, "run", path, **QUIET):
                wait_for(
                    lambda: any(
                        each.get("why", "") == wanted and each["until"] > started + 0.02  # noqa: B023
                        for each in listener.objects("grant/x")
                    )
                )
        assert 0 < sum(each["seconds"] for each in granted(listener)) <= 0.36


def test_a_damaged_state_file_stops_the_start(tmp_path):
    path = write_toml(tmp_path / "lab.toml", simulation({"a": 1}, control={}))
    cradio("run", path, "--slots", 1)
    (state,) = tmp_path.glob("lab.toml.*.state")
    state.write_text(json.dumps(json.loads(state.read_text()) | {"state": {}}))
    assert f"the state file {state} is damaged" in cradio("run", path, status=2).stderr
