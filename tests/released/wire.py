"""What running nodes offer over HTTP and MQTT, as facts like those of surface.py."""

import contextlib
import csv
import getpass
import http.client
import json
import subprocess
import threading

import numpy as np
import paho.mqtt.client as paho
import zmq
from prometheus_client.parser import text_string_to_metric_families

from tests import support
from tests.released.parts import in_turn
from tests.released.surface import keys
from tests.support import free_port, http_get, scrape, wait_for

CHANNELS = [
    {"name": "a/1", "center": "433.05M", "width": "20k"},
    {"name": "b", "center": "432.95M", "width": "20k"},
]
SIMULATED = {"kind": "simulated", "p01": [0.4, 0.5], "p10": [0.4, 0.5]}
# What sensors send about the channel a/1: the topic, and the payload.
HEARD = {
    "request": [
        ("sense", {"state": "idle", "overhead_seconds": 0.001}),
        ("sense", {"state": "busy", "remark": "ignored"}),
        ("sense", {"state": 1}),
        ("sense", {"state": 0}),
        ("sense", {"power_db": -90}),
        ("sense", {"power_db": -50}),
        *(("sense", {"missed": why}) for why in ("retuning", "no_data", "timeout", "error")),
        ("sense", {"missed": "source_down"}),
    ],
    "stream": [
        ("sense/a%2F1", "idle"),
        ("sense/a%2F1", "busy"),
        ("sense", {"states": {"a/1": "idle", "b": "busy"}, "seq": 1}),
        ("sense", {"power_db": {"a/1": -48, "b": -91.5}}),
        ("sense", {"states": {"a/1": None, "b": "busy"}}),
    ],
}


def _start(folder, command, node, *flags, **tables):
    tables = {"node": node, "seed": 1, "channels": CHANNELS, "log": {"level": "error"}, **tables}
    path = support.write_toml(folder / f"{node}.toml", tables)
    return support.running(support.CRADIO, command, path, *flags, stdout=subprocess.DEVNULL)


def _metrics(port):
    for family in text_string_to_metric_families(http_get(port, "/metrics")[1]):
        yield f"{family.name} is a {family.type}"
        for sample in family.samples:
            yield sample.name
            for label, value in sample.labels.items():
                yield f"{sample.name} has the label {label}"
                if label in ("reason", "basis", "le"):
                    yield f"{sample.name} has {label}={value}"


def _routes(port):
    for path in ("/", "/metrics", "/healthz", "/readyz"):
        for method in ("GET", "HEAD"):
            with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, 10)) as link:
                link.request(method, path)
                answer = link.getresponse()
                yield f"{method} {path} answers {answer.status}"
                if path != "/":
                    yield f"{method} {path} is {answer.headers.get_content_type()}"
                if path.endswith("z") and method == "GET":
                    yield f"{method} {path} says {answer.read().decode().strip()}"


