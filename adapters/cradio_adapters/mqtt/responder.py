"""The sensor in `request` mode: senses the channel of each decision, and answers."""

import asyncio
import contextlib
from collections.abc import Sequence
from typing import NoReturn

import structlog

from cradio.control.source import Source, SourceEnded
from cradio.engine.sensors.messages import RejectedError
from cradio.engine.sensors.sensor import same_center
from cradio.errors import CradioError
from cradio.slot.links import MAX_LINKS
from cradio.slot.messages import ERROR, SOURCE_DOWN, Decision, Missed, Observation
from cradio.slot.spectrum import Spectrum
from cradio_adapters.mqtt.connection import Connection
from cradio_adapters.mqtt.payloads import Reader, Request, Writer
from cradio_adapters.mqtt.rejections import Rejections

log = structlog.get_logger()

_GATHER_SECONDS = 0.002


class Responder:
    """Only the newest slot matters: its first decision means that the slots before it are over.

    Asked about a channel that it lacks, it answers `no_data`, or nothing if it is `partial`.
    """

    def __init__(
        self,
        connection: Connection,
        source: Source,
        spectrum: Spectrum,
        *,
        partial: bool,
        name: str | None,
    ) -> None:
        self.rejections = Rejections()
        self.answered = 0
        self._connection = connection
        self._source = source
        self._channels = spectrum.channels
        self._partial = partial
        self._reader = Reader(spectrum.channels)
        self._writer = Writer(spectrum, sensor=name)
        self._requests: dict[str | None, Request] = {}
        """By link: those of the newest slot, even for channels that we lack."""
        self._expected = 1  # the number of requests that the slot before had
        self._waiting: list[Decision] = []
        self._asked = asyncio.Event()
        self._slot_end: asyncio.Timeout | None = None
        self._gathering = self._ended = False
        receive = self.rejections.guard(self._take, self._reader.max_bytes)
        connection.listen([connection.topics.decision, connection.topics.probe], receive)

    def _take(self, topic: str, payload: bytes) -> None:
        request = self._reader.request(payload)
        # A repeat without a time may come from another run, or from a person who is testing.
        if request.time and request == self._requests.get(request.link):
            raise RejectedError("duplicate", f"slot {request.slot} has been asked about")
        if not self._joins_slot(request):
            self._end_slot()
        self._requests[request.link] = request
        if len(self._requests) >= self._expected or not self._gathering:
            self._asked.set()
        try:
            decision = Decision(request.slot, self._reader.channel(request.name), request.time)
            self._check_center(decision, request.center_hz)
        except RejectedError:
            if not self._partial:
                answer = self._writer.no_data(request)
                topic = self._connection.topics.sense
                asyncio.get_running_loop().call_soon(self._connection.send, topic, answer)
            raise
        self._waiting.append(decision)

    def _joins_slot(self, request: Request) -> bool:
        """Whether it is for one more link of the newest slot."""
        if request.link is None or request.link in self._requests:
            return False
        if not 0 < len(self._requests) < MAX_LINKS:
            return False
        first = self._first_request
        return (request.slot, request.time) == (first.slot, first.time)

    @property
    def _first_request(self) -> Request:
        return next(iter(self._requests.values()))

    def _check_center(self, decision: Decision, center_hz: float | None) -> None:
        own = self._channels[decision.channel]
        if not same_center(own.center_hz, center_hz):
            raise RejectedError(
                "unknown_channel",
                f"{own.name!r} is at {own.center_hz:.0f} Hz here, but at {center_hz:.12g} Hz for "
                "the controller; give both the same [[channels]]",
            )

    def _end_slot(self) -> None:
        for _ in self._waiting:
            self.rejections.count("late", "the next decision came before it could be sensed")
        self._expected, self._requests, self._waiting = len(self._requests), {}, []
        if self._slot_end is not None:
            self._slot_end.reschedule(0)
            self._slot_end = None

    async def run(self) -> NoReturn:
        while True:
            await self._asked.wait()
            self._asked.clear()
            if self._first_request.link is not None and len(self._requests) < self._expected:
                await self._gather()
            decisions, self._waiting = self._waiting, []
            if not decisions:
                continue
            try:
                async with asyncio.timeout(None) as self._slot_end:
                    await self._sense(decisions, self._first_request)
            except TimeoutError:
                self.rejections.count("late", "the next decision came while it was being sensed")
            finally:
                self._slot_end = None

    async def _gather(self) -> None:
        """A slot's decisions come one by one, and a radio needs all to plan its tuning."""
        self._gathering = True
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_GATHER_SECONDS):
                await self._asked.wait()
        self._asked.clear()
        self._gathering = False

    async def _sense(self, decisions: Sequence[Decision], first: Request) -> None:
        unanswered, wants_all = dict(enumerate(decisions)), first.wants_all

        def answer(place: int, outcome: Observation | Missed) -> None:
            nonlocal wants_all
            if (decision := unanswered.pop(place, None)) is not None:
                payload = self._writer.answer(
                    decision, outcome, run=first.run, with_states=wants_all
                )
                wants_all &= isinstance(outcome, Missed)  # the states go out once a slot
                self.answered += self._connection.send(self._connection.topics.sense, payload)

        otherwise = ERROR
        try:
            if first.link is None:
                answer(0, await self._source.sense(decisions[0]))
            else:
                await self._source.sense_links(decisions, answer)
            self._ended = False
        except SourceEnded:
            # The sensor keeps running, since a controller may start again from slot 1.
            if not self._ended:
                log.warning("the source has ended", slot=first.slot)
            self._ended, otherwise = True, SOURCE_DOWN
        except CradioError:
            raise
        except Exception as error:
            log.error("the source failed", slot=first.slot, error=repr(error))
        for place in list(unanswered):
            answer(place, otherwise)
