"""The gate in a real flowgraph, behind real mosquitto, with the test in cradio's place."""

import contextlib
import json
import queue
import subprocess
import threading
import time
from pathlib import Path

import paho.mqtt.client as paho
import pytest
import zmq

from cradio_adapters.gnuradio import retune
from testbed import runs
from tests.support import free_port, wait_for, write_toml

A, B = 433.1e6, 433.5e6
PACKET = "c0ffee00c0ff"  # with its number, 10 bytes
WHILE = 0.5  # for which silence is watched


class Bench:
    def __init__(self, stack, tools, folder):
        self.stack, self.tools, self.folder = stack, tools, folder
        self.port, self.address = free_port(), f"tcp://127.0.0.1:{free_port()}"
        self.lines = {word: queue.Queue() for word in ("ready", "out", "tune", "tone", "ack")}
        stack.enter_context(runs.broker(tools, folder, self.port))
        self.client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_message = lambda _, __, ack: self.lines["ack"].put(json.loads(ack.payload))
        client.connect("127.0.0.1", self.port)
        client.subscribe("cradio/lab/ack/ab")
        client.loop_start()
        stack.callback(client.loop_stop)

    def start(self, **options):
        """By default a packet takes 0.1 s."""
        options = {"port": self.port, "bitrate": 800, "overhead_bytes": 0, "patience": 1} | options
        script = Path(__file__).with_name("gated.py")
        self.process = self.stack.enter_context(
            runs.child(
                *(self.tools.python, script, self.address, json.dumps(options)),
                env=runs.gnuradio_environment(self.folder),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
        )
        threading.Thread(target=self._read, daemon=True).start()
        self.next("ready")

    def _read(self):
        with contextlib.suppress(ValueError):
            for line in self.process.stdout:
                word, _, rest = line.strip().partition(" ")
                self.lines[word].put(rest)

    def tune(self, hertz):
        if not hasattr(self, "socket"):
            self.socket = self.stack.enter_context(zmq.Context.instance().socket(zmq.XPUB))
            self.socket.bind(self.address)
            self.socket.recv()
        self.socket.send(retune(hertz))
        assert float(self.next("tune")) == hertz

    def tell(self, *lines):
        print(*lines, sep="\n", file=self.process.stdin, flush=True)

    def grant(self, slot, seconds=60, retain=False, **changes):
        grant = {"slot": slot, "center_hz": A, "send": True, "seconds": seconds}
        self.publish(json.dumps(grant | {"until": time.time() + seconds} | changes), retain)

    def publish(self, payload, retain=False):
        self.client.publish("cradio/lab/grant/ab", payload, 1, retain).wait_for_publish()

    def next(self, word):
        return self.lines[word].get(timeout=60)

    def silent(self):
        time.sleep(WHILE)
        return self.lines["out"].empty()


@pytest.fixture
def bench(tools, tmp_path):
    with contextlib.ExitStack() as stack:
        yield Bench(stack, tools, tmp_path)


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
    assert bench.next("ack") == {"slot": 7, "sent": 3, "delivered": 2, "bytes": 12, "airtime": 3}
    assert bench.silent()


def test_another_clock_goes_by_seconds_and_a_retune_is_waited_out(bench):
    bench.start(same_clock=False, settle=2, patience=0)
    bench.tell(f"in {PACKET}")
    began = time.monotonic()
    bench.tune(A)
    bench.grant(1, until=0)
    assert bench.next("out").endswith(PACKET)
    assert time.monotonic() - began >= 2


def test_cradio_retunes_a_stock_block_that_was_started_first(bench, tmp_path):
    bench.start()
    tables = {
        "channels": [{"name": "a", "center": A}, {"name": "b", "center": B}],
        "source": {"kind": "simulated", "p01": [0.5, 0.5], "p10": [0.5, 0.5]},
        "policy": {"name": "fixed", "channel": "b"},
        "metrics": {"listen": "off"},
        "gnuradio": {"command": bench.address, "offset": "433.49M"},
    }
    with runs.child(*runs.CRADIO, "run", write_toml(tmp_path / "lab.toml", tables)):
        wait_for(lambda: bench.tell("tone") or float(bench.next("tone")) == 10e3)


def test_companion_takes_the_file_as_a_python_block(tools, tmp_path):
    code = (
        "from gnuradio.grc.core.utils.epy_block_io import extract\n"
        "block = extract(open('testbed/gate.py').read())\n"
        "print(block.cls, *sorted(port[0] for port in block.sinks + block.sources))"
    )
    environment = runs.gnuradio_environment(tmp_path)
    said = subprocess.check_output([tools.python, "-c", code], cwd=runs.ROOT, env=environment)
    assert said.split() == b"Gate command in out received tune".split()
