"""A connection to the broker that reconnects by itself."""

import asyncio
import contextlib
import secrets
import time
from collections import Counter
from collections.abc import Callable, Sequence

import aiomqtt
import structlog

from cradio.background.backoff import Backoff
from cradio.background.readahead import in_thread
from cradio.errors import CradioError, InputError
from cradio_adapters.mqtt.client import Client, Receiver
from cradio_adapters.mqtt.faults import explain, refuses_client_id
from cradio_adapters.mqtt.login import read_login
from cradio_adapters.mqtt.ownership import NameTakenError, Ownership
from cradio_adapters.mqtt.settings import BrokerSettings
from cradio_adapters.mqtt.sockets import try_port
from cradio_adapters.mqtt.topics import Topics

log = structlog.get_logger()

START_SECONDS = 3.0
CONNECT_SECONDS = 10.0
DRAIN_SECONDS = 1.0
LONGEST_DELAY_SECONDS = 2.0
_FIRST_ACCEPT_SECONDS = 2.5  # aiomqtt notices a broker that hangs up on it only by its timeout
_REFUSED_DELAY_SECONDS = 0.2  # so that after a broker's restart, we are back before a newcomer
_HANG_UPS_AS_DENIAL = 3  # some brokers answer a denied topic by closing the connection
_MOST_READS = 4096  # in one `drain`, so that a flood cannot hold up the slots


