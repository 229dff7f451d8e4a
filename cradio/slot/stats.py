"""How a policy, source or sink reports a figure without knowing of Prometheus."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Stat:
    """One metric, exported as `cradio_<name>`: a counter if the name ends in `_total`.

    The value is one number, a sequence with a number for each channel, or a mapping from the
    values of `label` to numbers. A NaN means "not known yet" and is left out. Hand over a copy:
    it is read from another thread.
    """

    name: str
    help: str
    value: float | Sequence[float] | Mapping[str, float]
    label: str = "channel"


@dataclass(frozen=True, slots=True)
class SensorHealth:
    """One of several sensors behind a source. Its fields are keys of `--json`."""

    name: str
    listed: bool
    """Whether the settings name it."""
    required: bool
    up: bool
    age_seconds: float | None
    """The time since its latest accepted message; None before the first."""
    lag_seconds: float | None
    """How far its latest report was behind the least lag seen, if its reports have times."""
    observations: int
    disagreements: int
    """Observations in which it found idle what another sensor found busy, or the reverse."""
