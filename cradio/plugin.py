"""All that a package needs to bring its own source or sink. The names in `__all__` are public."""

from cradio.control.context import Context
from cradio.control.sink import Sink
from cradio.control.source import Source, SourceEnded, Sweep
from cradio.errors import CradioError, InputError
from cradio.settings.section import Duration, FilePath, Frequency, Section
from cradio.slot.channels import BUSY, IDLE, UNKNOWN, Channel
from cradio.slot.links import Ack, AckError, Grant, Hold, Link
from cradio.slot.messages import (
    NO_CHANNEL,
    NO_DATA,
    RETUNING,
    SOURCE_DOWN,
    STALE,
    Decision,
    Missed,
    Observation,
)
from cradio.slot.spectrum import Spectrum
from cradio.slot.stats import SensorHealth, Stat

__all__ = [
    "BUSY",
    "IDLE",
    "NO_CHANNEL",
    "NO_DATA",
    "RETUNING",
    "SOURCE_DOWN",
    "STALE",
    "UNKNOWN",
    "Ack",
    "AckError",
    "Channel",
    "Context",
    "CradioError",
    "Decision",
    "Duration",
    "FilePath",
    "Frequency",
    "Grant",
    "Hold",
    "InputError",
    "Link",
    "Missed",
    "Observation",
    "Section",
    "SensorHealth",
    "Sink",
    "Source",
    "SourceEnded",
    "Spectrum",
    "Stat",
    "Sweep",
]
