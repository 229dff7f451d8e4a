"""`stream` mode: a slot takes the newest report on its channel, if that is fresh and unused."""

import asyncio
import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cradio.control.source import Answer, Sweep
from cradio.slot.channels import UNKNOWN, Channel
from cradio.slot.messages import NO_DATA, Decision, Missed, Observation
from cradio_adapters.mqtt.inbox import Inbox
from cradio_adapters.mqtt.payloads import Reader, Report, unknown_channel
from cradio_adapters.mqtt.rejections import RejectedError, Rejections
from cradio_adapters.mqtt.topics import Topics

_REMEMBERED = 256
"""How many numbered reports back a repeat is recognised."""


@dataclass(slots=True)
class _Arrival:
    """Shared by all the channels of one report, which is spent by one observation of any."""

    time: float
    spent: bool = False


class Reports(Inbox):
    def __init__(
        self,
        topics: Topics,
        reader: Reader,
        rejections: Rejections,
        channels: Sequence[Channel],
        *,
        max_age: float,
        slot_seconds: float,
        arrival_time: Callable[[], float],
    ) -> None:
        super().__init__(len(channels), max_age)
        self.subscriptions = (topics.sense, f"{topics.sense}/+")
        self.stranger: str | None = None
        """The first name, in a report that was taken, that is none of our channels."""
        self._reader = reader
        self._rejections = rejections
        self._arrival_time = arrival_time
        self._overdue_seconds = max(max_age, 2 * slot_seconds, 1.0)
        self._sense_topic = topics.sense
        self._by_topic = {
            topics.of("sense", each.name): index for index, each in enumerate(channels)
        }
        nothing = _Arrival(time.monotonic(), spent=True)
        self._newest: list[tuple[Observation | Missed, _Arrival]]
        self._newest = [(NO_DATA, nothing)] * len(channels)
        self._numbered: deque[int] = deque(maxlen=_REMEMBERED)
        self._arrived = asyncio.Event()
        self._not_before = -math.inf

    async def sense(self, decision: Decision) -> Observation | Missed:
        if outcome := self._spend(decision.channel):
            self._told = (
                {decision.channel: outcome.state} if isinstance(outcome, Observation) else {}
            )
            return outcome
        self._not_before = -math.inf
        return await super().sense(decision)

    def wait_for_links(
        self, decisions: Sequence[Decision], answer: Answer
    ) -> "asyncio.Future[None]":
        """A grant rests on its own slot alone, so a report that came before is not used."""
        self._not_before = time.monotonic()
        return self.wait(decisions, answer)

    def _spend(self, channel: int) -> Observation | Missed | None:
        outcome, arrival = self._newest[channel]
        if arrival.spent:
            return None
        arrival.spent = True
        if (age := time.monotonic() - arrival.time) > self._max_age:
            self._rejections.count("late", f"it was {age:.3g} s old, which is over source.max_age")
            return None
        return outcome

    def take(self, topic: str, payload: bytes) -> None:
        arrival = _Arrival(self._arrival_time())
        report = self._read(topic, payload)
        if time.monotonic() - arrival.time > self._max_age:
            raise RejectedError("late", "it was queued behind others for over source.max_age")
        if report.strangers and self.stranger is None:
            self.stranger = report.strangers[0]
        for channel, outcome in report.outcomes.items():
            self._newest[channel] = outcome, arrival
        self._arrived.set()
        self.overhear(report.outcomes, arrival.time)
        for channel in list(self.awaited) if arrival.time >= self._not_before else ():
            if channel in report.outcomes:
                arrival.spent = True
                self.settle(channel, report.outcomes[channel])
            elif arrival.time - self._newest[channel][1].time > self._overdue_seconds:
                # The sensors work but leave this channel out, so the policy may give up on it.
                self.settle(channel, NO_DATA)

    def _read(self, topic: str, payload: bytes) -> Report:
        if topic in self._by_topic:
            return self._reader.bare(self._by_topic[topic], payload)
        if topic != self._sense_topic:
            raise unknown_channel(topic.rpartition("/")[2])
        report = self._reader.report(payload)
        if report.numbered:
            if hash(payload) in self._numbered:
                raise RejectedError("duplicate", "the same report, with the same seq, came before")
            self._numbered.append(hash(payload))
        return report

    async def sweep(self, seconds: float) -> Sweep:
        """Wait that long at most for an unused report on every channel, and spend them all."""
        began = time.monotonic()

        def usable(arrival: _Arrival) -> bool:
            return not arrival.spent and began - arrival.time <= self._max_age

        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not all(usable(arrival) for _, arrival in self._newest):
                    self._arrived.clear()
                    await self._arrived.wait()
        seen = [
            outcome if isinstance(outcome, Observation) and usable(arrival) else None
            for outcome, arrival in self._newest
        ]
        for _, arrival in self._newest:
            arrival.spent = True
        levels = [math.nan if not each or each.level_db is None else each.level_db for each in seen]
        return Sweep(
            [each.state if each else UNKNOWN for each in seen],
            None if all(map(math.isnan, levels)) else levels,
        )