class Connection:
    """Connects as the node, with its client id, `status` and last will, unless it is a `guest`.

    A guest has an id of its own and no will, so that it never disturbs a running controller.
    """

    def __init__(
        self, settings: BrokerSettings, node: str, *, guest: str | None = None, run: str = ""
    ) -> None:
        self.settings = settings
        self.topics = Topics(settings.prefix, node)
        self.client_id = settings.client_id or self.topics.client_id
        self.ownership = Ownership(settings, self.topics, run)
        """Not used by a guest."""
        self.watchers: list[Callable[[], None]] = []
        """Called whenever `up` may have changed."""
        self.connections = 0
        self.dropped: Counter[str] = Counter()
        """By topic: messages that were not sent, or were still unsent when a connection ended."""
        self.fault: CradioError | None = None
        """Why the last attempt failed; None once one has succeeded."""
        self._guest = guest
        self._login = read_login(settings)
        self._subscriptions: list[str] = []
        self._subscribed = 0  # how many of them the present connection has
        self._hang_ups = 0
        self._receivers: dict[str, Receiver] = {}
        self._client: Client | None = None
        self._task: asyncio.Task[None] | None = None
        self._reached, self._tried = asyncio.Event(), asyncio.Event()

    @property
    def up(self) -> bool:
        return self._client is not None and self._client.responsive

    def why_down(self) -> str | None:
        if self.up:
            return None
        if self.fault:
            return str(self.fault)
        state = "does not answer" if self._client else "is not connected yet"
        return f"the MQTT broker at {self.settings.address} {state}"

    @property
    def backlog_seconds(self) -> float:
        """How long the message that is being read may have been queued."""
        return self._client.backlog_seconds if self._client else 0.0

    def raise_if_name_taken(self) -> None:
        """Raise NameTakenError if this run has come too late for the node's name."""
        if isinstance(self.fault, NameTakenError) and not self.ownership.had_name:
            raise self.fault

    def listen(self, subscriptions: Sequence[str], receive: Receiver) -> None:
        """Add subscriptions for every connection. If one is open already, call `subscribe` next."""
        self._subscriptions += [each for each in subscriptions if each not in self._subscriptions]
        self._receivers.update((self._kind(each), receive) for each in subscriptions)

    async def subscribe(self) -> None:
        """Bring the connection up to date with `listen`. If that fails, it reconnects."""
        client, known = self._client, self._subscribed
        if client and known < len(self._subscriptions):
            self._subscribed = len(self._subscriptions)
            try:
                async with asyncio.timeout(START_SECONDS):
                    await client.subscribe(self._subscriptions[known:], self.settings.qos)
            except (OSError, aiomqtt.MqttError):
                client.abort()

    def _kind(self, topic: str) -> str:
        """The first level below the node's root, such as `ack`."""
        return topic[len(self.topics.root) + 1 :].partition("/")[0]

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self._receivers.get(self._kind(topic), self.ownership.receive)(topic, payload, retained)

    async def open(self, *, required: bool = False) -> None:
        """Start, and wait briefly for the first attempt. A refusal of it is an InputError.

        A broker that is merely absent is an error only where it is `required`.
        """
        self._task = asyncio.create_task(self._keep_connected())
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(None if required else START_SECONDS):
                await self._reached.wait()
            async with asyncio.timeout(None if required else 2 * START_SECONDS):
                await self._tried.wait()
        await asyncio.sleep(self.ownership.trial_seconds_left)
        if self.fault and (required or isinstance(self.fault, InputError)):
            raise self.fault

    def send(
        self, topic: str, payload: bytes, *, retain: bool = False, qos: int | None = None
    ) -> bool:
        """Send now or never: nothing is kept for a later connection."""
        client, qos = self._client, self.settings.qos if qos is None else qos
        if client and client.responsive and client.send(topic, payload, qos, retain):
            return True
        self.dropped[topic] += 1
        return False

    async def drain(self) -> None:
        """Wait, for a bounded time, until the broker has our messages and we have read its own."""
        if (client := self._client) is None:
            return
        if client.responsive:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(DRAIN_SECONDS):
                    await client.drain()
        for _ in range(_MOST_READS):
            received = client.received
            await asyncio.sleep(0)  # one turn of the loop reads one message
            await asyncio.sleep(0)
            if client.received == received:
                break

    async def close(self) -> None:
        task, self._task = self._task, None
        if task is None:
            return
        try:
            if self._client and self._client.responsive:
                # If this takes too long, the socket is closed and the will says `offline`.
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(2 * DRAIN_SECONDS):
                        await self._leave(self._client)
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def _leave(self, client: Client) -> None:
        await client.drain()
        if not self._guest:
            self.ownership.stop()
        if self._set_status(client, b"offline"):
            await client.drain()
            await client.leave()

    def _set_status(self, client: Client, status: bytes) -> bool:
        """False if it could not be queued. A guest has no status to set."""
        return bool(self._guest) or client.send(self.topics.status, status, 1, True)

    def _new_client(
        self, guest: str | None, receive: Receiver, will: aiomqtt.Will | None
    ) -> Client:
        client_id = f"{self.client_id}-{guest}-{secrets.token_hex(4)}" if guest else self.client_id
        timeout = CONNECT_SECONDS if self._tried.is_set() else _FIRST_ACCEPT_SECONDS
        return Client(self.settings, self._login, client_id, will, receive, timeout)

    def _will(self, qos: int = 1, *, retain: bool = True) -> aiomqtt.Will:
        return aiomqtt.Will(self.topics.status, b"offline", qos=qos, retain=retain)

    async def _keep_connected(self) -> None:
        backoff = Backoff(longest=LONGEST_DELAY_SECONDS)
        while self._task is not None:
            client = self._new_client(
                self._guest, self._receive, None if self._guest else self._will()
            )
            try:
                await self._connect(client)
            except Exception as error:  # whatever it is, giving up would be worse
                client.abort()
                self._failed(error)
                if isinstance(error, NameTakenError) and not self.ownership.had_name:
                    return
                refused = isinstance(error, ConnectionRefusedError)
                delay = _REFUSED_DELAY_SECONDS if refused else backoff.next_delay()
            else:
                began = time.monotonic()
                await self._use(client)
                # Two clients with one id throw each other off. They must not do so at full speed.
                if time.monotonic() - began > LONGEST_DELAY_SECONDS:
                    backoff.reset()
                delay = backoff.next_delay()
            finally:
                client.abort()
                await client.leave()
            await asyncio.sleep(delay)

    async def _connect(self, client: Client) -> None:
        await asyncio.wrap_future(in_thread(lambda: try_port(self.settings, self._login)))
        if self._guest:
            await self._join(client)
            return
        surveyor = self._new_client("survey", self.ownership.receive, None)
        try:
            admitted = await self._admits(surveyor)
            try:
                async with asyncio.timeout(2 * (self.settings.keepalive + CONNECT_SECONDS)):
                    await self.ownership.claim(surveyor if admitted else None)
                await self._join(client, *self.ownership.subscriptions)
            except (aiomqtt.MqttError, ConnectionError) as error:
                raise await self._refused_will() or error from None
        finally:
            await surveyor.leave()
        self._hang_ups = 0

    async def _admits(self, surveyor: Client) -> bool:
        """Connect for the survey. False if the broker refuses its id, or keeps hanging up on it."""
        try:
            await surveyor.connect((), 0)
        except aiomqtt.MqttCodeError as refusal:
            if refuses_client_id(refusal):
                return False
            raise
        self._reached.set()
        return self._hang_ups < _HANG_UPS_AS_DENIAL

    async def _join(self, client: Client, *more: str) -> None:
        self._subscribed = len(self._subscriptions)
        async with asyncio.timeout(2 * CONNECT_SECONDS):
            await client.connect([*self._subscriptions, *more], self.settings.qos)

    async def _refused_will(self) -> InputError | None:
        """A broker that lacks retain or QoS 1 hangs up on our last will, and does not say why."""
        wills = self._will(0, retain=False), self._will(0), self._will(retain=False)
        plain, retained, qos_1 = await asyncio.gather(*map(self._accepts, wills))
        lacking = {}
        if not retained:
            lacking["retained messages"] = "retain_available true"
        if not qos_1:
            lacking["QoS 1"] = "max_qos 2"
        if not (plain and lacking):
            self._hang_ups += plain
            return None
        return InputError(
            f"the MQTT broker at {self.settings.address} refuses {' and '.join(lacking)}, which "
            f"the topic status needs; in mosquitto, set {' and '.join(lacking.values())}"
        )

    async def _accepts(self, will: aiomqtt.Will) -> bool:
        client = self._new_client("trial", lambda *_: None, will)
        try:
            await client.connect((), 0)
        except (OSError, aiomqtt.MqttError):
            return False
        finally:
            await client.leave()
        return True

    def _failed(self, error: Exception) -> None:
        fault = error if isinstance(error, CradioError) else explain(error, self.settings)
        if str(fault) != str(self.fault):
            report = log.error if isinstance(fault, InputError) else log.warning
            taken = isinstance(fault, NameTakenError)
            event = "the node's name is taken" if taken else "cannot connect to the MQTT broker"
            report(event, cause=str(fault))
        self.fault = fault
        self.ownership.failed()
        self._reached.set()
        self._tried.set()

    async def _use(self, client: Client) -> None:
        broker = self.settings.address
        self._client, self.fault = client, None
        self.connections += 1
        self._reached.set()
        self._tried.set()
        log.info("connected to the MQTT broker", broker=broker, topics=f"{self.topics.root}/#")
        try:
            if not self._guest:
                self.ownership.connected(client)
            # Watchers go first: whoever sees `online` must find the present `channel`.
            self._tell_watchers()
            self._set_status(client, b"online")
            await self.subscribe()
            await client.watch(self._responsiveness_changed)
        finally:
            self._client = None
            self.ownership.disconnected()
            self.dropped.update(client.unsent)
            self._tell_watchers()
        await client.leave()
        if self._task is not None:
            log.warning("lost the MQTT broker", broker=broker)

    def _responsiveness_changed(self) -> None:
        if self.up:
            log.info("the MQTT broker answers again", broker=self.settings.address)
        else:
            log.warning("the MQTT broker has stopped answering", broker=self.settings.address)
        self._tell_watchers()

    def _tell_watchers(self) -> None:
        for watcher in self.watchers:
            watcher()
