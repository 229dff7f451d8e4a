"""The gate in a real flowgraph, behind real mosquitto, with the test in cradio's place."""

import contextlib
import json
import signal
import subprocess
import time
from pathlib import Path

import pytest

from testbed import runs
from testbed.tests.bench import A, B, Bench
from tests.support import cradio, wait_for, write_toml

PACKET = "c0ffee00c0ff"  # with its number, 10 bytes
WHILE = 0.5  # for which silence is watched


class GateBench(Bench):
    def start(self, ready=True, **options):
        """By default a packet takes 0.1 s."""
        options = {"port": self.port, "bitrate": 800, "overhead_bytes": 0, "patience": 1} | options
        script = Path(__file__).with_name("gated.py")
        self.launch(script, self.address, json.dumps(options), ready=ready)

    def tune(self, hertz):
        self.command(hertz)
        assert float(self.next("tune")) == hertz

    def tell(self, *lines):
        print(*lines, sep="\n", file=self.process.stdin, flush=True)

    def silent(self):
        time.sleep(WHILE)
        return self.lines["out"].empty()

    def drain(self):
        """The number of packets that came out, once they have stopped coming."""
        count = 0
        while not self.silent():
            while not self.lines["out"].empty():
                count += bool(self.next("out"))
        return count


@pytest.fixture
def bench(tools, tmp_path):
    with contextlib.ExitStack() as stack:
        yield GateBench(stack, tools, tmp_path)


def test_only_a_fresh_grant_for_the_tuned_channel_lets_a_packet_out(bench):
    bench.grant(1, retain=True)
    bench.start()
    bench.tune(A)
    bench.tell(f"in {PACKET}")
    assert bench.silent()
    for slot, changes in enumerate(
        [
            {"send": False},
            {"send": "false"},
            {"until": time.time() - 1},
            {"until": float("nan")},
            {"until": None},
            {"center_hz": None},
            {"seconds": 0.09},
        ],
        2,
    ):
        bench.grant(slot, **changes)
    for payload in ("", "[]", "{}", "yes"):
        bench.publish(payload)
    bench.grant(20, center_hz=B)
    assert bench.silent()
    bench.tune(B)
    assert bench.next("out").endswith(PACKET)
    bench.grant(21, send=False)
    assert bench.silent()
    bench.tell(f"in {PACKET}")
    assert bench.silent()


def test_what_fits_is_sent_and_each_arrival_is_acknowledged_once(bench):
    bench.start(bitrate=80, lag=0.1)
    bench.tune(A)
    bench.tell(*[f"in {PACKET}"] * 5)
    assert bench.silent()
    bench.grant(7, seconds=4.05)  # four packets would fit, but for the lag
    first, _, third = (bench.next("out") for _ in range(3))
    bench.tell(*(f"received {each}" for each in (first, third, third, "ab")))
    (ack,) = wait_for(lambda: bench.acks)
    assert ack == {"slot": 7, "sent": 3, "delivered": 2, "bytes": 12, "airtime": 3}
    assert bench.silent()


def test_another_clock_goes_by_seconds_and_a_retune_is_waited_out(bench):
    bench.start(same_clock=False, settle=2, patience=0)
    bench.tell(f"in {PACKET}")
    began = time.monotonic()
    bench.tune(A)
    bench.grant(1, until=0)
    assert bench.next("out").endswith(PACKET)
    assert time.monotonic() - began >= 2


def test_a_withdrawal_stops_it_and_a_new_run_may_repeat_the_slot(bench):
    bench.start()
    bench.tune(A)
    bench.tell(*[f"in {PACKET}"] * 500)
    bench.grant(1, run="old")
    bench.next("out")
    bench.grant(1, run="old", send=False)
    sent = 1 + bench.drain()
    assert sent < 100  # of the 500 that fit in the grant
    bench.grant(1, run="old")
    assert bench.silent()
    bench.grant(1, run="new")
    bench.next("out")
    bench.grant(2, run="new", seconds=0.05)
    wait_for(lambda: len(bench.acks) == 3)
    acks = {(each["run"], each["slot"]): (each["sent"], each["airtime"]) for each in bench.acks}
    assert acks["old", 1] == (sent, pytest.approx(sent / 10))
    assert acks["new", 1][0] > 0
    assert acks["new", 2] == (0, 0)


