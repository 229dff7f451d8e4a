"""A real broker on a free loopback port, a bystander on it, and nodes that use it."""

import asyncio
import contextlib
import getpass
import json
import socket
import subprocess
import sys
import time

import paho.mqtt.client as paho

from cradio.daemon import config
from cradio.daemon import run as daemon
from cradio.slot.messages import TIMEOUT, Decision
from tests.support import CRADIO, free_port, listening, program, running, wait_for, write_toml

ROOT = "cradio/lab"
CHANNELS = [{"name": "a", "center": "433.1M"}, {"name": "b", "center": "433.5M"}]


class Broker:
    """Mosquitto, with these lines of configuration."""

    def __init__(self, folder, *lines):
        self.port = free_port()
        self.path = folder / f"broker-{self.port}.conf"
        self.process = None
        self.configure(f"listener {self.port} 127.0.0.1", *lines or ["allow_anonymous true"])

    def command(self):
        return [program("mosquitto"), "-c", self.path]

    def configure(self, *lines):
        self.path.write_text("\n".join([f"user {getpass.getuser()}", *lines, ""]))

    def start(self):
        with self.path.with_suffix(".log").open("a") as log:
            self.process = subprocess.Popen(self.command(), stdout=log, stderr=log)
        wait_for(lambda: listening(self.port))

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


class Amqtt(Broker):
    """A second broker, which shares no code with mosquitto."""

    def configure(self, *_):
        self.path.write_text(
            f"listeners: {{default: {{type: tcp, bind: '127.0.0.1:{self.port}'}}}}\n"
            "plugins: {amqtt.plugins.authentication.AnonymousAuthPlugin: {allow_anonymous: true}}\n"
        )

    def command(self):
        start = "from amqtt.scripts.broker_script import main; main()"
        return [sys.executable, "-c", start, "-c", self.path]


class Bystander:
    """An ordinary client, in a thread of its own, that keeps all it hears."""

    def __init__(self, port, topic="#", login=None, client_id=""):
        self.messages = []
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, client_id)
        self.client.on_message = lambda _, __, message: self.messages.append(message)
        if login:
            self.client.username_pw_set(*login)
        subscribed = []
        self.client.on_subscribe = lambda *_: subscribed.append(True)
        self.client.connect("127.0.0.1", port)
        self.client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.client.subscribe(topic, qos=2)
        self.client.loop_start()
        wait_for(lambda: subscribed)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def send(self, leaf, payload, retain=False):
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        self.client.publish(f"{ROOT}/{leaf}", payload, 1, retain).wait_for_publish(30)

    def texts(self, leaf, root=ROOT):
        return [m.payload.decode() for m in list(self.messages) if m.topic == f"{root}/{leaf}"]

    def objects(self, leaf, root=ROOT):
        return [json.loads(text) for text in self.texts(leaf, root)]


def retained(port, leaf):
    with Bystander(port, f"{ROOT}/{leaf}") as late_comer:
        return wait_for(lambda: late_comer.texts(leaf))[0]


def tables(port, source=None, mqtt=None, **others):
    """The settings of a node; by default one that asks about the channels a and b."""
    source = source or {"kind": "mqtt"}
    return {
        "node": "lab",
        "seed": 1,
        "source": source,
        "mqtt": {"host": "127.0.0.1", "port": port, **(mqtt or {})},
        "metrics": {"listen": "off"},
        **({"channels": CHANNELS} if source["kind"] == "mqtt" else {}),
        **others,
    }


@contextlib.contextmanager
def started(command, path, settings, *arguments):
    """`cradio run` or `cradio sensor`, once it is at work. `.log()` reads its standard error."""
    log = path.with_suffix(".log")
    words = [CRADIO, command, write_toml(path, settings), *arguments]
    with log.open("w") as errors, running(*words, stdout=subprocess.PIPE, stderr=errors) as process:
        process.log = log.read_text
        ready = '"started"' if command == "run" else "serving as a sensor"
        wait_for(lambda: ready in process.log() or process.poll() is not None)
        assert ready in process.log(), process.log()
        yield process
    assert "Traceback" not in process.log()
    assert "a library warns" not in process.log()


async def until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s: {condition}"
        await asyncio.sleep(0.005)
    return value


class Node:
    """A source and its publisher, with the test in the controller's place."""

    def __init__(self, source):
        self.source = source
        self.publisher = source.context.sinks["mqtt"]

    def decide(self, slot, channel):
        decision = Decision(slot, channel, time.time())
        self.publisher.decided(decision)
        return decision

    async def begin(self, slot, channel, seconds=30):
        """A task for the slot's outcome, once the slot is open."""

        async def play():
            try:
                async with asyncio.timeout(seconds):
                    return await self.source.sense(self.decide(slot, channel))
            except TimeoutError:
                return TIMEOUT

        task = asyncio.create_task(play())
        await asyncio.sleep(0)
        return task

    async def play(self, slot, channel, seconds=30):
        return await (await self.begin(slot, channel, seconds))

    def stat(self, name):
        stats = [*self.source.stats(), *self.publisher.stats()]
        return next(each.value for each in stats if each.name == f"mqtt_{name}")

    def rejected(self):
        return {reason: n for reason, n in self.stat("rejected_messages_total").items() if n}

    async def has_read(self, count):
        accepted = "accepted_messages_total"
        await until(lambda: self.stat(accepted) + sum(self.rejected().values()) >= count)


@contextlib.asynccontextmanager
async def node(port, source=None, mqtt=None, **others):
    settings = config.build(tables(port, source, mqtt, **others))
    async with daemon.open_source(settings) as (opened, spectrum):
        made = Node(opened)
        try:
            await made.publisher.open(spectrum)
            yield made
        finally:
            await made.publisher.close()
