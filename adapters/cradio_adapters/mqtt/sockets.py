"""What the MQTT client needs of the operating system, because aiomqtt does not offer it."""

import asyncio
import contextlib
import itertools
import select
import socket
import stat
from pathlib import Path

from cradio_adapters.mqtt.login import Login
from cradio_adapters.mqtt.settings import BrokerSettings

_CONNECT_SECONDS = 5.0
_ALERT_SECONDS = 0.05
_marks = itertools.cycle(range(20_000, 32_000))


def try_port(settings: BrokerSettings, login: Login) -> None:
    """Connect and hang up, or raise the OSError. It blocks, so call it in a daemon thread.

    aiomqtt connects in the event loop's executor, where a host that does not answer would delay
    the exit. It also keeps only the text of an error.
    """
    with socket.create_connection((settings.host, settings.tcp_port), _CONNECT_SECONDS) as plain:
        if login.tls:
            with login.tls.wrap_socket(plain, server_hostname=settings.host) as secure:
                # TLS 1.3 refuses a client's certificate only after the handshake.
                secure.settimeout(_ALERT_SECONDS)
                with contextlib.suppress(TimeoutError):
                    secure.recv(1)


class TcpControl:
    """Sets options on one connection's socket, and on Linux acts on it while it is open.

    aiomqtt takes socket options but does not hand out the socket. So one option carries a mark, by
    which the socket is found among this process's files. The mark is a keepalive time, which has
    no effect while TCP's own keepalive is off.
    """

    def __init__(self, keepalive: int) -> None:
        self._mark = next(_marks)
        self._socket: socket.socket | None = None
        wanted = {
            "TCP_NODELAY": 1,
            # Over a dead network, the kernel would otherwise keep decisions for 15 minutes.
            "TCP_USER_TIMEOUT": 1000 * keepalive,
            "TCP_KEEPIDLE": self._mark,
        }
        self.options = [
            (socket.IPPROTO_TCP, getattr(socket, name), value)
            for name, value in wanted.items()
            if hasattr(socket, name)
        ]

    def attach(self) -> None:
        """Call it once the connection is open, and `close` afterwards."""
        for path in Path("/proc/self/fd").glob("*"):
            with contextlib.suppress(OSError):
                if stat.S_ISSOCK(path.stat().st_mode) and self._take(int(path.name)):
                    return

    def _take(self, descriptor: int) -> bool:
        with socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as copy:
            if copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE) == self._mark:
                self._socket = socket.socket(fileno=copy.detach())
                self._socket.setblocking(False)
                self._input = select.poll()
                self._input.register(self._socket, select.POLLIN)
        return self._socket is not None

    def acknowledge(self) -> None:
        """Have the kernel acknowledge now what has arrived.

        A broker without TCP_NODELAY holds its next packet until then, which otherwise takes 40 ms
        unless we have something to send.
        """
        if self._socket:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def has_input(self) -> bool:
        """Whether bytes have arrived that aiomqtt has yet to read."""
        return bool(self._socket and self._input.poll(0))

    def join_writes(self) -> None:
        """Have the kernel send as one packet the messages that are published in this turn.

        paho writes each message by itself, and each packet would wake the broker and then every
        subscriber.
        """
        loop = asyncio.get_running_loop()
        self._set_cork(True)
        # aiomqtt writes two turns of the event loop from now, and timers run at the end of a turn.
        loop.call_soon(loop.call_at, 0, self._set_cork, False)

    def _set_cork(self, corked: bool) -> None:
        if self._socket:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, corked)

    def cut(self) -> None:
        """End the connection without a DISCONNECT, so that the broker publishes the last will."""
        if self._socket:
            with contextlib.suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)

    async def wait_for_hang_up(self) -> None:
        """Closing on unread data resets the connection, and the broker may miss DISCONNECT."""
        while self._socket and await asyncio.get_running_loop().sock_recv(self._socket, 2**16):
            pass

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None
