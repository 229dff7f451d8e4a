"""The client's socket, seen from a broker's end."""

import ast
import asyncio
import contextlib
import fcntl
import re
import socket
import struct
import termios
from pathlib import Path

import pytest

import cradio_adapters.mqtt
from cradio_adapters.mqtt.client import MAX_UNSENT, Client
from cradio_adapters.mqtt.login import Login
from cradio_adapters.mqtt.settings import BrokerSettings
from tests.adapters.mqtt.parts import until

CONNACK = b"\x20\x02\x00\x00"
PUBLISH = b"\x30\x04\x00\x01tx"


def unacknowledged_bytes(link):
    return struct.unpack("i", fcntl.ioctl(link, termios.TIOCOUTQ, bytes(4)))[0]


@contextlib.asynccontextmanager
async def connected(receive=lambda *_: None):
    """A client, and the broker's end of its connection."""
    loop = asyncio.get_running_loop()
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        settings = BrokerSettings(port=server.getsockname()[1])
        client = Client(settings, Login(None, None), "c", None, receive, 30)
        connecting = asyncio.create_task(client.connect([], 0))
        link, _ = await loop.sock_accept(server)
    with link:
        await loop.sock_recv(link, 100)
        link.send(CONNACK)
        await connecting
        try:
            yield client, link
        finally:
            client.abort()
            await client.leave()


async def read(link, count):
    """That many packets, each of which must be under 128 bytes."""
    data, got = b"", []
    while len(got) < count:
        data += await asyncio.get_running_loop().sock_recv(link, 2**16)
        while len(data) > 1 and len(data) >= (size := 2 + data[1]):
            got.append(data[:size])
            data = data[size:]
    return got


@pytest.mark.skipif(not hasattr(socket, "TCP_QUICKACK"), reason="needs Linux")
@pytest.mark.parametrize("reply", ["to a ping", "a message"])
async def test_every_packet_is_acknowledged_as_it_is_read(reply):
    """Until then, mosquitto as it comes holds back the next decision or answer."""
    async with connected() as (client, link):
        waiting = []
        for _ in range(40):  # the kernel starts to delay once it sees questions and answers
            if reply == "to a ping":
                pinging = asyncio.create_task(client.ping())
                link.send(b"\xb0\x02" + (await read(link, 1))[0][2:4])
                await pinging
            else:
                client.send("t", b"", 0, False)
                await read(link, 1)
                link.send(PUBLISH)
            await asyncio.sleep(0.002)
            waiting.append(unacknowledged_bytes(link))
    assert waiting.count(0) > 30, waiting


async def test_messages_keep_their_order_whatever_their_qos():
    got = []
    async with connected(lambda *message: got.append(message)) as (client, link):
        for number, qos in enumerate([0, 1, 0, 0, 1, 0]):
            assert client.send("t", b"%d" % number, qos, False)
        assert bytes(packet[-1] for packet in await read(link, 6)) == b"012345"
        await until(lambda: client.unsent == ["t", "t"])
        link.send(PUBLISH + b"\x32\x06\x00\x01t\x00\x07y" + b"\x31\x04\x00\x01tz")
        assert await read(link, 1) == [b"\x40\x02\x00\x07"]
        await until(lambda: len(got) == 3)
    assert got == [("t", b"x", False), ("t", b"y", False), ("t", b"z", True)]


async def test_a_long_queue_keeps_its_order_and_has_a_limit():
    async with connected() as (client, link):
        sent = [b"%05d" % number for number in range(1000)]
        assert all(client.send("t", payload, 0, False) for payload in sent)
        assert [packet[-5:] for packet in await read(link, len(sent))] == sent
        await client.drain()
        assert client.unsent == []
        taken = sum(client.send("t", b"", 1, False) for _ in range(2 * MAX_UNSENT))
        assert MAX_UNSENT <= taken < 1.1 * MAX_UNSENT


@pytest.mark.parametrize("junk", [b"\x30\xff\xff\xff\xff\x01", b"\x30\x01\x00", b"\xf0\x00"])
async def test_what_is_not_mqtt_ends_the_connection(junk):
    got = []
    async with connected(lambda *message: got.append(message)) as (client, link):
        link.send(junk + PUBLISH)
        await until(lambda: not client.responsive)
        assert not client.send("t", b"", 0, False)
    assert not got


def test_the_adapter_uses_no_private_name_of_another_object():
    """So no upgrade of aiomqtt or paho that keeps its API can break a node."""
    for path in Path(cradio_adapters.mqtt.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr):
                assert ast.unparse(node.value) == "self", f"{path.name}: {ast.unparse(node)}"
            if isinstance(node, ast.ClassDef):
                assert "aiomqtt.Client" not in map(ast.unparse, node.bases)
