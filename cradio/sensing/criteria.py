"""Decides which channels are busy, from the windows that were heard in a slot."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cradio.sensing.detector import EnergyDetector, Thresholds, decibels
from cradio.sensing.noise import RIPPLE, NoiseFloor
from cradio.slot.arrays import Floats, Mask
from cradio.slot.channels import BUSY, IDLE, UNKNOWN, States

# What a transmitter may put into a channel that is not beside its own, by switching on and off.
_LINK_LEAKAGE = 10**-2.7


class Reading(NamedTuple):
    """One slot, over all the channels of the spectrum."""

    levels_db: NDArray[np.float32]
    """NaN outside the band."""
    states: States
    """UNKNOWN outside the band, and while its level is below the floor."""


class Tests:
    """A detector's thresholds as multiples of the noise, for any number of windows."""

    def __init__(
        self,
        detector: EnergyDetector,
        false_alarm: float,
        flatness: Floats | float = 1.0,
        calibration_windows: float = math.inf,
    ) -> None:
        self.detector = detector
        self._false_alarm, self._flatness = false_alarm, flatness
        self._calibration_windows = calibration_windows
        self.thresholds = functools.lru_cache(maxsize=128)(self._thresholds)

    def _thresholds(self, windows: int, share: float) -> Thresholds:
        # The floor is itself a mean of noisy windows, and its error adds to that of the slot.
        certainty = 1 / (1 + windows / self._calibration_windows)
        return self.detector.thresholds(
            self._false_alarm * share, windows, self._flatness, certainty
        )


@dataclass(frozen=True, slots=True)
class Criteria:
    """What a band knew at one moment. It never changes, so any thread may judge by it.

    Its arrays have a value for each channel of the band. Its methods take rows of `Band.powers`.
    """

    tests: Tests
    channels: NDArray[np.intp]
    all_channels: int
    floor: NoiseFloor | None
    given_db: Floats
    """`source.threshold_db`, or NaN. Where it is given, the channel's level alone decides."""
    tied: Mask
    """Which thresholds fall with the floor."""
    doubted_rise: float | None
    """While the floor is in doubt: the band's level, as a multiple of it."""
    falling: bool

    @property
    def floor_db(self) -> Floats:
        if self.floor is None:
            return np.full(len(self.channels), np.nan)
        return np.asarray(10 * np.log10(self.floor.power[: len(self.channels)]))

    @property
    def lowered_db(self) -> Floats:
        """What is added to each given threshold, so that a fall of the band hides no signal."""
        level = self.floor.level if self.floor and self.floor.level < 1 / RIPPLE else 1.0
        return np.asarray(10 * math.log10(level) * (self.tied & ~np.isnan(self.given_db)))

    def threshold_db(self, windows: int) -> Floats:
        """For the mean level of so many windows."""
        calibrated = self.floor_db + 10 * np.log10(self.tests.thresholds(windows, 1.0).whole)
        return np.where(np.isnan(self.given_db), calibrated, self.given_db + self.lowered_db)

    def judge(self, windows: Floats, share: float = 1.0) -> Reading:
        """Judge the windows together, with this share of the false-alarm rate."""
        levels, busy = self._detect(windows, share)
        states = np.where(busy, BUSY, IDLE)
        if self.floor is not None:
            if self.doubted_rise:
                states[np.isnan(self.given_db)] = BUSY
            if self.falling or self.floor.fallen(windows[:, : -len(self.channels)]).any():
                states[self.tied] = UNKNOWN
        reading = Reading(
            np.full(self.all_channels, np.nan, np.float32),
            np.full(self.all_channels, UNKNOWN, np.int8),
        )
        reading.levels_db[self.channels], reading.states[self.channels] = levels, states
        return reading

    def add_earlier(
        self, reading: Reading, windows: Floats, share: float, granted: Mask, masked: Mask
    ) -> None:
        """Mark as busy what was heard in earlier windows, in which links may have sent.

        `granted` has the links' channels, and `masked` those that their signals could reach.
        """
        levels, busy = self._detect(windows, share, granted[self.channels])
        busy &= ~masked[self.channels] & (reading.states[self.channels] == IDLE)
        found = self.channels[busy]
        reading.states[found] = BUSY
        reading.levels_db[found] = np.maximum(reading.levels_db[found], levels[busy])

    def _detect(
        self, windows: Floats, share: float, sending: Mask | None = None
    ) -> tuple[NDArray[np.float32], Mask]:
        """Each channel's level, and whether any of its tests found a signal."""
        detector, count = self.tests.detector, len(self.channels)
        means, peaks = windows[:, :-count].mean(axis=0), windows[:, -count:].max(axis=0)
        leak = peak_leak = 0.0
        if sending is not None:
            leak = _LINK_LEAKAGE * means[:count][sending].sum()
            peak_leak = _LINK_LEAKAGE * peaks[sending].sum()
        given = 10 ** ((self.given_db + self.lowered_db) / 10) + peak_leak
        busy = np.zeros(count, np.bool_)
        if floor := self.floor:
            noise = floor.power
            if leak:
                # A transmitter close to the antenna can also raise the noise of the whole band.
                ratios = np.sort((means / noise)[floor.references])
                noise = noise * max(1.0, ratios[len(ratios) // 2])
                given += (noise - floor.power)[:count]
            limits, parts = self.tests.thresholds(len(windows), share), detector.subbands
            busy = (
                (means[:count] > noise[:count] * limits.whole + leak)
                | (peaks > noise[:count] * limits.peaks + peak_leak)
                | detector.any_subband(
                    means[:-1][parts] > noise[:-1][parts] * limits.subbands + leak
                )
            )
        # A given threshold applies to each window, so that a long slot does not dilute a burst.
        highest = windows[:, :count].max(axis=0)
        over = highest > given
        return decibels(np.where(over, highest, means[:count])), over | (busy & np.isnan(given))
