"""One connection to the broker: aiomqtt's client, through its public API, fitted for a slot loop.

- An incoming message is handled as it is read and is never queued, so a flood costs no memory.
- `send` needs no `await`, keeps the order of messages, and holds a bounded number of them.
  Messages that are sent together are published as a batch, by one task.
- A broker that stops answering is noticed within 2 s, where MQTT's keepalive takes two periods.
"""

import asyncio
import contextlib
import errno
import itertools
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import aiomqtt

from cradio_adapters.mqtt.login import Login
from cradio_adapters.mqtt.settings import BrokerSettings
from cradio_adapters.mqtt.sockets import TcpControl

Receiver: TypeAlias = Callable[[str, bytes, bool], None]
"""Takes a topic, a payload and whether it was retained."""

MAX_UNSENT = 10_000
PING_SECONDS = 0.5
UNRESPONSIVE_AFTER_PINGS = 2
"""The broker is unresponsive once a ping has gone unanswered for this many PING_SECONDS."""
_MAX_PUBLISHING = 128  # messages that aiomqtt holds at one time
_LONGEST_GATHER_SECONDS = 0.001
_EXIT_SECONDS = 0.5
_PING_TOPIC = "cradio/ping"

_Result = TypeVar("_Result")


class HungUpError(aiomqtt.MqttError):
    """The broker closed the connection, or left our request to connect unanswered."""


class SubscriptionError(aiomqtt.MqttError):
    """The broker refused the subscription to the topic in the message."""


class _Outgoing(NamedTuple):
    topic: str
    payload: bytes
    qos: int
    retain: bool

    @property
    def kind(self) -> tuple[int, bool]:
        return self.qos, self.retain


class _SocketErrors(logging.Logger):
    """Passes on paho's socket errors, such as a TLS alert, which it only ever logs."""

    def __init__(self, failed: Callable[[Exception], None]) -> None:
        super().__init__("paho", logging.ERROR)
        self._failed = failed

    def handle(self, record: logging.LogRecord) -> None:
        for argument in record.args or ():
            if isinstance(argument, OSError):
                self._failed(argument)


def _is_not_a_closed_socket(record: logging.LogRecord) -> bool:
    """aiomqtt starts to watch its socket a turn late, and the connection may have been lost since.

    asyncio would log that as an error, though the loss is handled.
    """
    error = record.exc_info[1] if record.exc_info else None
    closed = isinstance(error, OSError) and error.errno == errno.EBADF
    return not (closed and "add_writer" in record.getMessage())


logging.getLogger("asyncio").addFilter(_is_not_a_closed_socket)


def _start_only(publishing: Coroutine[Any, Any, None]) -> None:
    """Run a call of aiomqtt's `publish` until it first waits, and cancel it there.

    By then it has queued the message, and only waits to hear that it has gone. A task for each
    message would cost more than the message does.
    """
    try:
        publishing.send(None)
    except StopIteration:
        return
    publishing.close()


