"""The sink of the `[mqtt]` table: publishes decisions and grants, and takes acknowledgements."""

from collections.abc import Callable, Sequence

from cradio.control.context import Context
from cradio.control.sink import Sink
from cradio.slot.links import Grant
from cradio.slot.messages import NO_CHANNEL, Decision, Missed, Observation
from cradio.slot.spectrum import Spectrum
from cradio.slot.stats import Stat
from cradio_adapters.mqtt import acks
from cradio_adapters.mqtt.connection import Connection
from cradio_adapters.mqtt.payloads import Writer
from cradio_adapters.mqtt.rejections import Rejections
from cradio_adapters.mqtt.settings import BrokerSettings


class MqttPublisher(Sink):
    Settings = BrokerSettings  # type: ignore[assignment]

    def __init__(self, settings: BrokerSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.connection = Connection(settings, context.node)
        self.connection.watchers.append(self._connection_changed)
        self.rejections = Rejections()
        self.source_wants_all: Callable[[], bool] | None = None
        """Set by the MQTT source, which then also reports the rejections."""
        self._topics = self.connection.topics
        self._channel_topics: list[list[str]] = []
        self._latest: dict[int, Decision] = {}
        self._announced: dict[int, int] = {}
        """By link, the channel that the broker retains, as far as we know."""
        self._deaf = False
        self._acks: acks.Acks | None = None

    async def open(self, spectrum: Spectrum) -> None:
        self._prepare(spectrum)
        await self.connection.open()

    async def reopen(self, context: Context, spectrum: Spectrum) -> None:
        """The session stays. The retained channel of a link that is gone is erased."""
        before = {topic for topics in self._channel_topics for topic in topics}
        self.context, self._latest, self._announced = context, {}, {}
        self._prepare(spectrum)
        for topic in before.difference(*self._channel_topics):
            self.connection.send(topic, b"", retain=True)
        await self.connection.subscribe()

    def _prepare(self, spectrum: Spectrum) -> None:
        links, topics = self.context.links, self._topics
        self._grant_topics = [topics.of("grant", link.name) for link in links]
        self._channel_topics = [[topics.of("channel", link.name)] for link in links] or [[]]
        self._channel_topics[0].append(topics.channel)
        wants_all = bool(self.source_wants_all and self.source_wants_all())
        self._writer = Writer(spectrum, links, wants_all=wants_all, run=self.context.run)
        if links or self._acks:
            accepted = self._acks.accepted if self._acks else 0
            # A reload gives `acknowledge` another value.
            self._acks = acks.Acks(
                topics, links, self.context.run, self.rejections, lambda *a: self.acknowledge(*a)
            )
            self._acks.accepted = accepted
            receive = self.rejections.guard(self._acks.take, acks.MAX_BYTES)
            self.connection.listen([f"{topics.root}/ack/+"], receive)

    def decided(self, decision: Decision, link: int = 0) -> None:
        self._latest[link] = decision
        payload = self._writer.decision(decision, link)
        self.connection.send(self._topics.decision, payload)
        if decision.channel != self._announced.get(link):
            self._announce(link, decision.channel, payload)

    def links_decided(self, decisions: Sequence[Decision]) -> None:
        for link, decision in enumerate(decisions):
            if decision.channel != NO_CHANNEL:
                self.decided(decision, link)

    def link_moved(self, decisions: Sequence[Decision], link: int) -> None:
        """Only the retained channel is published, since a decision would ask the sensors again."""
        decision = self._latest[link] = decisions[link]
        self._announce(link, decision.channel, self._writer.decision(decision, link))

    def links_sensed(
        self, decisions: Sequence[Decision], outcomes: Sequence[Observation | Missed]
    ) -> None:
        """Without links no grant can say so, and `channel` must not stay on one that is blocked."""
        if not self.context.links and self._announced.get(0) != NO_CHANNEL:
            self._latest[0] = decisions[0]
            self._announce(0, NO_CHANNEL, self._writer.decision(decisions[0]))

    def probe(self, decision: Decision) -> None:
        self.connection.send_fresh(self._topics.probe, self._writer.decision(decision, None))

    def granted(self, grant: Grant) -> None:
        self.connection.send_fresh(self._grant_topics[grant.link], self._writer.grant(grant))

    def deafened(self, deaf: bool) -> None:
        self._deaf = deaf
        self.connection.send(self._topics.sensing, b"deaf" if deaf else b"ok", retain=True)

    def _announce(self, link: int, channel: int, payload: bytes) -> None:
        topics = self._channel_topics[link]
        if all(self.connection.send(topic, payload, retain=True) for topic in topics):
            self._announced[link] = channel

    def _connection_changed(self) -> None:
        # The choice may have moved on, and a broker that was restarted may have forgotten it.
        self._announced = {}
        if self.connection.up:
            self.deafened(self._deaf)
            for link, latest in self._latest.items():
                self._announce(link, latest.channel, self._writer.decision(latest, link))

    async def catch_up(self) -> None:
        await self.connection.drain()

    def _dropped_grants(self) -> int:
        grants, dropped = f"{self._topics.root}/grant/", self.connection.dropped
        return sum(count for topic, count in dropped.items() if topic.startswith(grants))

    async def close(self) -> None:
        fault = self.connection.fault
        await self.connection.close()
        cause = fault or f"the MQTT broker at {self.settings.address} was away or too slow"
        if dropped := self.connection.dropped[self._topics.decision]:
            self.notices.append(f"decisions not published: {dropped} ({cause})")
        if dropped := self._dropped_grants():
            self.notices.append(f"grants not published: {dropped} ({cause})")
        if self._acks and self.connection.connections and not self._acks.accepted:
            self.notices.append(
                f"no acknowledgement came on {self._topics.root}/ack/<link>, so every channel "
                "was taken to deliver all"
            )
        if not self.source_wants_all:
            self.notices += self.rejections.notices()

    def stats(self) -> Sequence[Stat]:
        connection = self.connection
        stats = [
            Stat("mqtt_connected", "1 while the MQTT broker answers.", int(connection.up)),
            Stat(
                "mqtt_reconnects_total",
                "Connections to the MQTT broker after the first.",
                max(0, connection.connections - 1),
            ),
            Stat(
                "mqtt_dropped_decisions_total",
                "Decisions not published, as the MQTT broker was away or too slow.",
                connection.dropped[self._topics.decision],
            ),
        ]
        if self._acks:
            about = "Grants not published, as the MQTT broker was away or too slow."
            stats += [
                Stat("mqtt_dropped_grants_total", about, self._dropped_grants()),
                Stat("mqtt_accepted_acks_total", "Acknowledgements taken in.", self._acks.accepted),
            ]
        if self._acks or self.source_wants_all:
            about = "MQTT messages and acknowledgements that were not believed."
            counts = dict(self.rejections.counts)
            stats.append(Stat("mqtt_rejected_messages_total", about, counts, label="reason"))
        return stats
