"""The client's socket, seen from a broker's end."""

import asyncio
import fcntl
import socket
import struct
import termios

import pytest

from cradio_adapters.mqtt.client import Client
from cradio_adapters.mqtt.login import Login
from cradio_adapters.mqtt.settings import BrokerSettings

CONNACK = b"\x20\x02\x00\x00"
PINGRESP = b"\xd0\x00"
PUBLISH = b"\x30\x04\x00\x01tx"


def unacknowledged_bytes(link):
    return struct.unpack("i", fcntl.ioctl(link, termios.TIOCOUTQ, bytes(4)))[0]


@pytest.mark.skipif(not hasattr(socket, "TCP_QUICKACK"), reason="needs Linux")
@pytest.mark.parametrize("reply", [PINGRESP, PUBLISH])
async def test_every_packet_is_acknowledged_as_it_is_read(reply):
    """Until then, mosquitto as it comes holds back the next decision or answer."""
    loop = asyncio.get_running_loop()
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        settings = BrokerSettings(port=server.getsockname()[1])
        client = Client(settings, Login(None, None), "c", None, lambda *_: None)
        connecting = asyncio.create_task(client.connect([], 0))
        link, _ = await loop.sock_accept(server)
    with link:
        await loop.sock_recv(link, 100)
        link.send(CONNACK)
        await connecting
        waiting = []
        for _ in range(40):  # the kernel starts to delay once it sees questions and answers
            client._client._send_pingreq()
            await loop.sock_recv(link, 100)
            link.send(reply)
            await asyncio.sleep(0.002)
            waiting.append(unacknowledged_bytes(link))
        client.abort()
    assert waiting.count(0) > 30, waiting
