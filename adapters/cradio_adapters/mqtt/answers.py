"""`request` mode: a slot takes the first answer that bears its number and its channel."""

from collections import deque

from cradio.slot.messages import SOURCE_DOWN, Decision, Missed, Observation
from cradio_adapters.mqtt.inbox import Inbox
from cradio_adapters.mqtt.payloads import Reader
from cradio_adapters.mqtt.rejections import RejectedError
from cradio_adapters.mqtt.topics import Topics

_REMEMBERED = 256
"""A repeat from further back than this many answers counts as late."""


class Answers(Inbox):
    def __init__(self, topics: Topics, reader: Reader) -> None:
        super().__init__()
        self.subscriptions = (topics.sense,)
        self._reader = reader
        self._last_asked = 0
        self._answered: deque[int] = deque(maxlen=_REMEMBERED)

    async def sense(self, decision: Decision) -> Observation | Missed:
        # The publisher has just queued the decision, which is the request.
        self._last_asked = decision.slot
        return await self.wait(decision)

    def take(self, topic: str, payload: bytes) -> None:
        slot, channel, outcome = self._reader.answer(payload)
        awaited = self.awaited
        if awaited and slot == awaited.slot:
            if channel != awaited.channel:
                raise RejectedError("unasked", f"slot {slot} asks about another channel")
            self._answered.append(slot)
            self.sensor_down = outcome is SOURCE_DOWN
            self.settle(outcome)
        elif slot > self._last_asked:
            raise RejectedError("unasked", f"slot {slot} has not been asked about")
        elif slot in self._answered:
            raise RejectedError("duplicate", f"slot {slot} has had its answer")
        else:
            raise RejectedError("late", f"slot {slot} was over; is slot.duration long enough?")
