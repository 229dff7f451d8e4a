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
_LONGEST_PULSE = 2.5  # in segments; as they overlap, even the shortest pulse can fill two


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
    follows_floor: Mask
    """Which channels' thresholds are lowered when the floor falls."""
    doubted_rise: float | None
    """While the floor is in doubt: the band's level, as a multiple of it."""
    falling: bool
    """Whether the band is below its floor, which has not followed yet."""

    @property
    def floor_db(self) -> Floats:
        if self.floor is None:
            return np.full(len(self.channels), np.nan)
        return np.asarray(10 * np.log10(self.floor.power[: len(self.channels)]))

    @property
    def lowered_db(self) -> Floats:
        """What is added to each given threshold, so that a fall of the band hides no signal."""
        level = self.floor.level if self.floor and self.floor.level < 1 / RIPPLE else 1.0
        return np.asarray(10 * math.log10(level) * (self.follows_floor & ~np.isnan(self.given_db)))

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
                states[self.follows_floor] = UNKNOWN
        reading = Reading(
            np.full(self.all_channels, np.nan, np.float32),
            np.full(self.all_channels, UNKNOWN, np.int8),
        )
        reading.levels_db[self.channels], reading.states[self.channels] = levels, states
        return reading

    def add_earlier(
        self, reading: Reading, windows: Floats, share: float, sending: Mask, listening: Mask
    ) -> None:
        """Mark as busy the `listening` channels in which these earlier windows hold a signal.

        Links may have transmitted in the windows, on the channels that `sending` marks.
        """
        if not (len(windows) and listening[self.channels].any()):
            return
        levels, busy = self._detect(windows, share, sending[self.channels])
        busy &= listening[self.channels] & (reading.states[self.channels] == IDLE)
        found = self.channels[busy]
        reading.states[found] = BUSY
        reading.levels_db[found] = np.maximum(reading.levels_db[found], levels[busy])

    def end_of_packets(self, windows: Floats, granted: Mask) -> int:
        """The index of the first window after the last packet on a granted channel.

        A late link cannot be told from another transmitter, so any signal but a short pulse is
        taken for a packet. The next window may hold its end, and is left out too.
        """
        count = len(self.channels)
        levels, peaks = windows[:, :count], windows[:, -count:]
        found = levels > self._given
        if floor := self.floor:
            limits, noise = self.tests.thresholds(1, 1.0), floor.power[:count]
            found |= self._above(windows, peaks, floor.power, limits) & np.isnan(self._given)
            # A signal's length is its energy over its peak power. It may span two windows.
            energy = _with_neighbours(levels - noise).sum(axis=0)
            peak = _with_neighbours(peaks - noise).max(axis=0)
            short = energy * self.tests.detector.periodogram.segments < _LONGEST_PULSE * peak
            found &= ~(short & (peak > noise * (limits.peaks - 1)))
        packets = np.flatnonzero(found[:, granted[self.channels]].any(axis=1))
        return int(packets[-1]) + 2 if len(packets) else 0

    @property
    def _given(self) -> Floats:
        return 10 ** ((self.given_db + self.lowered_db) / 10)

    def _detect(
        self, windows: Floats, share: float, sending: Mask | None = None
    ) -> tuple[NDArray[np.float32], Mask]:
        """Each channel's level, and whether any of its tests found a signal."""
        count = len(self.channels)
        means, peaks = windows[:, :-count].mean(axis=0), windows[:, -count:].max(axis=0)
        leak = peak_leak = 0.0
        if sending is not None:
            leak = _LINK_LEAKAGE * means[:count][sending].sum()
            peak_leak = _LINK_LEAKAGE * peaks[sending].sum()
        given = self._given + peak_leak
        busy = np.zeros(count, np.bool_)
        if floor := self.floor:
            noise = floor.power
            if leak:
                # A transmitter close to the antenna can also raise the noise of the whole band.
                ratios = np.sort((means / noise)[floor.references])
                noise = noise * max(1.0, ratios[len(ratios) // 2])
                given += (noise - floor.power)[:count]
            limits = self.tests.thresholds(len(windows), share)
            busy = self._above(means - leak, peaks - peak_leak, noise, limits)
        # A given threshold applies to each window, so that a long slot does not dilute a burst.
        highest = windows[:, :count].max(axis=0)
        over = highest > given
        return decibels(np.where(over, highest, means[:count])), over | (busy & np.isnan(given))

    def _above(self, means: Floats, peaks: Floats, noise: Floats, limits: Thresholds) -> Mask:
        """Which channels fail one of the three kinds of test, along the last axis."""
        detector = self.tests.detector
        whole, subbands = detector.channels, detector.subbands
        return (
            (means[..., whole] > noise[whole] * limits.whole)
            | (peaks > noise[whole] * limits.peaks)
            | detector.any_subband(means[..., subbands] > noise[subbands] * limits.subbands)
        )


def _with_neighbours(rows: Floats) -> Floats:
    """Three layers: the row before each row, the row itself, and the one after it."""
    layers = np.zeros((3, *rows.shape))
    layers[0, 1:], layers[1], layers[2, :-1] = rows[:-1], rows, rows[1:]
    return layers
