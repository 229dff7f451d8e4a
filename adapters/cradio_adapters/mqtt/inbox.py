"""What the two modes of the source share: a slot that waits for the message that ends it."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Sequence

from cradio.slot.messages import Decision, Missed, Observation


class Inbox(ABC):
    subscriptions: Sequence[str]

    def __init__(self) -> None:
        self.sensor_down = False
        """Whether the sensor's last word was that its own source is down."""
        self._waiting: tuple[Decision, asyncio.Future[Observation | Missed]] | None = None

    @abstractmethod
    def take(self, topic: str, payload: bytes) -> None:
        """Accept a message, or raise RejectedError."""

    @abstractmethod
    async def sense(self, decision: Decision) -> Observation | Missed:
        """It waits until the controller cancels it, if need be."""

    @property
    def awaited(self) -> Decision | None:
        """The decision whose slot is still open."""
        if self._waiting is None or self._waiting[1].done():
            return None
        return self._waiting[0]

    def wait(self, decision: Decision) -> "asyncio.Future[Observation | Missed]":
        self._waiting = decision, asyncio.get_running_loop().create_future()
        return self._waiting[1]

    def settle(self, outcome: Observation | Missed) -> None:
        """End the open slot, if there is one."""
        if self._waiting and not self._waiting[1].done():
            self._waiting[1].set_result(outcome)
