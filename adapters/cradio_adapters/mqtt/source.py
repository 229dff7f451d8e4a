"""The `mqtt` source: remote sensors say whether the chosen channel is idle.

It only reads messages and keeps time. The rules for the sensors are in `cradio.engine.sensors`.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Collection, Mapping, Sequence

import structlog

from cradio.control.context import Context
from cradio.control.source import Answer, Source, Sweep
from cradio.engine.sensors.fusion import Fusion
from cradio.engine.sensors.settings import SensorSettings
from cradio.errors import InputError
from cradio.settings.units import format_duration
from cradio.slot.arrays import Mask
from cradio.slot.channels import UNKNOWN, States
from cradio.slot.messages import NO_DATA, PROBE, SOURCE_DOWN, STALE, Decision, Missed, Observation
from cradio.slot.spectrum import Spectrum
from cradio.slot.stats import SensorHealth, Stat
from cradio_adapters.mqtt.connection import Connection
from cradio_adapters.mqtt.payloads import Reader, Writer, unknown_channel
from cradio_adapters.mqtt.publisher import LISTEN_SECONDS, MqttPublisher, slot_seconds
from cradio_adapters.mqtt.rejections import excerpt

log = structlog.get_logger()

SWEEP_SECONDS = 2.0
PROBING_SECONDS = 4.0
_PROBE_SECONDS = 0.5
QUIET_SECONDS = 5.0
"""If no sensor has been heard this long after the start, the source logs a warning."""
_SENSOR_METRICS = {
    "sensor_up": ("up", "1 while the sensor's messages come and can be used."),
    "sensor_required": ("required", "1 if grants on the sensor's channels need its reading."),
    "sensor_age_seconds": ("age_seconds", "Time since the sensor's last accepted message."),
    "sensor_lag_seconds": ("lag_seconds", "Lag of the sensor's last report, by its time."),
    "sensor_observations_total": ("observations", "Channels that the sensor found idle or busy."),
    "sensor_disagreements_total": ("disagreements", "Observations that another sensor disputed."),
}


def _figure(health: SensorHealth, field: str) -> float:
    return math.nan if (value := getattr(health, field)) is None else float(value)


class MqttSource(Source):
    Settings = SensorSettings  # type: ignore[assignment]

    def __init__(self, settings: SensorSettings, context: Context) -> None:
        super().__init__(settings, context)
        publisher = context.sinks.get("mqtt")
        if not isinstance(publisher, MqttPublisher):
            raise InputError("the mqtt source needs a broker; add an [mqtt] table with its host")
        if not context.channels:
            raise InputError(
                "the mqtt source needs channels; add a [[channels]] table for each, "
                "with the name that the sensors use"
            )
        self._publisher = publisher
        self._connection: Connection = publisher.connection
        self._stream = settings.mode == "stream"
        self._rejections = publisher.rejections
        self._reader = Reader(context.channels, settings.threshold_db)
        topics = self._connection.topics
        self._subscriptions = [topics.sense, *[f"{topics.sense}/+"] * self._stream]
        self._bare_topics = {
            topics.of("sense", each.name): index for index, each in enumerate(context.channels)
        }
        self._fusion = Fusion(
            settings,
            context.channels,
            context.links,
            slot_seconds=slot_seconds(context),
            run=context.run,
            now=time.monotonic(),
        )
        self.has_link_sensors = self._fusion.roster.has_link_sensors
        self._fusion.on_busy = self._found_busy
        self._fusion.on_rejected = self._rejections.count
        self._changed = asyncio.Event()
        self._overheard: tuple[int, States | None] = 0, None
        self._accepted = self._notices_passed = 0
        self._accepted_at = math.nan
        self._warn_at = math.inf
        self._missing_sensor: str | None = None  # what `inspect` has found

    @property
    def up(self) -> bool:
        return self.why_down() is None

    def why_down(self) -> str | None:
        roster = self._fusion.roster
        return (
            self._connection.why_down() or self._missing_sensor or roster.why_down(time.monotonic())
        )

    def sensor_health(self) -> Sequence[SensorHealth]:
        return self._fusion.roster.health(time.monotonic())

    def unsensed(self) -> Mask | None:
        return self._fusion.roster.unsensed(time.monotonic())

    def recalibrate(self) -> bool:
        """Accept the present lag of each sensor that streams."""
        self._fusion.roster.recalibrate()
        return self._stream

    def silences(self) -> Collection[Missed]:
        if self._stream:
            return NO_DATA, STALE  # a timeout is only a slot between two reports
        # While the broker is up, SOURCE_DOWN comes from one sensor, which may cover few channels.
        return (*super().silences(), SOURCE_DOWN, STALE) if self._connection.up else ()

    async def open(self) -> Spectrum:
        # The publisher opens the connection, so a dry run cannot take it from a running node.
        publisher = self._publisher
        publisher.source_wants_all = lambda: self.wants_all and not self._stream
        if publisher.fusion:
            self._fusion.take_over(publisher.fusion, time.monotonic())
        publisher.fusion = self._fusion
        self._listen()
        self._connection.watchers.append(self._connection_changed)
        self._connection_changed()  # after a reload it is up already
        self._changed.clear()
        if self.context.quiet_seconds and self._stream:
            self.notices.append(
                "sensors that stream do not know the slots, so they may hear the links in spite "
                'of slot.quiet; set source.mode to "request"'
            )
        self._pass_notices()
        return Spectrum(self.context.channels, switch_cost=self.context.switch_cost or 0)

    def _listen(self) -> None:
        receive = self._rejections.guard(self._take, self._reader.max_bytes)
        self._connection.listen(self._subscriptions, receive)

    def _connection_changed(self) -> None:
        if self._connection.up:
            self._warn_at = time.monotonic() + QUIET_SECONDS
        else:
            self._fusion.end(SOURCE_DOWN)
            self._changed.set()

    def _take(self, topic: str, payload: bytes) -> None:
        now, fusion = time.monotonic(), self._fusion
        fusion.wants_every_busy, deadline = self.wants_every_busy, fusion.deadline
        try:
            if not self._stream:
                fusion.answer(now, self._reader.answer(payload))
            elif topic in self._bare_topics:
                report = self._reader.bare(self._bare_topics[topic], payload)
                fusion.report(now, report, self._connection.backlog_seconds)
            elif topic == self._connection.topics.sense:
                fusion.report(now, self._reader.report(payload), self._connection.backlog_seconds)
            else:
                raise unknown_channel(topic.rpartition("/")[2])
            self._accepted, self._accepted_at = self._accepted + 1, now
        finally:
            if fusion.deadline != deadline or not fusion.waiting or self._is_guest:
                self._changed.set()
            if len(fusion.notices) > self._notices_passed:
                self._pass_notices()

    def _pass_notices(self) -> None:
        for notice in list(self._fusion.notices.values())[self._notices_passed :]:
            log.warning("check the sensors", cause=notice)
            self.notices.append(notice)
            self._notices_passed += 1

    def _found_busy(self, channel: int, links: Collection[int] | None) -> None:
        if self.on_busy:
            self.on_busy(channel, links)

    # The slots

    async def sense(self, decision: Decision) -> Observation | Missed:
        if decision.phase == PROBE and self._connection.up:
            self._publisher.probe(decision)
        outcomes: list[Observation | Missed] = []
        asked = [(None, decision.channel)]
        await self._run_slot(decision.slot, asked, lambda _, outcome: outcomes.append(outcome))
        return outcomes[0]

    async def sense_links(self, decisions: Sequence[Decision], answer: Answer) -> None:
        asked = [(self._publisher.link_on[each.channel], each.channel) for each in decisions]
        may_move = any(link.retune_seconds is not None for link in self.context.links)
        await self._run_slot(decisions[0].slot, asked, answer, with_states=may_move)

    async def _run_slot(
        self,
        slot: int,
        asked: Sequence[tuple[int | None, int]],
        answer: Answer,
        *,
        with_states: bool = False,
    ) -> None:
        """Wait until every pair in `asked` has its outcome, or the controller cancels this."""
        fusion = self._fusion
        if not self._connection.up:
            for place in range(len(asked)):
                answer(place, SOURCE_DOWN)
            return
        if not self._accepted and time.monotonic() > self._warn_at:
            self._warn_at = math.inf
            log.warning("no sensor is heard", cause=self._nothing_heard())
        fusion.begin(time.monotonic(), slot, asked, answer, with_states=with_states)
        try:
            while fusion.waiting:
                self._changed.clear()
                if fusion.deadline is None:
                    await self._changed.wait()
                elif not await self._changes_by(fusion.deadline):
                    fusion.time_passed(time.monotonic())
        finally:
            fusion.end()

    async def _changes_by(self, deadline: float) -> bool:
        """Wait for a message that matters to the slot. False if none came by the deadline."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(deadline):
                return await self._changed.wait()
        return False

    def overheard(self, slot: int) -> States | None:
        if self._overheard[0] != slot:  # the policy and the live page may both ask
            self._overheard = slot, self._fusion.overheard(time.monotonic())
        return self._overheard[1]

    def _nothing_heard(self) -> str:
        return (
            f"nothing usable came on {self._connection.topics.sense}; check that a sensor runs in "
            f"{self.settings.mode} mode with the same node and prefix, and the broker's access list"
        )

    # Outside the slots: `cradio check` and `cradio record`

    @property
    def _is_guest(self) -> bool:
        return self._connection is not self._publisher.connection

    async def _listen_as_guest(self) -> None:
        if not (self._is_guest or self._connection.connections):
            self._connection.watchers.remove(self._connection_changed)
            self._connection = Connection(
                self._connection.settings, self.context.node, guest="listener"
            )
            self._listen()
            await self._connection.open(required=True)

    async def inspect(self) -> Mapping[str, str]:
        """For `cradio check`: listen for a while, and describe each sensor.

        Listed sensors that wait to be asked are sent probes, unless a daemon is asking them.
        """
        await self._listen_as_guest()
        listed = self._fusion.roster.listed
        if self._stream or listed:
            await asyncio.sleep(LISTEN_SECONDS)
        # Answers that come unasked are for a daemon whose status we may not be allowed to read.
        in_use = not self._stream and (self._publisher.name_in_use or self._changed.is_set())
        if listed and not (self._stream or in_use):
            await self._probe_channels()
        facts = {}
        for each in self.sensor_health():
            role = "required" if each.required else "optional" if each.listed else "not listed"
            heard = f"{each.observations:,} observations, {each.disagreements:,} disputed"
            if each.age_seconds is None and in_use:
                heard = "not asked, as a daemon is running"
            elif each.age_seconds is None:
                heard = "not heard"
                if each.required:
                    self._missing_sensor = f"the required sensor {each.name!r} was not heard"
            facts[f"sensor {each.name}"] = f"{role}; {heard}"
        return facts

    async def _probe_channels(self) -> None:
        writer = Writer(Spectrum(self.context.channels), run=self.context.run)
        ends = time.monotonic() + PROBING_SECONDS
        for channel in range(len(self.context.channels)):
            if (now := time.monotonic()) < ends:
                probe = Decision(channel + 1, channel, time.time())
                self._connection.send(self._connection.topics.probe, writer.decision(probe, None))
                self._fusion.begin(now, probe.slot, [(None, channel)], lambda *_: None)
                deadline = now + _PROBE_SECONDS
                while self._fusion.awaits_sensor(channel) and await self._changes_by(deadline):
                    self._changed.clear()

    async def sweep(self) -> Sweep | None:
        """Works in stream mode only, since a request is a decision that transmitters follow."""
        await self._listen_as_guest()
        if not self._stream:
            return None
        began = time.monotonic()
        deadline = began + max(SWEEP_SECONDS, self.settings.max_age)
        while None in (outcomes := self._fusion.unused(began)) and time.monotonic() < deadline:
            self._changed.clear()
            await self._changes_by(deadline)
        self._fusion.use(range(len(outcomes)))
        seen = [each if isinstance(each, Observation) else None for each in outcomes]
        levels = [math.nan if not each or each.level_db is None else each.level_db for each in seen]
        return Sweep(
            [each.state if each else UNKNOWN for each in seen],
            None if all(map(math.isnan, levels)) else levels,
        )

    async def close(self) -> None:
        if self._is_guest:
            await self._connection.close()
        elif self._connection_changed in self._connection.watchers:
            self._connection.watchers.remove(self._connection_changed)
        self.notices += self._rejections.notices()
        if self._connection.connections and not self._accepted:
            self.notices.append(self._nothing_heard())
        if self._reader.unknown_name is not None:
            self.notices.append(
                f"reports also name channels that are not in the settings, such as "
                f"{excerpt(self._reader.unknown_name)}; those parts were left out"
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
        if self._stream:
            facts["oldest report"] = format_duration(self.settings.max_age)
        return facts

    def stats(self) -> Sequence[Stat]:
        health = self.sensor_health()
        return (
            *(
                Stat(name, about, {each.name: _figure(each, field) for each in health}, "sensor")
                for name, (field, about) in _SENSOR_METRICS.items()
            ),
            Stat("mqtt_accepted_messages_total", "Sensors' messages taken in.", self._accepted),
            Stat(
                "mqtt_last_message_age_seconds",
                "Time since a sensor's message was last taken in.",
                time.monotonic() - self._accepted_at,
            ),
        )
