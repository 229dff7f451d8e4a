"""All that a package needs to bring its own source or sink. The names in `__all__` are public."""

from cradio.channels import BUSY, IDLE, UNKNOWN, Channel
from cradio.errors import CradioError, InputError
from cradio.settings import Duration, FilePath, Frequency, Section
from cradio.sink import Sink
from cradio.slots import NO_DATA, RETUNING, SOURCE_DOWN, Decision, Missed, Observation
from cradio.source import Context, Source, SourceEnded, Spectrum, Sweep
from cradio.stats import Stat

__all__ = [
    "BUSY",
    "IDLE",
    "NO_DATA",
    "RETUNING",
    "SOURCE_DOWN",
    "UNKNOWN",
    "Channel",
    "Context",
    "CradioError",
    "Decision",
    "Duration",
    "FilePath",
    "Frequency",
    "InputError",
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
