"""`request` mode: a decision takes the first answer that bears its slot and its channel."""

import time
from collections import deque

from cradio.slot.messages import SOURCE_DOWN
from cradio_adapters.mqtt.inbox import Inbox
from cradio_adapters.mqtt.payloads import Reader
from cradio_adapters.mqtt.rejections import RejectedError
from cradio_adapters.mqtt.topics import Topics

_REMEMBERED = 256
"""A repeat from further back than this many answers counts as late."""


class Answers(Inbox):
    """The requests are the decisions, which the publisher has queued before a slot is opened."""

    def __init__(self, topics: Topics, reader: Reader, channels: int, max_age: float) -> None:
        super().__init__(channels, max_age)
        self.subscriptions = (topics.sense,)
        self._reader = reader
        self._answered: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED)

    def take(self, topic: str, payload: bytes) -> None:
        slot, channel, outcome, others = self._reader.answer(payload)
        awaited = self.awaited if slot == self.slot else {}
        if channel in awaited:
            self._answered.append((slot, channel))
            self.sensor_down = outcome is SOURCE_DOWN
            if others:
                self.overhear(others, time.monotonic())
            self.settle(channel, outcome)
        elif slot > self.slot:
            raise RejectedError("unasked", f"slot {slot} has not been asked about")
        elif (slot, channel) in self._answered:
            raise RejectedError("duplicate", f"slot {slot} has had its answer")
        elif awaited:
            raise RejectedError("unasked", f"slot {slot} asks about another channel")
        else:
            raise RejectedError("late", f"slot {slot} was over; is slot.duration long enough?")
