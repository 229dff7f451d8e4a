"""deploy/transmitter.py behind a real broker, with the test in cradio's place."""

import signal
import subprocess
import sys
import time

from tests.adapters.mqtt.parts import Broker, Bystander
from tests.support import ROOT, running, wait_for

SCRIPT = (sys.executable, ROOT / "deploy/transmitter.py", "127.0.0.1")


def test_it_keeps_to_withdrawals_moves_and_runs_and_names_late_grants(tmp_path):
    def grant(slot, seconds, age=0, **changes):
        times = {"seconds": seconds, "until": time.time() - age + seconds}
        common = {"slot": slot, "run": "r", "center_hz": 433.1e6, "send": True}
        bystander.send("grant/ab", common | times | changes)

    def ack(slot):
        return wait_for(lambda: [x for x in bystander.objects("ack/ab") if x["slot"] == slot])[0]

    log = tmp_path / "errors"
    with (
        Broker(tmp_path) as broker,
        Bystander(broker.port) as bystander,
        log.open("w") as errors,
        running(*SCRIPT, broker.port, "lab", "ab", stderr=errors) as transmitter,
    ):
        wait_for(lambda: grant(1, 0.1) or any(x["sent"] for x in bystander.objects("ack/ab")))
        bystander.send("grant/ab", "{")
        grant(2, 3600)
        time.sleep(0.2)
        grant(2, 0, send=False)
        assert (ack(2)["run"], ack(2)["airtime"]) == ("r", ack(2)["sent"] / 1000)
        grant(3, 3600, **{"from": time.time() + 1800})
        time.sleep(0.2)
        grant(4, 1, **{"from": time.time() + 0.2})
        assert ack(3)["sent"] == 0 < ack(4)["sent"]
        for slot in range(5, 55):
            grant(slot, 0.03, age=0.04)
        assert ack(54)["sent"] == 0
        assert "set_tcp_nodelay true" in log.read_text()
        transmitter.send_signal(signal.SIGINT)
        assert transmitter.wait(60) == 0
        assert "Traceback" not in log.read_text()


def test_a_refused_login_is_named(tmp_path):
    with Broker(tmp_path, "allow_anonymous false") as broker:
        command = [*SCRIPT, str(broker.port), "lab", "ab"]
        result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == 1
    assert "refused the login (Not authorized); set MQTT_USER" in result.stderr
