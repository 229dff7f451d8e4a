"""The `mqtt` source: remote sensors say whether the chosen channel is idle."""

import math
import time
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated

import structlog
from pydantic import Field

from cradio.control.context import Context
from cradio.control.source import Answer, Source, Sweep
from cradio.errors import InputError
from cradio.settings.section import AnyCase, Duration, Section
from cradio.settings.units import format_duration
from cradio.slot.channels import States
from cradio.slot.messages import NO_DATA, PROBE, SOURCE_DOWN, Decision, Missed, Observation
from cradio.slot.spectrum import Spectrum
from cradio.slot.stats import Stat
from cradio_adapters.mqtt.answers import Answers
from cradio_adapters.mqtt.connection import Connection
from cradio_adapters.mqtt.inbox import Inbox
from cradio_adapters.mqtt.payloads import Reader
from cradio_adapters.mqtt.publisher import MqttPublisher
from cradio_adapters.mqtt.rejections import excerpt
from cradio_adapters.mqtt.reports import Reports
from cradio_adapters.mqtt.settings import Mode

log = structlog.get_logger()

SWEEP_SECONDS = 2.0
QUIET_SECONDS = 5.0
"""How long after the start a source that no sensor has spoken to says so."""


class MqttSource(Source):
    class Settings(Section):
        mode: Annotated[Mode, AnyCase] = "request"
        threshold_db: float | None = None
        max_age: Annotated[Duration, Field(gt=0)] = 1.0

    def __init__(self, settings: Settings, context: Context) -> None:
        super().__init__(settings, context)
        publisher = context.sinks.get("mqtt")
        if not isinstance(publisher, MqttPublisher):
            raise InputError("the mqtt source needs a broker; add an [mqtt] table with its host")
        if not context.channels:
            raise InputError(
                "the mqtt source needs channels; add a [[channels]] table for each, "
                "with the name that the sensors use"
            )
        self._connection = publisher.connection
        self._publisher = publisher
        publisher.source_wants_all = lambda: self.wants_all and settings.mode == "request"
        self._guest: Connection | None = None
        self._rejections = publisher.rejections
        self._overheard: tuple[int, States | None] = 0, None
        self._accepted = 0
        self._accepted_at = math.nan
        self._complain_at = math.inf
        reader = Reader(context.channels, settings.threshold_db, context.run)
        self._receive = self._rejections.guard(self._take, reader.max_bytes)
        self._inbox: Inbox
        if settings.mode == "request":
            self._inbox = Answers(
                self._connection.topics, reader, len(context.channels), settings.max_age
            )
        else:
            self._inbox = Reports(
                self._connection.topics,
                reader,
                self._rejections,
                context.channels,
                max_age=settings.max_age,
                slot_seconds=context.slot_seconds or 0.0,
                arrival_time=lambda: (self._guest or self._connection).arrival_time(),
            )

    @property
    def up(self) -> bool:
        return (self._guest or self._connection).up and not self._inbox.sensor_down

    def silences(self) -> Collection[Missed]:
        if isinstance(self._inbox, Reports):
            return (NO_DATA,)  # a timeout is only a slot between two reports
        # Through a working broker, a radio that is down may be that of one sensor among several.
        return (*super().silences(), SOURCE_DOWN) if self._connection.up else ()

    async def open(self) -> Spectrum:
        # The publisher opens the connection, so a dry run cannot take it from a running node.
        self._connection.listen(self._inbox.subscriptions, self._receive)
        self._connection.watchers.append(self._connection_changed)
        self._connection_changed()  # after a reload it is up already
        if self.context.quiet_seconds and self.settings.mode == "stream":
            self.notices.append(
                "sensors that stream do not know the slots, so they may hear the links in spite "
                'of slot.quiet; set source.mode to "request"'
            )
        return Spectrum(self.context.channels, switch_cost=self.context.switch_cost or 0)

    def _connection_changed(self) -> None:
        if self._connection.up:
            self._complain_at = time.monotonic() + QUIET_SECONDS
        else:
            self._inbox.settle_all(SOURCE_DOWN)

    def _take(self, topic: str, payload: bytes) -> None:
        self._inbox.take(topic, payload)
        self._accepted += 1
        self._accepted_at = time.monotonic()

    async def sense(self, decision: Decision) -> Observation | Missed:
        if not self._connection.up:
            return SOURCE_DOWN
        self._complain_if_unheard()
        if decision.phase == PROBE:
            self._publisher.probe(decision)
        return await self._inbox.sense(decision)

    async def sense_links(self, decisions: Sequence[Decision], answer: Answer) -> None:
        inbox = self._inbox
        wait = inbox.wait_for_links if isinstance(inbox, Reports) else inbox.wait
        answered = wait(decisions, answer)
        if self._connection.up:
            self._complain_if_unheard()
        else:
            inbox.settle_all(SOURCE_DOWN)
        await answered

    def overheard(self, slot: int) -> States | None:
        if self._overheard[0] != slot:  # the policy and the live page may both ask
            self._overheard = slot, self._inbox.overheard()
        return self._overheard[1]

    def _complain_if_unheard(self) -> None:
        if not self._accepted and time.monotonic() > self._complain_at:
            self._complain_at = math.inf
            log.warning("no sensor is heard", cause=self._nothing_heard())

    def _nothing_heard(self) -> str:
        return (
            f"nothing usable came on {self._connection.topics.sense}; check that a sensor runs in "
            f"{self.settings.mode} mode with the same node and prefix, and the broker's access list"
        )

    async def sweep(self) -> Sweep | None:
        """It listens as a guest. It asks nothing, for transmitters would follow the requests."""
        if self._guest is None:
            self._guest = Connection(self._connection.settings, self.context.node, guest="listener")
            self._guest.listen(self._inbox.subscriptions, self._receive)
            await self._guest.open(required=True)
        if isinstance(self._inbox, Reports):
            return await self._inbox.sweep(max(SWEEP_SECONDS, self.settings.max_age))
        return None

    async def close(self) -> None:
        if self._connection_changed in self._connection.watchers:
            self._connection.watchers.remove(self._connection_changed)
        if self._guest:
            await self._guest.close()
        self.notices += self._rejections.notices()
        if self._connection.connections and not self._accepted:
            self.notices.append(self._nothing_heard())
        if isinstance(self._inbox, Reports) and self._inbox.stranger is not None:
            self.notices.append(
                f"reports also name channels that are not in the settings, such as "
                f"{excerpt(self._inbox.stranger)}; those parts were left out"
            )

    def facts(self) -> Mapping[str, str]:
        broker, threshold = self._connection.settings, self.settings.threshold_db
        security = "TLS" if broker.uses_tls else "no TLS"
        facts = {
            "broker": f"{broker.address}, {security}, QoS {broker.qos}",
            "topics": f"{self._connection.topics.root}/#",
            "mode": self.settings.mode,
            "threshold": "none; sensors give states" if threshold is None else f"{threshold:g} dB",
        }
        if self.settings.mode == "stream":
            facts["oldest report"] = format_duration(self.settings.max_age)
        return facts

    def stats(self) -> Sequence[Stat]:
        return (
            Stat("mqtt_accepted_messages_total", "Sensors' messages taken in.", self._accepted),
            Stat(
                "mqtt_last_message_age_seconds",
                "Time since a sensor's message was last taken in.",
                time.monotonic() - self._accepted_at,
            ),
        )
