"""What the two modes of the source share: a slot that waits for word of its channels."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from cradio.control.source import Answer
from cradio.slot.channels import UNKNOWN, States
from cradio.slot.messages import Decision, Missed, Observation


class Inbox(ABC):
    subscriptions: Sequence[str]

    def __init__(self, channels: int, max_age: float) -> None:
        self.sensor_down = False
        """Whether the sensor's last word was that its own source is down."""
        self.slot = 0
        """The latest that was asked about."""
        self._places: dict[int, int] = {}
        self._answer: Answer = lambda *_: None
        self._done: asyncio.Future[None] | None = None
        self._channels = channels
        self._max_age = max_age
        self._overheard: dict[int, tuple[Observation | Missed, float]] = {}
        self._told: dict[int, int] = {}

    @abstractmethod
    def take(self, topic: str, payload: bytes) -> None:
        """Accept a message, or raise RejectedError."""

    async def sense(self, decision: Decision) -> Observation | Missed:
        """It waits until the controller cancels it, if need be."""
        outcomes: list[Observation | Missed] = []
        await self.wait([decision], lambda _, outcome: outcomes.append(outcome))
        return outcomes[0]

    def wait(self, decisions: Sequence[Decision], answer: Answer) -> "asyncio.Future[None]":
        """Open a slot. The future is done once each of the decisions has had its answer."""
        self.slot, self._answer, self._told = decisions[0].slot, answer, {}
        self._places = {each.channel: place for place, each in enumerate(decisions)}
        self._done = asyncio.get_running_loop().create_future()
        return self._done

    @property
    def awaited(self) -> Mapping[int, int]:
        """The channels that the open slot still waits for, if one is open."""
        return {} if self._done is None or self._done.done() else self._places

    def settle(self, channel: int, outcome: Observation | Missed) -> None:
        """For a channel that is awaited."""
        if isinstance(outcome, Observation):
            self._told[channel] = outcome.state
        self._answer(self._places.pop(channel), outcome)
        if self._done and not self._places:
            self._done.set_result(None)

    def settle_all(self, outcome: Missed) -> None:
        for channel in list(self.awaited):
            self.settle(channel, outcome)

    def overhear(self, outcomes: Mapping[int, Observation | Missed], arrival: float) -> None:
        self._overheard.update((channel, (each, arrival)) for channel, each in outcomes.items())

    def overheard(self) -> States | None:
        """What has come since the last call and is still fresh."""
        if not self._overheard:
            return None
        states, oldest = np.full(self._channels, UNKNOWN, np.int8), time.monotonic() - self._max_age
        for channel, (outcome, arrival) in self._overheard.items():
            if isinstance(outcome, Observation) and arrival >= oldest:
                states[channel] = outcome.state
        for channel, state in self._told.items():
            states[channel] = state
        self._overheard, self._told = {}, {}
        return states
