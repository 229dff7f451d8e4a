"""A connection to the broker that comes back by itself."""

import asyncio
import contextlib
import secrets
import time
from collections import Counter
from collections.abc import Callable, Sequence

import aiomqtt
import structlog

from cradio.background.backoff import Backoff
from cradio.errors import CradioError, InputError
from cradio_adapters.mqtt.client import Client, HungUpError, Receiver
from cradio_adapters.mqtt.faults import explain
from cradio_adapters.mqtt.login import read_login
from cradio_adapters.mqtt.settings import BrokerSettings
from cradio_adapters.mqtt.topics import Topics

log = structlog.get_logger()

START_SECONDS = 3.0
CONNECT_SECONDS = 10.0
DRAIN_SECONDS = 1.0
LONGEST_DELAY_SECONDS = 2.0
_MOST_READS = 64


class Connection:
    """Speaks for the node, with its client id, `status` and last will, unless it is a `guest`.

    A guest has an id of its own and no will, so that it never disturbs a running controller.
    """

    def __init__(self, settings: BrokerSettings, node: str, *, guest: str | None = None) -> None:
        self.settings = settings
        self.topics = Topics(settings.prefix, node)
        self.client_id = settings.client_id or self.topics.client_id
        self._will: aiomqtt.Will | None = None
        if guest:
            self.client_id += f"-{guest}-{secrets.token_hex(4)}"
        else:
            self._will = aiomqtt.Will(self.topics.status, b"offline", qos=1, retain=True)
        self.watchers: list[Callable[[], None]] = []
        """Called whenever `up` may have changed."""
        self.connections = 0
        self.dropped: Counter[str] = Counter()
        """By topic: messages that were not sent, or were still unsent when a connection ended."""
        self.fault: CradioError | None = None
        """Why the last attempt failed; None once one has succeeded."""
        self._login = read_login(settings)
        self._subscriptions: list[str] = []
        self._subscribed = 0
        self._receivers: dict[str, Receiver] = {}
        self._client: Client | None = None
        self._task: asyncio.Task[None] | None = None
        self._tried = asyncio.Event()

    @property
    def up(self) -> bool:
        return self._client is not None and self._client.responsive

    def arrival_time(self) -> float:
        """When the message that is being read would have come, but for a backlog."""
        return time.monotonic() - (self._client.backlog_seconds if self._client else 0.0)

    def listen(self, subscriptions: Sequence[str], receive: Receiver) -> None:
        """What to subscribe to on every connection. After `open`, `subscribe` must follow."""
        self._subscriptions += [each for each in subscriptions if each not in self._subscriptions]
        self._receivers.update((self._kind(each), receive) for each in subscriptions)

    async def subscribe(self) -> None:
        """Bring the present connection up to date with `listen`, or else end it for one that is."""
        client, known = self._client, self._subscribed
        if client and known < len(self._subscriptions):
            self._subscribed = len(self._subscriptions)
            try:
                async with asyncio.timeout(START_SECONDS):
                    await client.subscribe_to(self._subscriptions[known:], self.settings.qos)
            except (OSError, aiomqtt.MqttError):
                client.abort()

    def _kind(self, topic: str) -> str:
        return topic[len(self.topics.root) + 1 :].partition("/")[0]

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if receive := self._receivers.get(self._kind(topic)):
            receive(topic, payload, retained)

    async def open(self, *, required: bool = False) -> None:
        """Start, and wait briefly for the first attempt. A refusal of it is an InputError.

        A broker that is merely absent is an error only where it is `required`.
        """
        self._task = asyncio.create_task(self._keep_connected())
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(None if required else START_SECONDS):
                await self._tried.wait()
        if self.fault and (required or isinstance(self.fault, InputError)):
            raise self.fault

    def send(self, topic: str, payload: bytes, *, retain: bool = False) -> bool:
        """Send now or never: nothing is kept for a later connection."""
        client = self._client
        if client and client.responsive and client.send(topic, payload, self.settings.qos, retain):
            return True
        self.dropped[topic] += 1
        return False

    def send_fresh(self, topic: str, payload: bytes) -> None:
        """For what is worse late than never: at QoS 0, which nobody stores or sends again."""
        client = self._client
        usable = client and client.responsive and not client.congested
        if not (client and usable and client.send(topic, payload, 0, False)):
            self.dropped[topic] += 1

    async def drain(self) -> None:
        """Wait, for a bounded time, until the broker has what was sent and its own is read."""
        if self._client and self._client.responsive and self._client.unsent:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(DRAIN_SECONDS):
                    await self._client.drain()
        for _ in range(_MOST_READS):
            if not (self._client and self._client.behind):
                break
            await asyncio.sleep(0)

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
        if self._set_status(client, b"offline"):
            await client.drain()
            await client.leave()

    def _set_status(self, client: Client, status: bytes) -> bool:
        return self._will is None or client.send(self.topics.status, status, 1, True)

    async def _keep_connected(self) -> None:
        backoff = Backoff(longest=LONGEST_DELAY_SECONDS)
        while self._task is not None:
            client = Client(self.settings, self._login, self.client_id, self._will, self._receive)
            try:
                async with asyncio.timeout(CONNECT_SECONDS):
                    await client.connect(self._subscriptions, self.settings.qos)
                self._subscribed = len(self._subscriptions)
            except Exception as error:  # whatever it is, giving up would be worse
                client.abort()
                self._failed(await self._refused_will(error) or explain(error, self.settings))
            else:
                began = time.monotonic()
                await self._use(client)
                # Two nodes of one name throw each other off. They must not do so at full speed.
                if time.monotonic() - began > LONGEST_DELAY_SECONDS:
                    backoff.reset()
            finally:
                client.abort()
            await asyncio.sleep(backoff.next_delay())

    async def _refused_will(self, error: Exception) -> InputError | None:
        """A broker that lacks retain or QoS 1 hangs up on our last will, and does not say why."""
        hung_up = isinstance(error, HungUpError | ConnectionResetError)
        if not (hung_up and self._will and await self._accepts(0, retain=False)):
            return None
        lacking = {}
        if not await self._accepts(0, retain=True):
            lacking["retained messages"] = "retain_available true"
        if not await self._accepts(1, retain=False):
            lacking["QoS 1"] = "max_qos 2"
        if not lacking:
            return None
        return InputError(
            f"the MQTT broker at {self.settings.address} refuses {' and '.join(lacking)}, which "
            f"the topic status needs; in mosquitto, set {' and '.join(lacking.values())}"
        )

    async def _accepts(self, qos: int, *, retain: bool) -> bool:
        will = aiomqtt.Will(self.topics.status, b"offline", qos=qos, retain=retain)
        client = Client(self.settings, self._login, self.client_id, will, self._receive)
        try:
            async with asyncio.timeout(START_SECONDS):
                await client.connect((), 0)
                await client.leave()
        except (OSError, aiomqtt.MqttError):
            return False
        finally:
            client.abort()
        return True

    def _failed(self, fault: CradioError) -> None:
        if str(fault) != str(self.fault):
            report = log.error if isinstance(fault, InputError) else log.warning
            report("cannot connect to the MQTT broker", cause=str(fault))
        self.fault = fault
        self._tried.set()

    async def _use(self, client: Client) -> None:
        broker = self.settings.address
        self._client, self.fault = client, None
        self.connections += 1
        self._tried.set()
        log.info("connected to the MQTT broker", broker=broker, topics=f"{self.topics.root}/#")
        try:
            # Watchers go first: whoever sees `online` must find the present `channel`.
            self._tell_watchers()
            self._set_status(client, b"online")
            await client.watch(self._responsiveness_changed)
        finally:
            self._client = None
            self.dropped.update(client.unsent)
            self._tell_watchers()
        if self._task is None:
            return
        if self._will:
            hint = "if it is still running, look for a second cradio with this node name"
            log.warning("lost the MQTT broker", broker=broker, hint=hint)
        else:
            log.warning("lost the MQTT broker", broker=broker)

    def _responsiveness_changed(self) -> None:
        if self.up:
            log.info("the MQTT broker answers again", broker=self.settings.address)
        else:
            log.warning("the MQTT broker has fallen silent", broker=self.settings.address)
        self._tell_watchers()

    def _tell_watchers(self) -> None:
        for watcher in self.watchers:
            watcher()