@contextlib.contextmanager
def _noise(rate):
    """A ZMQ sink's address."""
    done, random = threading.Event(), np.random.default_rng(0)
    with zmq.Context() as context, context.socket(zmq.PUB) as socket:
        socket.linger = 0
        port = free_port()
        socket.bind(f"tcp://127.0.0.1:{port}")

        def send():
            while not done.wait(0.01):
                socket.send(random.normal(0, 0.01, 2 * rate // 100).astype("f4").tobytes())

        (thread := threading.Thread(target=send)).start()
        try:
            yield f"tcp://127.0.0.1:{port}"
        finally:
            done.set()
            thread.join()


def http_side(folder):
    with contextlib.ExitStack() as stack:
        radio = {"kind": "zmq", "center": "433M", "sample_rate": 256_000}
        radio["address"] = stack.enter_context(_noise(radio["sample_rate"]))
        files = {"checkpoint": {"path": "s.json"}, "decisions": {"path": "d.csv"}}
        nodes = {
            "asr": ({"source": SIMULATED, "slot": {"duration": 0}, **files}, 1000),
            "markov": ({"source": radio}, 10),
        }
        ports = {policy: free_port() for policy in nodes}
        for policy, (tables, _) in nodes.items():
            tables |= {"policy": {"name": policy}, "metrics": {"listen": ports[policy]}}
            stack.enter_context(_start(folder, "run", policy, **tables))
        for policy, (_, slots) in nodes.items():
            wait_for(lambda port=ports[policy], slots=slots: _observed(port) >= slots)
        wait_for(lambda: "cradio_checkpoint_last_success_timestamp_seconds" in scrape(ports["asr"]))
        for port in ports.values():
            yield from _metrics(port)
        yield from _routes(ports["asr"])


def _observed(port):
    return sum(n for name, n in scrape(port).items() if name.startswith("cradio_channel_selected"))


class _Listener:
    def __init__(self, port):
        self.messages, subscribed = [], threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
        self.client.on_message = lambda _, __, message: self.messages.append(message)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.connect("127.0.0.1", port)
        options = paho.SubscribeOptions(noLocal=True, retainAsPublished=True)
        self.client.subscribe("#", options=options)
        self.client.loop_start()
        wait_for(subscribed.is_set)

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()

    def send(self, node, leaf, payload):
        text = payload if isinstance(payload, str) else json.dumps(payload)
        self.client.publish(f"cradio/{node}/{leaf}", text)

    def heard(self, node, leaf):
        topic = f"cradio/{node}/{leaf}"
        return [each.payload.decode() for each in list(self.messages) if each.topic == topic]

    def facts(self):
        for message in list(self.messages):
            yield f"{message.topic} is {'' if message.retain else 'not '}retained"
            if message.payload.startswith(b"{"):
                yield from keys(message.topic, json.loads(message.payload))
            else:
                yield f"{message.topic} says {message.payload.decode()}"


@contextlib.contextmanager
def _broker(folder):
    """The table for a node's settings, and a listener."""
    port = free_port()
    lines = (f"user {getpass.getuser()}", f"listener {port} 127.0.0.1", "allow_anonymous true")
    (folder / "broker.conf").write_text("\n".join([*lines, "log_dest none", ""]))
    with support.running(support.program("mosquitto"), "-c", folder / "broker.conf"):
        wait_for(lambda: support.listening(port))
        with contextlib.closing(_Listener(port)) as listener:
            yield {"mqtt": {"host": "127.0.0.1", "port": port}}, listener


def links_side(folder):
    """A node with a link that is granted, acknowledged and steered, under `forecast`."""
    port, node = free_port(), "linked"
    tables = {"source": SIMULATED, "links": [{"name": "ab"}], "policy": {"name": "forecast"}}
    tables |= {"metrics": {"listen": port}, "control": {"socket": "c.sock"}}

    def grants(send):
        heard = map(json.loads, listener.heard(node, "grant/ab"))
        return [grant for grant in heard if grant["send"] is send]

    with _broker(folder) as (broker, listener), _start(folder, "run", node, **tables, **broker):
        wait_for(lambda: len(grants(True)) > 10 and grants(False))
        ack = {"sent": 10, "delivered": 9, "bytes": 900}
        first, *others = ({"slot": grant["slot"], **ack} for grant in grants(True)[-3:])
        listener.send(node, "ack/ab", first)
        listener.send(node, "ack/ab", others)
        wait_for(lambda: scrape(port)["cradio_mqtt_accepted_acks_total"] == 3)
        orders = ["pin b --link ab", "block a/1 --for 30min", "status --json"]
        status = in_turn([["ctl", f"{node}.toml", *each.split()] for each in orders], folder)[-1]
        yield from keys("ctl status", json.loads(status))
        yield f"three acknowledgements deliver {json.loads(status)['links'][0]['delivered']}"
        yield from _metrics(port)
        yield from listener.facts()
        in_turn(
            [["ctl", f"{node}.toml", *each] for each in (["unpin"], ["unblock", "a/1"])], folder
        )
    few = ["--policy", "asr", "--slots", 200, "--runs", 2, "--workers", 1, "--json"]
    (printed,) = in_turn([["compare", "five", "--links", 2, "--apart", *few]], folder)
    yield from keys("compare --links", json.loads(printed))


def mqtt_side(folder):
    """Nodes named for their part: a controller and a sensor in each mode."""
    with contextlib.ExitStack() as stack:
        enter = stack.enter_context
        broker, listener = enter(_broker(folder))
        for mode in HEARD:
            sensor = {"source": SIMULATED, "slot": {"duration": "50ms"}, **broker}
            enter(_start(folder, "sensor", f"{mode}-sensor", "--mode", mode, **sensor))
        for mode in HEARD:
            yield from _controller(folder, mode, listener, broker)

        def answered():
            asked = {"slot": 1, "channel": "b", "center_hz": 432950000, "time": 1797850000.25}
            listener.send("request-sensor", "decision", asked)
            return all(listener.heard(f"{mode}-sensor", "sense") for mode in HEARD)

        wait_for(answered)
        yield from listener.facts()


def _controller(folder, mode, listener, broker):
    """Each slot waits for one of the messages, and the decision log tells how it was taken."""
    port, log = free_port(), folder / f"{mode}.csv"
    tables = {
        "source": {"kind": "mqtt", "mode": mode, "threshold_db": -70, "max_age": "60s"},
        "slot": {"duration": 0, "timeout": "60s"},
        "channels": CHANNELS[:1],
        "metrics": {"listen": port},
    }

    def rows():
        return list(csv.DictReader(log.read_text().splitlines()))

    with _start(folder, "run", mode, "--decisions", log, **tables, **broker):
        for slot, (leaf, payload) in enumerate(HEARD[mode], 1):
            wait_for(lambda slot=slot: len(listener.heard(mode, "decision")) >= slot)
            asked = {"slot": slot, "channel": "a/1"}
            listener.send(mode, leaf, asked | payload if mode == "request" else payload)
        wait_for(lambda: len(rows()) >= len(HEARD[mode]))
        yield from _metrics(port)
    for (leaf, payload), row in zip(HEARD[mode], rows(), strict=False):
        yield f"in {mode} mode, {leaf} {json.dumps(payload)} is taken as {row['state']}"
    wait_for(lambda: len(listener.heard(mode, "status")) > 1)  # the last will
