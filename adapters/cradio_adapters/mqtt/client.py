"""One connection to the broker: aiomqtt's client, fitted for a slot loop.

Only this file touches the inside of aiomqtt 2 and of paho under it. As it comes, the client

- connects in the loop's executor, so that an unreachable host delays the exit;
- waits out its timeout, and gives no reason, when the broker hangs up before accepting it;
- queues incoming messages without limit, or else drops the newest;
- publishes only from a coroutine, and may then watch a socket that has since been closed;
- takes two keepalive periods to notice that the broker has fallen silent;
- makes a system call for each packet that it writes, three for each that it reads, and many objects
  for both. Here a turn of the loop makes one write, and messages at QoS 0 pass paho by.
"""

import asyncio
import contextlib
import logging
import math
import socket
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import aiomqtt
from paho.mqtt.client import Client as Paho
from paho.mqtt.enums import MessageType, MQTTErrorCode

from cradio.background.readahead import in_thread
from cradio_adapters.mqtt import packets
from cradio_adapters.mqtt.login import Login
from cradio_adapters.mqtt.settings import BrokerSettings

Receiver: TypeAlias = Callable[[str, bytes, bool], None]
"""Takes a topic, a payload and whether it was retained."""

MAX_UNSENT = 10_000
PING_SECONDS = 0.5
PATIENCE = 2
"""The broker counts as silent once a ping has gone unanswered for this many PING_SECONDS."""
_READ_BYTES = 8192  # a slot's messages, but too few of a flood to hold up the loop
_LONG_READ_BYTES = 2**18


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
        self.behind = False
        """Whether the latest read left more to read."""
        self._splitter = packets.Splitter()
        self._for_paho = b""
        self._batch: list[bytes] = []  # the packets of this turn
        self._unwritten: deque[str] = deque()  # the topics at QoS 0, oldest first
        self._batched = 0  # how many of those are in `_batch`
        self._handed: deque[int] = deque()  # and how many in each entry of paho's queue
        self._unacknowledged: dict[int, str] = {}

    @property
    def unsent(self) -> list[str]:
        """The topics of what is not yet written or, above QoS 0, acknowledged."""
        return [*self._unwritten, *self._unacknowledged.values()]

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
        return self._blocked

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
        self._handed.extend([0] * len(paho._out_packet))
        replaced: Any = paho
        replaced.loop_read, replaced._sock_recv = self._read, self._give_paho
        replaced._packet_queue = self._take_from_paho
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
        full = len(self._unwritten) + len(self._unacknowledged) >= MAX_UNSENT
        if full or self._client.socket() is None:
            return False
        if qos:
            if (info := self._client.publish(topic, payload, qos, retain)).rc:
                return False
            self._unacknowledged[info.mid] = topic
        else:
            self._add(packets.publish(topic, payload, retain))
            self._unwritten.append(topic)
            self._batched += 1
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

    def _read(self) -> None:
        paho = self._client
        size = min(max(self._splitter.lacking, _READ_BYTES), _LONG_READ_BYTES)
        self.behind = False
        try:
            if not (data := Paho._sock_recv(paho, size)):
                raise EOFError
            self.behind = len(data) == size
            for packet in self._splitter.feed(data):
                if packet[0] & ~packets.RETAIN == packets.PUBLISH:
                    self._heard, self._unanswered = True, 0
                    self._receive(*packets.message(packet))
                else:
                    self._for_paho = packet
                    Paho.loop_read(paho)
                    if paho.socket() is None:
                        return
        except BlockingIOError:
            return
        except (EOFError, OSError, packets.PacketError) as error:
            if isinstance(error, OSError):
                self._errors.last = error
            paho._loop_rc_handle(MQTTErrorCode.MQTT_ERR_CONN_LOST)
            return
        if self._batch:  # a grant does not wait for the next turn
            self._write()
        # A broker without TCP_NODELAY holds its next packet until the kernel acknowledges this
        # one, be it only a ping's reply. That takes 40 ms unless we have something to send.
        self._set_tcp_option("TCP_QUICKACK", 1)

    def _give_paho(self, size: int) -> bytes:
        if not self._for_paho:
            raise BlockingIOError
        given, self._for_paho = self._for_paho[:size], self._for_paho[size:]
        return given

    def _take_from_paho(self, command: int, packet: bytes, *details: Any) -> MQTTErrorCode:
        if command != MessageType.DISCONNECT:
            self._add(packet)
        else:  # paho must see it go, to close the socket
            self._hand_over()
            self._handed.append(0)
            Paho._packet_queue(self._client, command, packet, *details)
            self._loop.call_soon(self._write)
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _add(self, packet: bytes) -> None:
        if not self._batch:
            self._loop.call_soon(self._write)
        self._batch.append(packet)

    def _hand_over(self) -> None:
        """The batch goes to paho as if it were one packet, of no type."""
        if self._batch:
            Paho._packet_queue(self._client, 0, b"".join(self._batch), 0, 0)
            self._handed.append(self._batched)
            self._batch, self._batched = [], 0

    def _write(self) -> None:
        paho = self._client
        self._hand_over()
        if not paho.want_write():
            return
        paho.loop_write()
        while len(self._handed) > len(paho._out_packet):
            for _ in range(self._handed.popleft()):
                self._unwritten.popleft()
        self._check_drained()
        if paho.socket() is not None and self._blocked != paho.want_write():
            self._blocked = not self._blocked
            if self._blocked:
                self._loop.add_writer(self._socket.fileno(), self._write)
            else:
                self._loop.remove_writer(self._socket.fileno())

    def _check_drained(self) -> None:
        if not (self._unwritten or self._unacknowledged):
            self._drained.set()

    def _on_socket_close(self, client: Any, userdata: Any, sock: Any) -> None:
        if sock.fileno() >= 0:
            self._loop.remove_writer(sock.fileno())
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
        self._unacknowledged.pop(mid, None)
        self._check_drained()

    def _on_disconnect(self, *arguments: Any, **options: Any) -> None:
        steps: list[asyncio.Future[Any]] = [self._connected, *self._pending_subscribes.values()]
        for waiting in steps:
            if not waiting.done():
                waiting.set_exception(self._errors.last or HungUpError())
        if not self._disconnected.done():
            self._disconnected.set_result(None)
        self._drained.set()