class Client:
    """Used for one connection only, so that nothing queued on it outlives that connection."""

    _sessions: ClassVar[set["asyncio.Task[None]"]] = set()  # keeps each alive until it has ended

    def __init__(
        self,
        settings: BrokerSettings,
        login: Login,
        client_id: str,
        will: aiomqtt.Will | None,
        receive: Receiver,
        timeout: float,
    ) -> None:
        """`timeout` is the time that the broker has to accept the connection."""
        self.received = 0
        self._receive = receive
        self._keepalive = math.ceil(settings.keepalive)
        self._tcp = TcpControl(self._keepalive)
        self._loop = asyncio.get_running_loop()
        self._accepted = asyncio.Event()
        self._ended: asyncio.Future[Exception] = self._loop.create_future()  # holds the cause
        self._session: asyncio.Task[None] | None = None
        self._waiting: deque[_Outgoing] = deque()
        self._publishing: dict[asyncio.Task[None], list[_Outgoing]] = {}
        self._room = _MAX_PUBLISHING  # how many more messages aiomqtt may be given
        self._batch_pending = False  # whether the next batch must wait for the one before it
        self._drained = asyncio.Event()
        self._ping_due = math.inf
        self._unanswered = 0
        handle = self._handle

        class Unqueued(asyncio.Queue[aiomqtt.Message]):
            def put_nowait(self, item: aiomqtt.Message) -> None:
                handle(item)

        self._mqtt = aiomqtt.Client(
            settings.host,
            settings.tcp_port,
            username=settings.username or None,
            password=login.password,
            tls_context=login.tls,
            identifier=client_id,
            will=will,
            keepalive=self._keepalive,
            timeout=timeout,
            logger=_SocketErrors(self._end_soon),
            queue_type=Unqueued,
            socket_options=self._tcp.options,
            # Brokers limit how many QoS 2 messages may be under way. Others need not queue here.
            max_inflight_messages=10 if settings.qos == 2 else 0,
        )

    @property
    def unsent(self) -> list[str]:
        """The topics of what is not yet written or, above QoS 0, acknowledged."""
        return [each.topic for each in itertools.chain(*self._publishing.values(), self._waiting)]

    @property
    def responsive(self) -> bool:
        return self._unanswered < UNRESPONSIVE_AFTER_PINGS and not self._ended.done()

    @property
    def backlog_seconds(self) -> float:
        """How long a message that arrives now may have been queued, here or at the broker.

        A ping's reply arrives after all older messages, so this is how long it is overdue.
        """
        return max(time.monotonic() - self._ping_due, 0.0)

    # The session

    async def connect(self, subscriptions: Sequence[str], qos: int) -> None:
        """Raises OSError or MqttError. Call `leave` or `abort` in the end, however this goes."""
        self._session = asyncio.create_task(self._run_session())
        self._sessions.add(self._session)
        self._session.add_done_callback(self._sessions.discard)
        await self.unless_lost(self._accepted.wait())
        await self.subscribe(subscriptions, qos)

    async def _run_session(self) -> None:
        """Runs as its own task, since aiomqtt leaks the socket if cancelled while connecting."""
        try:
            await self._mqtt.__aenter__()
        except aiomqtt.MqttCodeError as refusal:
            self._end(refusal)
        except Exception as error:
            cause = error.__context__
            timed_out = isinstance(cause, TimeoutError)
            self._end(cause if isinstance(cause, OSError) and not timed_out else HungUpError())
        listener = asyncio.create_task(self._await_loss())
        try:
            if not self._ended.done():
                self._tcp.attach()
                self._accepted.set()
                await asyncio.wait([self._ended])
            with contextlib.suppress(Exception):  # it raises whatever ended the connection
                async with asyncio.timeout(_EXIT_SECONDS):
                    await self._mqtt.__aexit__(None, None, None)
                    await listener
                    await self._tcp.wait_for_hang_up()
        finally:
            listener.cancel()
            self._tcp.cut()
            self._tcp.close()

    async def _await_loss(self) -> None:
        """No message is ever queued, so waiting for one ends only with the connection."""
        with contextlib.suppress(aiomqtt.MqttError):
            await anext(self._mqtt.messages)
        self._end(HungUpError())

    def _end(self, why: Exception) -> None:
        if not self._ended.done():
            self._ended.set_result(why)
            self._drained.set()
            for task in self._publishing:
                task.cancel()

    def _end_soon(self, why: Exception) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._end, why)

    async def unless_lost(self, work: Coroutine[Any, Any, _Result]) -> _Result:
        """Await `work`, but raise OSError or MqttError as soon as the connection ends."""
        task = asyncio.create_task(work)
        try:
            either: list[asyncio.Future[Any]] = [task, self._ended]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            finished = not task.cancel()
        if finished:
            return task.result()
        raise self._ended.result()

    async def leave(self) -> None:
        """Disconnect in good order, which withdraws the last will."""
        self._end(HungUpError())
        if self._session and self._accepted.is_set():
            await asyncio.wait([self._session])

    def abort(self) -> None:
        """Close the socket, whatever state it is in."""
        self._tcp.cut()
        self._end(HungUpError())

    # Messages

    async def subscribe(self, subscriptions: Sequence[str], qos: int) -> None:
        if not subscriptions:
            return
        wanted = [(topic, qos) for topic in subscriptions]
        codes = await self.unless_lost(self._mqtt.subscribe(wanted, timeout=math.inf))
        self._tcp.acknowledge()
        for topic, code in zip(subscriptions, codes, strict=False):
            if code not in (0, 1, 2):  # the QoS that is granted
                raise SubscriptionError(topic)

    def _handle(self, message: aiomqtt.Message) -> None:
        if not self._ended.done():
            self.received += 1
            self._receive(message.topic.value, message.payload, message.retain)
            self._tcp.acknowledge()

    def send(self, topic: str, payload: bytes, qos: int, retain: bool) -> bool:
        """Queue a message; False if there is no room for it, or no connection."""
        if self._ended.done() or len(self._waiting) >= MAX_UNSENT:
            return False
        self._waiting.append(_Outgoing(topic, payload, qos, retain))
        self._start_publishing()
        return True

    def _start_publishing(self) -> None:
        if self._waiting and self._room and not (self._batch_pending or self._ended.done()):
            self._batch_pending = True
            batch: list[_Outgoing] = []
            self._publishing[self._loop.create_task(self._publish(batch))] = batch

    async def _gather(self, batch: list[_Outgoing]) -> None:
        """Fill `batch` with the next waiting messages that agree in QoS and in `retain`.

        aiomqtt reads one message in each turn of the event loop, and each answer leads to a grant.
        So while more input is waiting, the batch stays open for a moment.
        """
        deadline = time.monotonic() + _LONGEST_GATHER_SECONDS
        while self._tcp.has_input() and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0)
        kind = self._waiting[0].kind
        while self._room and self._waiting and self._waiting[0].kind == kind:
            batch.append(self._waiting.popleft())
            self._room -= 1

    async def _publish(self, batch: list[_Outgoing]) -> None:
        """Messages of one QoS are written and acknowledged in order, so it awaits only the last.

        The next batch follows once this one is written, but does not wait for acknowledgements.
        """
        await self._gather(batch)
        *others, last = batch
        if others:
            self._tcp.join_writes()
        if last.qos:
            self._allow_next_batch()
        try:
            for message in others:
                _start_only(self._mqtt.publish(*message, timeout=math.inf))
            await self._mqtt.publish(*last, timeout=math.inf)
        except aiomqtt.MqttError as error:
            self._end(error)
            return
        if task := asyncio.current_task():
            del self._publishing[task]
        self._room += len(batch)
        if last.qos:
            self._tcp.acknowledge()
            self._start_publishing()
        else:
            self._allow_next_batch()
        if not self._publishing:
            self._drained.set()

    def _allow_next_batch(self) -> None:
        self._batch_pending = False
        self._start_publishing()

    async def drain(self) -> None:
        """Wait until nothing is unsent, or the connection is lost."""
        if self._publishing and not self._ended.done():
            self._drained.clear()
            await self._drained.wait()

    # Whether the broker answers

    async def ping(self) -> None:
        """aiomqtt has no ping, but a broker must confirm an unsubscription from any topic."""
        await self.unless_lost(self._mqtt.unsubscribe(_PING_TOPIC, timeout=math.inf))
        self._tcp.acknowledge()

    async def watch(self, changed: Callable[[], None]) -> None:
        """Until the connection is lost, keep `responsive` up to date and call `changed` with it."""
        with contextlib.suppress(aiomqtt.MqttError, OSError):
            while True:
                self._ping_due = time.monotonic() + PING_SECONDS
                await self.unless_lost(asyncio.sleep(PING_SECONDS))
                timer = asyncio.create_task(self._count_unanswered(changed))
                try:
                    await self.ping()
                finally:
                    timer.cancel()
                self._set_unanswered(0, changed)

    async def _count_unanswered(self, changed: Callable[[], None]) -> None:
        """It counts its own sleeps, so that a stall of this process is not the broker's fault."""
        for _ in range(math.ceil(self._keepalive / PING_SECONDS)):
            received = self.received
            await asyncio.sleep(PING_SECONDS)
            self._set_unanswered(self._unanswered + 1 if self.received == received else 0, changed)
        self.abort()  # under a flood, this also discards the backlog

    def _set_unanswered(self, count: int, changed: Callable[[], None]) -> None:
        was_responsive, self._unanswered = self.responsive, count
        if self.responsive != was_responsive:
            changed()
