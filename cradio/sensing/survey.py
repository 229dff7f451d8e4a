"""What a radio shows of its spectrum to `cradio check --plot` and `cradio calibrate`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final, Protocol, runtime_checkable

from cradio.slot.arrays import Floats, Mask

BASELINE_FORMAT: Final = "cradio baseline"
"""The value of `format`, the first key of a baseline file."""


@dataclass(frozen=True, slots=True)
class Survey:
    """One tuning during its calibration. Powers are in dBFS in one bin."""

    frequencies_hz: Floats
    bin_hz: float
    mean_db: Floats
    max_hold_db: Floats
    baseline_db: Floats | None
    left_out: Mask
    """The bins that `notch_dc` and `ignore` take out."""
    channels: Sequence[int]
    thresholds_db: Floats
    """For each of its channels: the threshold, spread evenly over the channel's bins."""
    narrow_thresholds_db: Floats
    """The same for the channel's narrowest sub-bands; NaN where those are not tested."""


@runtime_checkable
class Surveyor(Protocol):
    """A source that has IQ samples. It must have been opened."""

    def surveys(self) -> Sequence[Survey]:
        """Of each tuning that has been calibrated."""

    async def measure_baseline(self) -> tuple[str, list[str]]:
        """Listen for a few seconds. Returns the text of a baseline file, and notices about it."""
