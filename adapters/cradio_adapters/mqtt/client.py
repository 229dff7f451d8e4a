"""One connection to the broker: aiomqtt's client, fitted for a slot loop.

Only this file touches the inside of aiomqtt 2 and of paho under it. As it comes, the client

- connects in the loop's executor, so that an unreachable host delays the exit;
- waits out its timeout, and gives no reason, when the broker hangs up before accepting it;
- queues incoming messages without limit, or else drops the newest;
- publishes only from a coroutine, and may then watch a socket that has since been closed;
- takes two keepalive periods to notice that the broker has fallen silent.
"""

import asyncio
import contextlib
import logging
import math
import socket
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import aiomqtt

from cradio.background.readahead import in_thread
from cradio_adapters.mqtt.login import Login
from cradio_adapters.mqtt.settings import BrokerSettings

Receiver: TypeAlias = Callable[[str, bytes, bool], None]
"""Takes a topic, a payload and whether it was retained. It must not send."""

MAX_UNSENT = 10_000
PING_SECONDS = 0.5
PATIENCE = 2
"""The broker counts as silent once a ping has gone unanswered for this many PING_SECONDS."""


class HungUpError(aiomqtt.MqttError):
    """The broker closed the connection before it had accepted it."""


class SubscriptionError(aiomqtt.MqttError):
    """The broker refused the subscription to the topic in the message."""


class _SocketErrors(logging.Logger):
    """Keeps paho's last socket error, such as a TLS alert, which it only ever logs."""

    last: OSError | None = None

    def handle(self, record: logging.LogRecord) -> None:
        for argument in record.args or ():
            if isinstance(argument, OSError):
                self.last = argument


