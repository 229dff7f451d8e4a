"""The client's socket, seen from a broker's end."""

import asyncio
import contextlib
import fcntl
import socket
import struct
import termios

import pytest

from cradio_adapters.mqtt import packets
from cradio_adapters.mqtt.client import Client
from cradio_adapters.mqtt.login import Login
from cradio_adapters.mqtt.settings import BrokerSettings
from tests.adapters.mqtt.parts import until

CONNACK = b"\x20\x02\x00\x00"
PINGRESP = b"\xd0\x00"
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
        client = Client(settings, Login(None, None), "c", None, receive)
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


async def read(link, count):
    splitter, got = packets.Splitter(), []
    while len(got) < count:
        got += splitter.feed(await asyncio.get_running_loop().sock_recv(link, 2**16))
    return got


@pytest.mark.skipif(not hasattr(socket, "TCP_QUICKACK"), reason="needs Linux")
@pytest.mark.parametrize("reply", [PINGRESP, PUBLISH])
async def test_every_packet_is_acknowledged_as_it_is_read(reply):
    """Until then, mosquitto as it comes holds back the next decision or answer."""
    async with connected() as (client, link):
        waiting = []
        for _ in range(40):  # the kernel starts to delay once it sees questions and answers
            client._client._send_pingreq()
            await read(link, 1)
            link.send(reply)
            await asyncio.sleep(0.002)
            waiting.append(unacknowledged_bytes(link))
    assert waiting.count(0) > 30, waiting


async def test_messages_keep_their_order_whatever_their_qos():
    got = []
    async with connected(lambda *message: got.append(message)) as (client, link):
        for number, qos in enumerate([0, 1, 0, 0, 1, 0]):
            assert client.send("t", b"%d" % number, qos, False)
        assert bytes(packet[-1] for packet in await read(link, 6)) == b"012345"
        assert client.unsent == ["t", "t"]
        link.send(PUBLISH + b"\x32\x06\x00\x01t\x00\x07y" + b"\x31\x04\x00\x01tz")
        assert await read(link, 1) == [b"\x40\x02\x00\x07"]
    assert got == [("t", b"x", False), ("t", b"y", False), ("t", b"z", True)]


async def test_a_full_socket_congests_the_client_and_loses_nothing():
    async with connected() as (client, link):
        sent = []
        while not client.congested:
            sent.append(packets.publish("t", payload := b"%65536d" % len(sent), False))
            assert client.send("t", payload, 0, False)
            await asyncio.sleep(0)
        assert client.send("last", b"", 0, False)
        assert client.unsent == ["t", "last"]
        assert await read(link, len(sent) + 1) == [*sent, packets.publish("last", b"", False)]
        await client.drain()
        assert (client.congested, client.unsent) == (False, [])


@pytest.mark.parametrize("junk", [b"\x30\xff\xff\xff\xff\x01", b"\x30\x01\x00", b"\xf0\x00"])
async def test_what_is_not_mqtt_ends_the_connection(junk):
    got = []
    async with connected(lambda *message: got.append(message)) as (client, link):
        link.send(junk + PUBLISH)
        await until(lambda: not client.responsive)
        assert not client.send("t", b"", 0, False)
    assert not got
