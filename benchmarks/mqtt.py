"""MQTT beside a bare aiomqtt echo, with one mosquitto and TCP_NODELAY on every socket.

A round trip is from one slot's end to the next at full speed, in the real controller with ASR,
answered by `cradio sensor`. The peer waits for another process to send back a message of that size.

From answer to grant is timed by a bare aiomqtt client that is both the sensor and the transmitter
of a daemon with one link and 10 ms slots. In each slot it also times an echo, after an equal pause.
"""

import asyncio
import contextlib
import json
import socket
import statistics
import sys
import time
from collections.abc import Iterator
from itertools import pairwise

import aiomqtt
import numpy as np

from benchmarks.harness import Row
from benchmarks.rig import HOST, NODE, Rig, named
from cradio.daemon import config, logs
from cradio.daemon import run as daemon
from cradio.daemon.tables import LogSettings
from cradio.plugin import Context, Decision, Missed, Observation, Sink

ROUNDS = 10
TRIPS = 500
GRANTS = 3000
PAYLOAD = b'{"slot": 4100, "channel": "a", "center_hz": null, "time": 1797850000.250000}'
ECHO = "bare aiomqtt echo"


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
    return Row(f"MQTT slot round trip, QoS {qos}", slot, "us", echoed, ECHO)


async def grants_and_echoes(port: int, count: int) -> tuple[list[float], list[float]]:
    """An answer that comes too late has no grant, and counts as the whole of its slot."""
    root, slot_seconds = f"cradio/{NODE}", 0.01
    async with bare_client(port) as client:
        for topic in (f"{root}/decision", f"{root}/grant/link0", "pong/0"):
            await client.subscribe(topic)
        latest: list[aiomqtt.Message] = []

        async def receive(topic: str) -> bytes:
            while (message := await anext(client.messages)).topic.value != topic:
                if message.topic.value.endswith("decision"):
                    latest[:] = [message]
            return message.payload

        async def timed(topic: str, payload: bytes, reply: str) -> tuple[float, bytes]:
            await asyncio.sleep(0.001)
            began = time.perf_counter()
            await client.publish(topic, payload)
            payload = await receive(reply)
            return time.perf_counter() - began, payload

        await asyncio.sleep(1)  # for the echo to start
        grants: list[float] = []
        echoes: list[float] = []
        while len(grants) < count:
            async with asyncio.timeout(10):
                asked = json.loads(
                    latest.pop().payload if latest else await receive(f"{root}/decision")
                )
                if time.time() - asked["time"] > slot_seconds / 2:
                    continue  # this client is behind
                answer = {"slot": asked["slot"], "channel": asked["channel"], "state": "idle"}
                payload = json.dumps(answer).encode()
                took, grant = await timed(f"{root}/sense", payload, f"{root}/grant/link0")
                grants.append(took if json.loads(grant)["send"] else max(took, slot_seconds))
                echoes.append((await timed("ping/0", payload, "pong/0"))[0])
    return grants, echoes


def grant_rows(count: int = GRANTS) -> list[Row]:
    with Rig() as rig:
        port = rig.broker()
        rig.module("mqtt", port, 0)
        settings = {"source": {"kind": "mqtt"}, "mqtt": {"host": HOST, "port": port}}
        settings |= {"channels": named("ch", 5), "links": named("link", 1)}
        rig.daemon({**settings, "slot": {"duration": "10ms"}})
        grants, echoes = 1e6 * np.array(asyncio.run(grants_and_echoes(port, count)))
    return [
        Row(f"Answer to grant, {name}", np.quantile(grants, q), "us", np.quantile(echoes, q), ECHO)
        for name, q in (("median", 0.5), ("99th percentile", 0.99))
    ]


def rows() -> Iterator[Row]:
    for qos in (0, 1):
        with Rig() as rig, logs.configured(LogSettings(level="error")):
            port = rig.broker()
            shared = {"node": NODE, "seed": 1, "channels": named("ch", 5)}
            shared |= {"mqtt": {"host": HOST, "port": port, "qos": qos}}
            shared |= {"slot": {"duration": 0, "timeout": "0.5s"}, "metrics": {"listen": "off"}}
            rig.sensor({"source": {"kind": "simulated"}, **shared})
            rig.module("mqtt", port, qos)
            row = asyncio.run(
                measure(config.build({"source": {"kind": "mqtt"}, **shared}), port, qos)
            )
        yield row
    yield from grant_rows()


if __name__ == "__main__":  # the far end of the echo
    asyncio.run(echo(*map(int, sys.argv[1:])))
