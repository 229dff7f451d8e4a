"""A flowgraph behind a real mosquitto, with the test in cradio's place."""

import collections
import contextlib
import json
import queue
import subprocess
import threading
import time

import paho.mqtt.client as paho
import zmq

from cradio_adapters.gnuradio import retune
from testbed import runs
from tests.adapters.mqtt.parts import Broker
from tests.support import ROOT, wait_for

GATE = ROOT / "cradio/cli/examples/cradio_gate.py"
A, B = 433.1e6, 433.5e6


class Bench:
    def __init__(self, stack, tools, folder):
        self.stack, self.tools, self.folder = stack, tools, folder
        self.broker = stack.enter_context(Broker(folder))
        self.port, self.address = self.broker.port, f"ipc://{folder}/tune"
        self.lines = collections.defaultdict(queue.Queue)
        self.grants, self.acks = [], []
        self.client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_message = self._record
        client.connect("127.0.0.1", self.port)
        client.subscribe([("cradio/lab/ack/ab", 0), ("cradio/lab/grant/ab", 0)])
        client.loop_start()
        stack.callback(client.loop_stop)

    def _record(self, client, userdata, message):
        with contextlib.suppress(ValueError):
            kept = self.acks if "/ack/" in message.topic else self.grants
            kept.append(json.loads(message.payload))

    def launch(self, *arguments, ready=True, **environment):
        """Start a script under GNU Radio's Python."""
        self.errors = self.folder / "flowgraph.log"
        self.process = self.stack.enter_context(
            runs.child(
                self.tools.python,
                *arguments,
                env=runs.gnuradio_environment(self.folder) | environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self.stack.enter_context(self.errors.open("w")),
            )
        )
        self.stack.callback(lambda: print(self.errors.read_text()))
        self.lines.update({word: queue.Queue() for word in ("ready", "out", "tune", "tone")})
        threading.Thread(target=self._read, daemon=True).start()
        if ready:
            wait_for(lambda: self.process.poll() is not None or self.lines["ready"].qsize(), 60)
            assert self.process.poll() is None, self.errors.read_text()

    def _read(self):
        with contextlib.suppress(ValueError):
            for line in self.process.stdout:
                word, _, rest = line.strip().partition(" ")
                self.lines[word].put(rest)

    def next(self, word):
        return self.lines[word].get(timeout=60)

    def warning(self, words):
        """Wait for the line of the flowgraph's log that has these words."""
        return wait_for(lambda: [x for x in self.errors.read_text().splitlines() if words in x])[0]

    def command(self, hertz):
        if not hasattr(self, "socket"):
            self.socket = self.stack.enter_context(zmq.Context.instance().socket(zmq.XPUB))
            self.socket.bind(self.address)
            self.socket.recv()
        self.socket.send(retune(hertz))

    def grant(self, slot, seconds=60, retain=False, **changes):
        grant = {"slot": slot, "center_hz": A, "send": True, "seconds": seconds}
        self.publish(json.dumps(grant | {"until": time.time() + seconds} | changes), retain)

    def publish(self, payload, retain=False):
        self.client.publish("cradio/lab/grant/ab", payload, 1, retain).wait_for_publish()
