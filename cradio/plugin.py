"""All that a package needs to bring its own source or sink. The names in `__all__` are public."""

from cradio.control.context import Context
from cradio.control.sink import Sink
from cradio.control.source import Source, SourceEnded, Sweep
from cradio.errors import CradioError, InputError
from cradio.settings.section import Duration, FilePath, Frequency, Section
from cradio.slot.channels import BUSY, IDLE, UNKNOWN, Channel
from cradio.slot.links import Ack, AckError, Grant, Link
from cradio.slot.messages import (
    NO_CHANNEL,
    NO_DATA,
    RETUNING,
    SOURCE_DOWN,
    Decision,
    Missed,
    Observation,
)
from cradio.slot.spectrum import Spectrum
from cradio.slot.stats import Stat

__all__ = [
    "BUSY",
    "IDLE",
    "NO_CHANNEL",
    "NO_DATA",
    "RETUNING",
    "SOURCE_DOWN",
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
    "InputError",
    "Link",
    "Missed",
    "Observation",
    "Section",
    "Sink",
    "Source",
    "SourceEnded",
    "Spectrum",
    "Stat",
    "Sweep",
]
