"""What the broker shows of other runs under a node's name, to a guest that listens."""

import asyncio
import contextlib
from collections.abc import Callable

from cradio_adapters.mqtt.fields import run_of
from cradio_adapters.mqtt.runs import Record, read_fields, read_record
from cradio_adapters.mqtt.topics import Topics


def run_of_decision(payload: bytes) -> str | None:
    """The run of a decision: "" for a cradio too old to name its run, None for no decision."""
    fields = read_fields(payload)
    is_decision = {"slot", "channel", "time"} <= fields.keys()
    return (run_of(fields) or "") if is_decision else None


def describe(run: str) -> str:
    return f"run {run[:40]!a}" if run else "cradio 0.2 or older"


class Survey:
    def __init__(self, topics: Topics, run: str, *, had_name: bool = False) -> None:
        """`had_name` is true for a run that has lost its connection and is coming back."""
        self.subscriptions = [topics.run, topics.status, topics.channel, topics.decision]
        self.status: bytes | None = None
        self.record: Record | None = None
        self.old_version = False
        """Whether the latest `channel` is from a cradio that keeps no record."""
        self.rival: str | None = None
        """Another run that has shown itself alive, in words."""
        self.answers_heard = False
        """Whether sensors are answering someone."""
        self.own_states: set[str] = set()
        """The states in those of our own `run` messages that the broker has sent back."""
        self._topics, self._run, self._had_name = topics, run, had_name
        self._changed = asyncio.Event()

    def take(self, topic: str, payload: bytes, retained: bool) -> None:
        topics = self._topics
        if topic == topics.status:
            self.status = payload or None
        elif topic == topics.run:
            if record := read_record(payload):
                self._take_record(record, retained)
        elif topic == topics.sense:
            self.answers_heard |= not retained and "slot" in read_fields(payload)
        elif (run := run_of_decision(payload)) is not None:
            self.old_version = not run
            if run != self._run and not retained:
                self.rival = describe(run)
        self._changed.set()

    def _take_record(self, record: Record, retained: bool) -> None:
        if record.run == self._run and not retained:
            self.own_states.add(record.state)
        elif record.state == "returning":
            if not self._had_name:
                self.rival = describe(record.run)
        elif record.state != "asking":
            self.record = record
            if not retained and record.state != "stopped":
                self.rival = describe(record.run)

    async def wait(self, seconds: float | None, done: Callable[[], object] = lambda: False) -> None:
        """Wait until `done` is true or a rival has shown itself, but for `seconds` at most."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not (self.rival or done()):
                    self._changed.clear()
                    await self._changed.wait()
