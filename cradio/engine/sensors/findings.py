"""What each sensor last found on each channel, and what those findings amount to together."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

from cradio.engine.sensors.sensor import Sensor
from cradio.slot.channels import BUSY
from cradio.slot.messages import STALE, Missed, Observation

Outcome: TypeAlias = Observation | Missed


@dataclass(slots=True)
class Message:
    """What the findings from one answer or report share."""

    sensor: Sensor
    time: float
    """When it was sensed, on our clock."""
    asked: bool = True
    """False for the other channels that an answer tells of."""
    used: bool = False
    """Whether a slot or a sweep has taken it."""


@dataclass(slots=True)
class Finding:
    message: Message
    outcome: Outcome
    busy: bool
    """Whether the sensor said busy. It may have, in a message too doubtful to be an observation."""
    disputed: bool = False


def is_busy(outcome: Outcome) -> bool:
    return isinstance(outcome, Observation) and outcome.state == BUSY


def combine(
    findings: Iterable[Finding],
    is_current: Callable[[Finding], bool],
    required: Iterable[Sensor],
    *,
    listed_only: bool,
) -> Outcome | None:
    """The outcome on one channel, or None while a sensor's reading is still awaited.

    `findings` are those that still count. Any busy among them wins. Idle needs a current idle from
    each required sensor, and from one sensor at least.
    """
    busy: Outcome | None = None
    current: dict[Sensor, Outcome] = {}
    for finding in findings:
        sensor, outcome = finding.message.sensor, finding.outcome
        if finding.busy and not isinstance(busy, Observation):
            busy = outcome if isinstance(outcome, Observation) else STALE
        if (finding.busy or sensor.listed or not listed_only) and is_current(finding):
            current[sensor] = outcome
    if busy or not current:
        return busy if current else None
    needed = [current.get(sensor) for sensor in required]
    for each in needed:
        if isinstance(each, Missed):
            return each
    if None in needed:
        return None
    if len(current) == 1:  # the usual case, and much quicker than the lines below
        return current.popitem()[1]
    idle = [each for each in current.values() if isinstance(each, Observation)]
    return max(idle, key=lambda each: each.overhead_seconds, default=next(iter(current.values())))


def count_disagreement(new: Finding, others: Iterable[Finding]) -> None:
    """Compare it with other sensors' findings. Each counts as disputed once at most."""
    for other in others:
        comparable = other.message.asked and isinstance(other.outcome, Observation)
        if comparable and other.message.sensor is not new.message.sensor and other.busy != new.busy:
            for each in new, other:
                each.message.sensor.disagreements += not each.disputed
                each.disputed = True
