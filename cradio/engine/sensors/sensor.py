"""One remote sensor: what it covers, whether its messages can be believed, and its health."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Final, TypeVar

from cradio.engine.lag import HOW_TO_ACCEPT, LagMonitor
from cradio.engine.sensors.messages import Reading, Report
from cradio.engine.sensors.sequence import SequenceCheck
from cradio.engine.sensors.settings import SensorSettings
from cradio.engine.sensors.unnamed import UNNAMED, is_unnamed
from cradio.sensing.no_reading import PlaceholderFilter
from cradio.settings.units import format_duration, format_si
from cradio.slot.channels import BUSY, IDLE, Channel
from cradio.slot.messages import NO_DATA, Missed, Observation

FROZEN_AFTER: Final = 100
"""This many equal levels in a row on one channel get a notice."""
_NOTICES_OF_A_KIND = 4

_Kept = TypeVar("_Kept")


@dataclass(frozen=True, slots=True)
class Environment:
    """What all the sensors of a source share."""

    settings: SensorSettings
    channels: Sequence[Channel]
    lag_limit: float
    """A report that lags by more can be of no use."""
    notify: Callable[[object, str], None]
    """Takes a key and a notice. Only the first notice with each key is passed on."""


class History:
    """What a sensor's reports are judged against. It outlives a reload.

    The keys are the names of channels, which a reload may reorder, add or remove.
    """

    def __init__(self) -> None:
        self.lag_monitors: dict[str, LagMonitor] = {}
        self.sequences: dict[str, SequenceCheck] = {}


def _of_any(known: dict[str, _Kept], names: list[str], make: Callable[[], _Kept]) -> _Kept:
    """What is kept for the first of these channels that has anything. The others then share it."""
    kept = next((known[name] for name in names if name in known), None) or make()
    for name in names:
        known.setdefault(name, kept)
    return kept


def same_center(ours: float | None, theirs: float | None) -> bool:
    """True also where either is unknown. It allows for a sensor that computes in 32-bit floats."""
    return not (ours and theirs) or abs(ours - theirs) <= max(1.0, 1e-7 * ours)


class Sensor:
    def __init__(self, name: str, environment: Environment) -> None:
        self.name = name
        self.label = "a sensor without a name" if name == UNNAMED else f"the sensor {name!r}"
        self.listed = self.required = False
        self.channels: frozenset[int] | None = None
        self.links: frozenset[int] | None = None
        """For each of the two, None means all."""
        self.heard_at: float | None = None
        self.due_since = math.inf
        """Since when a message from it has been due."""
        self.fault: str | None = None
        """What is wrong by its latest message, as the rest of a sentence about it."""
        self.observations = self.disagreements = 0
        self.lag: float | None = None
        self.history = History()
        self._environment = environment
        self._placeholders = PlaceholderFilter(environment.settings.no_reading)
        self._misplaced: set[int] = set()
        self._lasting_lags = 0
        self._repeats: dict[int, tuple[float, int]] = {}  # by channel: a level and its count

    def covers(self, link: int | None, channel: int) -> bool:
        """A `link` of None stands for any link."""
        return (self.channels is None or channel in self.channels) and (
            self.links is None or link is None or link in self.links
        )

    def outcome(
        self, channel: int, reading: Reading, overhead: float = 0.0
    ) -> Observation | Missed:
        state, level_db, center_hz = reading
        if center_hz and not self._check_center(channel, center_hz):
            return NO_DATA
        if level_db is not None:
            if self._placeholders.is_reading(level_db):
                self._check_frozen(channel, level_db)
            else:
                self._notify(
                    "placeholder",
                    f"sent power_db {level_db:g}, which was taken to mean no reading; if it is "
                    'one, set source.no_reading to "none"',
                )
                # An `idle` beside it was probably derived from it. A `busy` is safe to believe.
                state, level_db = BUSY if state == BUSY else None, None
        if state is None:
            threshold_db = self._environment.settings.threshold_db
            if level_db is None or threshold_db is None:
                return NO_DATA
            state = BUSY if level_db > threshold_db else IDLE
        return Observation(state, None, overhead, None, level_db)

    def _check_center(self, channel: int, center_hz: float) -> bool:
        own = self._environment.channels[channel]
        if own.center_hz is None or same_center(own.center_hz, center_hz):
            return True
        if channel not in self._misplaced and len(self._misplaced) < _NOTICES_OF_A_KIND:
            self._misplaced.add(channel)
            self._notify(
                ("center", channel),
                f"has channel {own.name!r} at {format_si(center_hz, 'Hz')}, but this node has it "
                f"at {format_si(own.center_hz, 'Hz')}, so its readings there earn no grant; give "
                "both the same [[channels]]",
            )
        return False

    def _check_frozen(self, channel: int, level_db: float) -> None:
        last, count = self._repeats.get(channel, (level_db, 0))
        count = count + 1 if level_db == last else 1
        self._repeats[channel] = level_db, count
        if count == FROZEN_AFTER:
            self._notify(
                "frozen",
                f"has read exactly {level_db:g} dB on {self._environment.channels[channel].name!r} "
                f"{count} times in a row; check that it has not frozen, unless that is the floor "
                "at which its chip clamps",
            )

    def sequence(self, report: Report) -> SequenceCheck:
        """Reports on different channels may be numbered apart, or be parts of one sweep."""
        return _of_any(self.history.sequences, self._names(report), SequenceCheck)

    def _names(self, report: Report) -> list[str]:
        return [self._environment.channels[index].name for index in report.readings]

    def measure_lag(self, now: float, report: Report) -> float:
        """0 for a report without a time."""
        if report.time is None:
            return 0.0
        environment = self._environment
        # Unnamed sensors with different channels are different hosts, with a clock each.
        names = self._names(report) if is_unnamed(self.name) else [""]
        monitor = _of_any(self.history.lag_monitors, names, lambda: LagMonitor(0))
        resolution = 1.0 if isinstance(report.time, int) else 0.0
        monitor.tolerance = environment.lag_limit / 4 + resolution
        monitor.accept_after, accepted = environment.settings.accept_lag_after, monitor.accepted
        was_lasting = monitor.lasting
        self.lag = lag = max(monitor.observe(report.time, now) - resolution, 0.0)
        if monitor.accepted > accepted:
            self._notify("accepted", "had a lasting lag, which source.accept_lag_after accepted")
        elif monitor.lasting:
            text = (
                f"has lagged by {format_duration(lag)}, or its clock has stepped back; what is "
                f"older than the slot earns no grant; {HOW_TO_ACCEPT}"
            )
            self._lasting_lags += not was_lasting
            self._notify(("lag", min(self._lasting_lags, _NOTICES_OF_A_KIND)), text)
            if lag > environment.lag_limit:
                self.fault = text
        return lag

    def _notify(self, key: object, text: str) -> None:
        self._environment.notify((self.name, key), f"{self.label} {text}")
