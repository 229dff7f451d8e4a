"""What a kind of radio must do. Every call may block, and all come from one thread."""

from abc import ABC, abstractmethod
from typing import Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cradio.errors import CradioError
from cradio.sensing.tuning import Ranges

Samples: TypeAlias = NDArray[np.complex64]

NO_SAMPLES: Final[Samples] = np.empty(0, np.complex64)

RTL_SDR_RATES: Final[Ranges] = ((225_001, 300_000), (900_001, 3_200_000))


class RadioLostError(CradioError):
    """The radio is away or has stopped. Opening it again may help."""


class SamplesLostError(Exception):
    """An overflow. The stream goes on after a gap."""

    def __init__(self, seconds: float | None = None) -> None:
        super().__init__(seconds)
        self.seconds = seconds
        """The length of the gap, where timestamps or offsets give it. It includes any samples that
        were read but not returned."""


class Receiver(ABC):
    """The attributes hold once it is open."""

    name: str
    """For messages. It is known before the radio is open."""
    sample_rate: float
    block_samples: int
    """How many samples the driver gathers before it hands any over."""
    settle_seconds: float = 0.0
    """A safe time to discard after a retune, beyond what is queued."""
    reach: Ranges = ()
    filter_hz: float | None = None
    """The width of its analog filter, where that is known."""
    bypass_below_hz = 0.0
    """Lower frequencies bypass the tuner, so their noise says nothing of the higher ones'."""
    if_no_samples = "check that the radio is plugged in and running"
    """The advice for when no samples come."""
    fixed_center_hz: float | None = None
    """Set by a stream that another program makes, which can be neither tuned nor restarted."""
    contradiction: str | None = None
    """While the stream says that it is not what the settings describe: how, and what to do."""
    gain: str | None = None
    """As `cradio check` shows it."""
    noiseless = False
    """Whether constant samples can be meant. From an antenna, they mean that the radio is dead."""

    @abstractmethod
    def open(self) -> None:
        """Raise an InputError for what can never work, and a RadioLostError for what may later."""

    @abstractmethod
    def tune(self, center_hz: float) -> None:
        """Samples from the old frequency may follow. The stream may wait for the first call."""

    @abstractmethod
    def read(self, timeout: float) -> Samples:
        """The next samples, in memory of their own; none if none came in time."""

    @property
    def at_rest(self) -> bool:
        """Whether having to wait for samples now would show that none is queued on the way."""
        return True

    @abstractmethod
    def close(self) -> None:
        """Release the radio. It may be open in part, or not at all."""
