"""Steady signals, by which a change of gain is told from a transmitter that fills the band.

Both raise the noise everywhere. More gain raises each signal with it, so a signal keeps its height
above the noise. A new transmitter leaves the signals where they were, and they stand out less. A
*landmark* is a column whose signal has had the same height whenever it was on. The radio's DC
spike can be one.

Heights are in dB above the floor, and NaN where there is none.
"""

import numpy as np
from numpy.typing import NDArray

from cradio.sensing.noise import NoiseFloor, Powers

_FEWEST_WINDOWS = 4
_STEADY_DB = 0.5
_MATCH_DB = 1.0
_NEWEST_SHARE = 0.25


class Landmarks:
    def __init__(self, floor: NoiseFloor) -> None:
        self._floor = floor
        self._heights = np.full(len(floor.power), np.nan)
        self._wander = np.full(len(floor.power), np.nan)

    @property
    def heights(self) -> Powers:
        return np.where(self._wander < _STEADY_DB, self._heights, np.nan)

    def measure(self, powers: Powers, shift: float = 1.0) -> Powers:
        """Each column's median height while it is on, above a floor `shift` times as high."""
        ratios = powers / (self._floor.power * shift)
        count = (ratios > 2 * self._floor.gate).sum(axis=0)
        middle = np.sort(ratios, axis=0)[-1 - count // 2, np.arange(len(count))]
        return np.where(count >= _FEWEST_WINDOWS, 10 * np.log10(middle), np.nan)

    def learn(self, powers: Powers) -> None:
        # Where every witness is raised, a step may have begun.
        usual = (powers < self._floor.power)[:, self._floor.witnesses].any(axis=1)
        if usual.any():
            heights = self.measure(powers[usual])
            self._wander = _blend(self._wander, np.abs(heights - self._heights))
            self._heights = _blend(self._heights, heights)

    def compare(self, heights: Powers, rise: float) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Which landmarks rose with the noise, and which stayed, by their heights above it now."""
        if_gain = self.heights
        if_transmitter = 10 * np.log10(1 + (10 ** (if_gain / 10) - 1) / rise)
        near = np.minimum(_MATCH_DB, (if_gain - if_transmitter) / 3)
        # The spike, which is no witness, need not follow the gain.
        stayed = (np.abs(heights - if_transmitter) < near) & self._floor.witnesses
        return np.abs(heights - if_gain) < near, stayed


def _blend(old: Powers, new: Powers) -> Powers:
    blended = old + _NEWEST_SHARE * (new - old)
    return np.where(np.isnan(blended), np.fmax(old, new), blended)
