"""The sensor in `request` mode: senses the channel of each decision, and answers."""

import asyncio
from typing import NoReturn

import structlog

from cradio.control.source import Source, SourceEnded
from cradio.errors import CradioError
from cradio.slot.messages import ERROR, SOURCE_DOWN, Decision, Missed, Observation
from cradio.slot.spectrum import Spectrum
from cradio_adapters.mqtt.connection import Connection
from cradio_adapters.mqtt.payloads import Reader, Writer
from cradio_adapters.mqtt.rejections import RejectedError, Rejections

log = structlog.get_logger()

_SAME_CENTER_HZ = 1.0


class Responder:
    """Only the newest decision matters: it means that the slots before it are over.

    A `partial` sensor leaves the channels that it lacks to others. Any other says `no_data`.
    """

    def __init__(
        self, connection: Connection, source: Source, spectrum: Spectrum, *, partial: bool
    ) -> None:
        self.rejections = Rejections()
        self.answered = 0
        self._connection = connection
        self._source = source
        self._channels = spectrum.channels
        self._partial = partial
        self._reader = Reader(spectrum.channels)
        self._writer = Writer(spectrum)
        self._newest: Decision | None = None
        self._asked = asyncio.Event()
        self._slot_end: asyncio.Timeout | None = None
        self._ended = False
        receive = self.rejections.guard(self._take, self._reader.max_bytes)
        connection.listen([connection.topics.decision], receive)

    def _take(self, topic: str, payload: bytes) -> None:
        request = self._reader.request(payload)
        try:
            decision = Decision(request.slot, self._reader.channel(request.name), request.time)
            self._check_center(decision, request.center_hz)
        except RejectedError:
            self._end_slot()
            if not self._partial:
                answer = Writer.no_data(request)
                topic = self._connection.topics.sense
                asyncio.get_running_loop().call_soon(self._connection.send, topic, answer)
            raise
        # Without a time, the same slot again may be another run, or a person trying things out.
        if decision.time and decision == self._newest:
            raise RejectedError("duplicate", f"slot {decision.slot} has been asked about")
        self._end_slot()
        self._newest = decision
        self._asked.set()

    def _check_center(self, decision: Decision, center_hz: float | None) -> None:
        own = self._channels[decision.channel]
        if center_hz and own.center_hz and abs(center_hz - own.center_hz) > _SAME_CENTER_HZ:
            raise RejectedError(
                "unknown_channel",
                f"{own.name!r} is at {own.center_hz:.0f} Hz here, but at {center_hz:.12g} Hz for "
                "the controller; give both the same [[channels]]",
            )

    def _end_slot(self) -> None:
        if self._asked.is_set():
            self._asked.clear()
            self.rejections.count("late", "the next decision came before it could be sensed")
        if self._slot_end is not None:
            self._slot_end.reschedule(0)
            self._slot_end = None

    async def run(self) -> NoReturn:
        while True:
            await self._asked.wait()
            if self._newest is None or not self._asked.is_set():
                continue
            self._asked.clear()
            decision = self._newest
            try:
                async with asyncio.timeout(None) as self._slot_end:
                    outcome = await self._sense(decision)
            except TimeoutError:
                self.rejections.count("late", "the next decision came while it was being sensed")
                continue
            finally:
                self._slot_end = None
            answer = self._writer.answer(decision, outcome)
            self.answered += self._connection.send(self._connection.topics.sense, answer)

    async def _sense(self, decision: Decision) -> Observation | Missed:
        try:
            outcome = await self._source.sense(decision)
        except SourceEnded:
            # It stays, since a controller that starts again from slot 1 can be served again.
            if not self._ended:
                log.warning("the source has ended", slot=decision.slot)
            self._ended = True
            return SOURCE_DOWN
        except CradioError:
            raise
        except Exception as error:
            log.error("the source failed", slot=decision.slot, error=repr(error))
            return ERROR
        self._ended = False
        return outcome
