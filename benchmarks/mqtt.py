"""A slot's round trip over MQTT, beside a bare aiomqtt echo.

Ours is the time from one slot's end to the next in the real controller, with ASR, answered by
`cradio sensor` in another process. The peer publishes a message of the same size and waits for
another process to send it back. Both use one mosquitto, and TCP_NODELAY on every socket. Their
rounds alternate, and each figure is the median of all its round trips.
"""

import asyncio
import contextlib
import os
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import aiomqtt

from benchmarks.harness import ROOT, Row
from cradio.daemon import config, logs
from cradio.daemon import run as daemon
from cradio.plugin import Context, Decision, Missed, Observation, Sink
from tests.support import free_port, listening, running, wait_for

ROUNDS = 10
TRIPS = 500
HOST = "127.0.0.1"
QUIET = {"cwd": ROOT, "stderr": subprocess.DEVNULL}
PAYLOAD = b'{"slot": 4100, "channel": "a", "center_hz": null, "time": 1797850000.250000}'
SETTINGS = """
node = "qos{qos}"
seed = 1
channels = [{{name = "a"}}, {{name = "b"}}, {{name = "c"}}, {{name = "d"}}, {{name = "e"}}]
slot = {{duration = 0, timeout = "0.5s"}}
source = {{kind = "{kind}"}}
mqtt = {{host = "{host}", port = {port}, qos = {qos}}}
metrics = {{listen = "off"}}
"""


class Stopwatch(Sink):
    def __init__(self) -> None:
        super().__init__(None, Context())
        self.times: list[float] = []

    def sensed(self, decision: Decision, outcome: Observation | Missed) -> None:
        self.times.append(time.perf_counter())


async def ours(settings: config.Config, trips: int) -> list[float]:
    """Raises TimeoutError unless every slot was answered, since a missed one may be quick."""
    stopwatch = Stopwatch()
    summary = await daemon.run(settings, slots=trips + 1, sinks=[stopwatch])
    if summary.missed:
        raise TimeoutError(f"slots were missed: {summary.missed_by_reason}")
    return [end - start for start, end in pairwise(stopwatch.times)]


def bare_client(port: int) -> aiomqtt.Client:
    return aiomqtt.Client(HOST, port, socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)])


async def peer(port: int, qos: int, trips: int) -> list[float]:
    async with bare_client(port) as client, asyncio.timeout(0.5 + trips / 10):
        await client.subscribe(f"pong/{qos}", qos)
        times = [time.perf_counter()]
        for _ in range(trips):
            await client.publish(f"ping/{qos}", PAYLOAD, qos)
            await anext(client.messages)
            times.append(time.perf_counter())
    return [end - start for start, end in pairwise(times)]


async def echo(port: int, qos: int) -> None:
    async with bare_client(port) as client:
        await client.subscribe(f"ping/{qos}", qos)
        async for message in client.messages:
            await client.publish(f"pong/{qos}", message.payload, qos)


async def measure(settings: config.Config, port: int, qos: int) -> Row:
    for _ in range(60):  # until the sensor and the echo have started
        with contextlib.suppress(TimeoutError):
            await ours(settings, 1)
            await peer(port, qos, 1)
            break
    slots: list[float] = []
    echoes: list[float] = []
    for _ in range(ROUNDS):
        slots += await ours(settings, TRIPS)
        echoes += await peer(port, qos, TRIPS)
    slot, echoed = (1e6 * statistics.median(each) for each in (slots, echoes))
    return Row(f"MQTT slot round trip, QoS {qos}", slot, "us", echoed, "bare aiomqtt echo")


@contextlib.contextmanager
def broker(folder: Path) -> Iterator[int]:
    program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
    if program is None:
        sys.exit("this benchmark needs the Debian package mosquitto")
    port = free_port()
    path = folder / "mosquitto.conf"
    path.write_text(f"listener {port} {HOST}\nallow_anonymous true\nset_tcp_nodelay true\n")
    with running(program, "-c", path, **QUIET):
        try:
            wait_for(lambda: listening(port), 10)
        except AssertionError:
            sys.exit("mosquitto did not start")
        yield port


def rows() -> Iterator[Row]:
    for name in [name for name in os.environ if name.startswith("CRADIO_")]:
        del os.environ[name]  # they could point the run at a real broker
    with (
        tempfile.TemporaryDirectory() as folder,
        broker(Path(folder)) as port,
        logs.configured(config.LogSettings(level="error")),
    ):
        for qos in (0, 1):
            controller, sensor = Path(folder, "mqtt.toml"), Path(folder, "simulated.toml")
            for path in (controller, sensor):
                path.write_text(SETTINGS.format(kind=path.stem, host=HOST, port=port, qos=qos))
            with (
                running(sys.executable, "-m", "cradio", "sensor", sensor, **QUIET),
                running(sys.executable, "-m", "benchmarks.mqtt", port, qos, **QUIET),
            ):
                row = asyncio.run(measure(config.load(controller), port, qos))
            yield row


if __name__ == "__main__":  # the far end of the echo
    asyncio.run(echo(*map(int, sys.argv[1:])))