class Client(aiomqtt.Client):
    """Used for one connection only, so that nothing queued on it outlives that connection."""

    def __init__(
        self,
        settings: BrokerSettings,
        login: Login,
        client_id: str,
        will: aiomqtt.Will | None,
        receive: Receiver,
    ) -> None:
        self._errors = _SocketErrors("paho", logging.ERROR)
        super().__init__(
            settings.host,
            settings.tcp_port,
            username=settings.username or None,
            password=login.password,
            tls_context=login.tls,
            identifier=client_id,
            will=will,
            keepalive=math.ceil(settings.keepalive),
            timeout=math.inf,
            logger=self._errors,
            # Brokers limit how many QoS 2 messages may be under way. Others need not queue here.
            max_inflight_messages=10 if settings.qos == 2 else 0,
        )
        self._receive = receive
        self._socket: Any = None
        self._heard = self._blocked = False
        self._unanswered = 0
        self._drained = asyncio.Event()
        self.unsent: dict[int, str] = {}
        """The topics, by message id, of what is not yet written or, above QoS 0, acknowledged."""

    @property
    def responsive(self) -> bool:
        return self._unanswered < PATIENCE and not self._disconnected.done()

    @property
    def backlog_seconds(self) -> float:
        """How long a message that arrives now has been queued: it is ahead of our ping's reply.

        Paho ends a connection on which this reaches the keepalive, and with it the backlog.
        """
        return time.monotonic() - self._client._ping_t if self._client._ping_t else 0.0

    @property
    def congested(self) -> bool:
        """Whether the socket has not taken all that it was last offered."""
        return self._blocked and self._client.want_write()

    async def connect(self, subscriptions: Sequence[str], qos: int) -> None:
        """Raises OSError or MqttError. Call `abort` in the end, however this goes."""
        paho = self._client
        # The thread only opens the socket and queues CONNECT. If it is given up, nothing is sent.
        paho.on_socket_open = paho.on_socket_close = paho.on_socket_unregister_write = None
        paho.on_socket_register_write = lambda *_: None
        await asyncio.wrap_future(in_thread(self._client_connect))
        self._socket = paho.socket()
        self._set_tcp_option("TCP_NODELAY", 1)
        # Over a dead link, the kernel would otherwise keep decisions for a quarter of an hour.
        self._set_tcp_option("TCP_USER_TIMEOUT", 1000 * self._keepalive)
        paho.on_socket_close = self._on_socket_close
        paho.on_socket_register_write = self._on_socket_register_write
        paho.on_socket_unregister_write = self._on_socket_unregister_write
        paho.loop_read = self._read  # type: ignore[method-assign]
        self._on_socket_open(paho, None, self._socket)
        self._loop.call_soon(self._write)
        await self._connected
        await self.subscribe_to(subscriptions, qos)

    async def subscribe_to(self, subscriptions: Sequence[str], qos: int) -> None:
        for topic in subscriptions:
            (code,) = await self.subscribe(topic, qos)
            if getattr(code, "value", code) >= 0x80:
                raise SubscriptionError(topic)

    def send(self, topic: str, payload: bytes, qos: int, retain: bool) -> bool:
        """Queue a message for this turn of the loop; False if there is no room for it."""
        if len(self.unsent) >= MAX_UNSENT:
            return False
        info = self._client.publish(topic, payload, qos, retain)
        if info.rc:
            return False
        self.unsent[info.mid] = topic
        return True

    async def drain(self) -> None:
        """Until nothing is unsent, or the connection is lost."""
        if self.unsent and not self._disconnected.done():
            self._drained.clear()
            await self._drained.wait()

    async def watch(self, changed: Callable[[], None]) -> None:
        """Until the connection is lost, keep `responsive` true to the facts and tell of changes.

        It counts its own turns, not seconds, so a stall of this process is not the broker's fault.
        """
        paho, told = self._client, True
        while True:
            await asyncio.wait([self._disconnected], timeout=PING_SECONDS)
            if self._disconnected.done():
                return
            self._unanswered = self._unanswered + 1 if paho._ping_t and not self._heard else 0
            if not paho._ping_t:
                paho._send_pingreq()
            self._heard = False
            if self.responsive != told:
                told = self.responsive
                changed()

    async def leave(self) -> None:
        """Disconnect in good order, which withdraws the last will."""
        if not self._disconnected.done():
            self._client.disconnect()
            await asyncio.wait([self._disconnected])

    def abort(self) -> None:
        """Close the socket, whatever state it is in."""
        if self._socket is not None:
            self._client._sock_close()
        for future in (self._connected, self._disconnected):
            if future.done() and not future.cancelled():
                future.exception()  # or asyncio would log it as never retrieved
        if not self._disconnected.done():
            self._disconnected.set_result(None)
        self._drained.set()

    def _set_tcp_option(self, name: str, value: int) -> None:
        if hasattr(socket, name):
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    def _read(self, max_packets: int = 1) -> Any:
        # A broker without TCP_NODELAY holds its next packet until the kernel acknowledges this
        # one, be it only a ping's reply. That takes 40 ms unless we have something to send.
        code = type(self._client).loop_read(self._client, max_packets)
        self._set_tcp_option("TCP_QUICKACK", 1)
        return code

    def _write(self) -> None:
        self._client.loop_write()
        self._blocked = self._client.want_write()
        if self._blocked and self._client.socket() is not None:
            self._loop.add_writer(self._socket.fileno(), self._client.loop_write)

    def _on_socket_register_write(self, *_: Any, **__: Any) -> None:
        self._loop.call_soon(self._write)

    def _on_socket_close(self, client: Any, userdata: Any, sock: Any) -> None:
        if not self._connected.done():
            # TLS 1.3 refuses a client's certificate after the handshake. If our first write then
            # fails, the alert that gives the reason is still unread.
            try:
                sock.recv(1)
            except OSError as error:
                if "ALERT" in (getattr(error, "reason", None) or ""):
                    self._errors.last = error
        super()._on_socket_close(client, userdata, sock)

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        self._heard, self._unanswered = True, 0
        self._receive(message.topic, message.payload, message.retain)

    def _on_publish(self, client: Any, userdata: Any, mid: int, *_: Any, **__: Any) -> None:
        self.unsent.pop(mid, None)
        if not self.unsent:
            self._drained.set()

    def _on_disconnect(self, *arguments: Any, **options: Any) -> None:
        steps: list[asyncio.Future[Any]] = [self._connected, *self._pending_subscribes.values()]
        for waiting in steps:
            if not waiting.done():
                waiting.set_exception(self._errors.last or HungUpError())
        if not self._disconnected.done():
            self._disconnected.set_result(None)
        self._drained.set()
