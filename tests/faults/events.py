"""What the checker sees: what truly happened in the lab, and what the node published.

Times are true times, except `until` and `start` of a grant, which are as the node gave them.
"""

from typing import NamedTuple

from tests.faults.settings import EPOCH, Settings


class Started(NamedTuple):
    run: str
    settings: Settings

    def __str__(self):
        return f"{self.run} starts: {self.settings}"


class Reloaded(NamedTuple):
    settings: Settings

    def __str__(self):
        return f"reloaded: {self.settings}"


class Stopped(NamedTuple):
    saved: bool
    """Whether the daemon ended in order, and wrote its state file."""

    def __str__(self):
        return "the daemon stops" if self.saved else "the daemon ends without saving"


class StateWritten(NamedTuple):
    """A run's first write of its state file has reached the disk."""

    def __str__(self):
        return "the state file has been written in this run"


class Rebooted(NamedTuple):
    def __str__(self):
        return "the host reboots"


class ClockSet(NamedTuple):
    error: float

    def __str__(self):
        return f"the host's wall clock is now off by {self.error:+.4f} s"


class Recalibrated(NamedTuple):
    def __str__(self):
        return "the operator accepts the sensors' lags"


class SinkHolds(NamedTuple):
    holds: bool

    def __str__(self):
        return f"a sink {'asks for' if self.holds else 'lifts'} a hold"


class Command(NamedTuple):
    """The daemon has taken an operator's `block`, `unblock`, `pin` or `unpin`."""

    verb: str
    channel: str | None = None
    link: str | None = None
    seconds: float | None = None

    def __str__(self):
        return "ctl " + " ".join(str(each) for each in self if each)


class CommandReturned(NamedTuple):
    command: Command
    saved: bool
    in_force: bool
    """False if the reply warned that grants still run."""

    def __str__(self):
        return f"{self.command} returns; saved: {self.saved}, in force: {self.in_force}"


class SlotBegan(NamedTuple):
    slot: int
    due: float
    """When it should have begun."""
    channels: tuple[str | None, ...]
    """The decisions, by link."""

    def __str__(self):
        return f"slot {self.slot} (due at {self.due:.4f}) decides {self.channels}"


class Moved(NamedTuple):
    link: str
    channel: str

    def __str__(self):
        return f"{self.link} moves to {self.channel}"


class Granted(NamedTuple):
    slot: int
    link: str
    channel: str
    seconds: float
    until: float
    start: float | None

    def __str__(self):
        start = "" if self.start is None else f" from {self.start - EPOCH:.4f}"
        return (
            f"GRANT {self.link} on {self.channel} in slot {self.slot} for {self.seconds:.4f} s,"
            f"{start} until {self.until - EPOCH:.4f} by the host's clock"
        )


class Refused(NamedTuple):
    """After a grant in the same slot, it is a withdrawal."""

    slot: int
    link: str
    why: str

    def __str__(self):
        return f"no grant for {self.link} in slot {self.slot}: {self.why}"


class Look(NamedTuple):
    """What a sensor found on one channel."""

    channel: str
    center_hz: float | None
    """Where it listened. None if it does not say."""
    found: str
    """`idle`, `busy`, or `nothing` where it sends a placeholder."""
    level_db: float | None


class Sensed(NamedTuple):
    """A sensor's message. As an event, it has reached the daemon."""

    sensor: int
    """An index into the settings' sensors."""
    sensed_at: float
    looks: tuple[Look, ...]
    """In an answer, the first is of the channel that was asked about."""
    run: str | None = None
    """Of an answer: the run that asked, whether or not the sensor says so."""
    slot: int | None = None
    seq: int | None = None
    count: int = 0
    """Of a report: how many times the sensor has sensed, which unlike `seq` never starts again."""
    stamped_at: float = 0.0
    clock: tuple[int, float] = 0, 0.0
    """Of a report: how often the sensor's clock had been stepped, and its error."""

    def __str__(self):
        looks = ", ".join(
            f"{each.channel}{f'@{each.center_hz / 1e6:g}' if each.center_hz else ''} {each.found}"
            for each in self.looks
        )
        about = f"answers {self.run} slot {self.slot}"
        if self.run is None:
            about = f"reports seq {self.seq}, time {self.stamped_at + self.clock[1]:.4f}"
        return f"sensor {self.sensor} {about}, sensed at {self.sensed_at:.4f}: {looks}"


class Acknowledged(NamedTuple):
    """An acknowledgement has reached the daemon."""

    run: str
    grant: Granted
    airtime: float | None

    def __str__(self):
        airtime = "" if self.airtime is None else f" with airtime {self.airtime:.4f} s"
        return f"{self.grant.link} acknowledges {self.run} slot {self.grant.slot}{airtime}"


class FaultsOver(NamedTuple):
    def __str__(self):
        return "the faults are over, everything is mended, and the band is idle"
