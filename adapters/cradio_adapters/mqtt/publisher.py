"""The sink of the `[mqtt]` table: publishes decisions and grants, and takes acknowledgements."""

import time
from collections.abc import Callable, Mapping, Sequence

from cradio.control.clock import DEFAULT_SLOT_SECONDS
from cradio.control.context import Context
from cradio.control.sink import Sink
from cradio.engine.sensors.fusion import Fusion
from cradio.errors import CradioError, InputError
from cradio.settings.units import format_duration
from cradio.slot.links import Grant, Hold
from cradio.slot.messages import NO_CHANNEL, Decision, Missed, Observation
from cradio.slot.spectrum import Spectrum
from cradio.slot.stats import Stat
from cradio_adapters.mqtt import acks
from cradio_adapters.mqtt.connection import Connection
from cradio_adapters.mqtt.payloads import Writer
from cradio_adapters.mqtt.rejections import Rejections
from cradio_adapters.mqtt.settings import BrokerSettings
from cradio_adapters.mqtt.survey import Survey

NAME_FACT = "name on the broker"
RETAINED_SECONDS = 0.2
LISTEN_SECONDS = 1.0
"""For how long `cradio check` waits for retained messages, and then for live ones."""
REPEAT_SECONDS = 2.0
"""A link's channel, or a pinned one, is announced again this often, in case it was missed."""


def slot_seconds(context: Context, own: float | None = None) -> float:
    """The slot of the settings, or else the source's `own`. It is 0 at full speed."""
    if context.slot_seconds is not None:
        return context.slot_seconds
    return own or DEFAULT_SLOT_SECONDS


