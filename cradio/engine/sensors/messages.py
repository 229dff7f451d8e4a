"""What sensors send, once it has been parsed, and why a message may be rejected."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

from cradio.slot.messages import Missed

Reason: TypeAlias = Literal[
    "late",
    "duplicate",
    "retained",
    "malformed",
    "oversized",
    "unknown_channel",
    "unasked",
    "no_threshold",
    "unknown_link",
    "impossible",
]


class RejectedError(Exception):
    """A message that is not believed. The reason is a metric label."""

    def __init__(self, reason: Reason, detail: str) -> None:
        self.reason = reason
        self.detail = detail


class Reading(NamedTuple):
    """One channel, as a sensor gives it. Without a state or a level, the sensor has no data."""

    state: int | None = None
    level_db: float | None = None
    center_hz: float | None = None
    """Where the sensor has this channel, if it says so."""


class Answer(NamedTuple):
    """A sensor's reply to the decision for one channel in one slot."""

    slot: int
    channel: int
    reading: Reading
    missed: Missed | None = None
    """Why the sensor has no reading, if it says so."""
    overhead_seconds: float = 0.0
    others: Mapping[int, Reading] | None = None
    """By channel: what else the sensor found in this slot."""
    sensor: str | None = None
    run: str | None = None


class Report(NamedTuple):
    """What a sensor publishes at its own pace."""

    readings: Mapping[int, Reading]
    """By channel. There is at least one."""
    sensor: str | None = None
    time: float | None = None
    """On the sensor's clock. An `int` is taken to be good to a second only."""
    seq: int | str | None = None
    digest: int = 0
    """A hash of the message as it was sent, which tells an exact copy from a new message."""
    form: int = 0
    """A hash of its keys, which helps to tell apart sensors that give no name."""


def check_run(named: object, run: str) -> None:
    """A message that names no run counts as ours, since older senders do not know of runs."""
    if named is not None and named != run:
        raise RejectedError("unasked", "it belongs to another run of the daemon")
