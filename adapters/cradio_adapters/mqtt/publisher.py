"""The sink of the `[mqtt]` table: tells transmitters and sensors which channel was chosen."""

from collections.abc import Sequence

from cradio.control.context import Context
from cradio.control.sink import Sink
from cradio.slot.messages import Decision
from cradio.slot.spectrum import Spectrum
from cradio.slot.stats import Stat
from cradio_adapters.mqtt.connection import Connection
from cradio_adapters.mqtt.payloads import Writer
from cradio_adapters.mqtt.settings import BrokerSettings


class MqttPublisher(Sink):
    Settings = BrokerSettings  # type: ignore[assignment]

    def __init__(self, settings: BrokerSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.connection = Connection(settings, context.node)
        self.connection.watchers.append(self._connection_changed)
        self._topics = self.connection.topics
        self._latest: Decision | None = None
        self._announced: int | None = None
        """The channel that the broker retains, as far as we know."""

    async def open(self, spectrum: Spectrum) -> None:
        self._writer = Writer(spectrum)
        await self.connection.open()

    def decided(self, decision: Decision) -> None:
        self._latest = decision
        payload = self._writer.decision(decision)
        self.connection.send(self._topics.decision, payload)
        if decision.channel != self._announced:
            self._announce(decision, payload)

    def _announce(self, decision: Decision, payload: bytes) -> None:
        if self.connection.send(self._topics.channel, payload, retain=True):
            self._announced = decision.channel

    def _connection_changed(self) -> None:
        # The choice may have moved on, and a broker that was restarted may have forgotten it.
        self._announced = None
        if self._latest and self.connection.up:
            self._announce(self._latest, self._writer.decision(self._latest))

    async def catch_up(self) -> None:
        await self.connection.drain()

    async def close(self) -> None:
        fault = self.connection.fault
        await self.connection.close()
        if dropped := self.connection.dropped[self._topics.decision]:
            cause = fault or f"the MQTT broker at {self.settings.address} was away or too slow"
            self.notices.append(f"decisions not published: {dropped} ({cause})")

    def stats(self) -> Sequence[Stat]:
        connection = self.connection
        return (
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
        )