class MqttPublisher(Sink):
    Settings = BrokerSettings  # type: ignore[assignment]

    def __init__(self, settings: BrokerSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.connection = Connection(settings, context.node, run=context.run)
        self.connection.watchers.append(self._connection_changed)
        self.connection.ownership.notices = self.notices
        self.rejections = Rejections()
        self.source_wants_all: Callable[[], bool] | None = None
        """Set by the MQTT source, which then also reports the rejections."""
        self.fusion: Fusion | None = None
        """The MQTT source's sensors, kept here for the source that a reload opens in its place."""
        self.name_in_use = False
        """Whether `inspect` has found another daemon under this node's name."""
        self.link_on: dict[int, int] = {}
        """By channel, the link that has it in this slot."""
        self._topics, self._ownership = self.connection.topics, self.connection.ownership
        self._channel_topics: list[list[str]] = []
        self._latest: dict[int, Decision] = {}
        self._announced: dict[int, int] = {}
        """By link, the channel that the broker retains, as far as we know."""
        self._announced_at: dict[int, float] = {}
        self._deaf = False
        self._acks: acks.Acks | None = None

    async def open(self, spectrum: Spectrum) -> None:
        self._prepare(spectrum)
        await self.connection.open()

    async def inspect(self) -> Mapping[str, str]:
        """For `cradio check`: whether another daemon has this node's name. It only listens."""
        survey = Survey(self._topics, self.context.run)
        guest = Connection(self.settings, self.context.node, guest="listener")
        guest.listen(survey.subscriptions, survey.take)
        try:
            await guest.open()
            if not guest.up:
                self.notices.append(str(guest.why_down()))
                return {}
            await survey.wait(RETAINED_SECONDS)
            if survey.status == b"online":
                await survey.wait(LISTEN_SECONDS)
        except InputError as refusal:
            self.notices.append(str(refusal))
            return {}
        finally:
            await guest.close()
        if survey.rival or survey.status == b"online":
            self.name_in_use, evidence = True, survey.rival or "its status is online"
            self.notices.append(
                f"another cradio {'is' if survey.rival else 'may be'} running under this node name "
                f"({evidence}); beside it, `run` would exit"
            )
            return {NAME_FACT: f"in use ({evidence})"}
        if survey.record and (seconds := survey.record.seconds_left) >= 1:
            return {
                NAME_FACT: f"free, but earlier grants last up to {format_duration(seconds)} more"
            }
        return {NAME_FACT: "no other daemon is seen"}

    async def verify(self) -> None:
        """It connects as a guest, which leaves the node's present connection alone."""
        guest = Connection(self.settings, self.context.node, guest="trial")
        try:
            await guest.open(required=True)
        except CradioError as error:
            raise InputError(str(error)) from None
        finally:
            await guest.close()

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
        self._ownership.slot_seconds = slot_seconds(self.context, spectrum.slot_seconds)
        self._grant_topics = [topics.of("grant", link.name) for link in links]
        self._channel_topics = [[topics.of("channel", link.name)] for link in links] or [[]]
        self._channel_topics[0].append(topics.channel)
        wants_all = bool(self.source_wants_all and self.source_wants_all())
        self._writer = Writer(spectrum, links, wants_all=wants_all, run=self.context.run)
        if links or self._acks:
            accepted = self._acks.accepted if self._acks else 0
            # The lambda looks up `acknowledge` at each call, since a reload replaces it.
            self._acks = acks.Acks(
                topics, links, self.context.run, self.rejections, lambda *a: self.acknowledge(*a)
            )
            self._acks.accepted = accepted
            receive = self.rejections.guard(self._acks.take, acks.MAX_BYTES)
            self.connection.listen([f"{topics.root}/ack/+"], receive)

    def decided(self, decision: Decision) -> None:
        self._publish_decisions({0: decision})

    def links_decided(self, decisions: Sequence[Decision]) -> None:
        placed = {link: each for link, each in enumerate(decisions) if each.channel != NO_CHANNEL}
        self.link_on = {each.channel: link for link, each in placed.items()}
        self._publish_decisions(placed)
        self._ownership.record_ahead()

    def _publish_decisions(self, by_link: Mapping[int, Decision]) -> None:
        """All decisions go before any retained channel, so that the sensors can start sooner."""
        self._latest.update(by_link)
        payloads = {link: self._writer.decision(each, link) for link, each in by_link.items()}
        for payload in payloads.values():
            self.connection.send(self._topics.decision, payload)
        for link, decision in by_link.items():
            if decision.channel != self._announced.get(link) or self._repeat_due(link, decision):
                self._announce(link, decision.channel, payloads[link])

    def _repeat_due(self, link: int, decision: Decision) -> bool:
        if not (self.context.links or decision.phase == "pinned"):
            return False
        return time.monotonic() - self._announced_at[link] > REPEAT_SECONDS

    def link_moved(self, decisions: Sequence[Decision], link: int) -> None:
        """Only the retained channel is published, since a decision would ask the sensors again."""
        decision = self._latest[link] = decisions[link]
        self._announce(link, decision.channel, self._writer.decision(decision, link))

    def links_sensed(
        self, decisions: Sequence[Decision], outcomes: Sequence[Observation | Missed]
    ) -> None:
        """Every channel is blocked. Without links no grant says so, so `channel` becomes null."""
        if not self.context.links and self._announced.get(0) != NO_CHANNEL:
            self._latest[0] = decisions[0]
            self._announce(0, NO_CHANNEL, self._writer.decision(decisions[0]))

    def probe(self, decision: Decision) -> None:
        self.connection.send(self._topics.probe, self._writer.decision(decision, None), qos=0)

    def granted(self, grant: Grant) -> None:
        """It goes at QoS 0, which nobody stores or sends again."""
        topic = self._grant_topics[grant.link]
        if not grant.send or self._ownership.may_grant(grant.seconds):
            self.connection.send(topic, self._writer.grant(grant), qos=0)
        else:
            self.connection.dropped[topic] += 1

    def hold(self) -> Hold | None:
        self.connection.raise_if_name_taken()
        if not self.context.links:
            return None
        if self._ownership.confirmed:
            return self._ownership.hold()
        cause = self.connection.why_down() or "the MQTT broker's messages are behind"
        return Hold(f"this run cannot confirm that it alone has the node's name: {cause}")

    def deafened(self, deaf: bool) -> None:
        self._deaf = deaf
        self.connection.send(self._topics.sensing, b"deaf" if deaf else b"ok", retain=True)

    def _announce(self, link: int, channel: int, payload: bytes) -> None:
        if self.context.links and self._ownership.hold():
            return  # it would retune a transmitter that is still sending under an earlier grant
        topics = self._channel_topics[link]
        if all(self.connection.send(topic, payload, retain=True) for topic in topics):
            self._announced[link], self._announced_at[link] = channel, time.monotonic()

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
                "was taken to deliver every packet"
            )
        if not self.source_wants_all:
            self.notices += self.rejections.notices()

    def stats(self) -> Sequence[Stat]:
        connection = self.connection
        stats = [
            Stat("mqtt_connected", "1 while the MQTT broker answers.", int(connection.up)),
            Stat(
                "mqtt_name_confirmed",
                "1 while this run knows that no other daemon has the node's name.",
                int(self._ownership.confirmed and not self._ownership.denied),
            ),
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
            about = "MQTT messages and acknowledgements that were rejected."
            counts = dict(self.rejections.counts)
            stats.append(Stat("mqtt_rejected_messages_total", about, counts, label="reason"))
        return stats