@pytest.mark.parametrize("clock_offset", [0, -3600])
def test_a_move_retunes_first_and_sends_nothing_before_its_start(bench, clock_offset):
    bench.start(same_clock=not clock_offset)
    bench.tune(A)
    bench.grant(1, until=time.time() + clock_offset + 60)
    began, issued = time.monotonic(), time.time() + clock_offset
    bench.grant(2, center_hz=B, until=issued + 60, **{"from": issued + 1.5})
    assert float(bench.next("tune")) == B
    bench.tell(f"in {PACKET}")
    bench.next("out")
    assert time.monotonic() - began >= 1.5


def test_a_missed_retune_is_made_up_for_unless_the_offset_may_be_wrong(bench):
    slots = iter(range(1, 10_000))
    bench.start()
    bench.tune(200e3)  # as if only cradio had an offset
    bench.tell(f"in {PACKET}")
    wait_for(lambda: bench.grant(next(slots)) or "check its source" in bench.errors.read_text())
    assert bench.silent()
    assert bench.lines["tune"].empty()
    bench.tune(A)
    bench.next("out")
    bench.grant(next(slots), center_hz=B)
    wait_for(lambda: bench.grant(next(slots), center_hz=B) or not bench.lines["tune"].empty())
    assert float(bench.next("tune")) == B
    bench.tell(f"in {PACKET}")
    bench.next("out")


@pytest.mark.parametrize(("clock_offset", "prompt_grants"), [(0, 3), (3600, 3), (3600, 0)])
def test_grants_held_up_by_a_paused_broker_are_never_used(bench, clock_offset, prompt_grants):
    def grant(slot, seconds=0.15):
        until = time.time() + clock_offset + seconds
        grant = {"slot": slot, "center_hz": A, "send": True, "seconds": seconds, "until": until}
        bench.client.publish("cradio/lab/grant/ab", json.dumps(grant))
        time.sleep(0.2)

    bench.start(same_clock=not clock_offset, bitrate=80_000)
    bench.tune(A)
    for slot in range(prompt_grants):
        grant(slot)
    bench.broker.process.send_signal(signal.SIGSTOP)
    for slot in range(10, 17):
        grant(slot)
    bench.tell(f"in {PACKET}")
    time.sleep(0.3)
    bench.broker.process.send_signal(signal.SIGCONT)
    assert "set_tcp_nodelay true" in bench.warning("came late")
    assert bench.silent()
    grant(20, seconds=60)
    bench.next("out")


def test_a_refused_login_is_named(bench):
    bench.broker.stop()
    bench.broker.configure(f"listener {bench.port} 127.0.0.1", "allow_anonymous false")
    bench.broker.start()
    bench.start(ready=False)
    assert "MQTT_USER" in bench.warning("refused the login")


def test_cradio_retunes_and_mutes_stock_blocks_that_were_started_first(bench, tmp_path):
    def reads(hertz, muted):
        return wait_for(lambda: bench.tell("tone") or bench.next("tone") == f"{hertz} {muted}")

    bench.start()
    tables = {
        "channels": [{"name": "a", "center": A}, {"name": "b", "center": B}],
        "source": {"kind": "simulated", "p01": [0.5, 0.5], "p10": [0.5, 0.5]},
        "policy": {"name": "fixed", "channel": "b"},
        "metrics": {"listen": "off"},
        "control": {"socket": "lab.sock"},
        "gnuradio": {"command": bench.address, "offset": "433.49M", "mute": bench.address + "-m"},
    }
    settings = write_toml(tmp_path / "lab.toml", tables)
    with runs.child(*runs.CRADIO, "run", settings):
        reads(10e3, False)
        for channel in "ab":
            cradio("ctl", settings, "block", channel)
        reads(10e3, True)
        cradio("ctl", settings, "unblock", "a")
        reads(-390e3, False)


def test_companion_takes_the_file_as_a_python_block(tools, tmp_path):
    code = (
        "from gnuradio.grc.core.utils.epy_block_io import extract\n"
        "block = extract(open('testbed/gate.py').read())\n"
        "print(block.cls, *sorted(port[0] for port in block.sinks + block.sources))"
    )
    environment = runs.gnuradio_environment(tmp_path)
    said = subprocess.check_output([tools.python, "-c", code], cwd=runs.ROOT, env=environment)
    assert said.split() == b"Gate command in out received tune".split()
