"""Reference carriers, by which a change of gain is told from a transmitter that fills the band.

Both raise the noise everywhere. More gain raises each signal with it, so a signal keeps its height
above the noise. A new transmitter leaves the signals where they were, so they stand out less. A
reference carrier is a column whose signal has had the same height whenever it was on. The radio's
DC spike can be one.

Heights are in dB above the floor, and NaN where there is none.
"""

import numpy as np

from cradio.sensing.noise import NoiseFloor
from cradio.slot.arrays import Floats, Mask

_FEWEST_WINDOWS = 4
_STEADY_DB = 0.5
_MATCH_DB = 1.0
_NEWEST_SHARE = 0.25


class ReferenceCarriers:
    def __init__(self, floor: NoiseFloor) -> None:
        self._floor = floor
        self._heights = np.full(len(floor.power), np.nan)
        self._wander = np.full(len(floor.power), np.nan)

    @property
    def heights(self) -> Floats:
        return np.where(self._wander < _STEADY_DB, self._heights, np.nan)

    def measure(self, powers: Floats, shift: float = 1.0) -> Floats:
        """Each column's median height while it is on, above a floor `shift` times as high."""
        # Sub-bands are left out: they are so many that one of them would match by chance.
        floor, used = self._floor, ~self._floor.columns.subbands
        ratios = powers[:, used] / (floor.power[used] * shift)
        count = (ratios > 2 * floor.gate[used]).sum(axis=0)
        middle = np.sort(ratios, axis=0)[-1 - count // 2, np.arange(len(count))]
        heights = np.full(len(used), np.nan)
        heights[used] = np.where(count >= _FEWEST_WINDOWS, 10 * np.log10(middle), np.nan)
        return heights

    def learn(self, powers: Floats) -> None:
        # Where every reference column is raised, a step may have begun.
        usual = (powers < self._floor.power)[:, self._floor.references].any(axis=1)
        if usual.any():
            heights = self.measure(powers[usual])
            self._wander = _blend(self._wander, np.abs(heights - self._heights))
            self._heights = _blend(self._heights, heights)

    def compare(self, heights: Floats, rise: float) -> tuple[Mask, Mask]:
        """Which carriers rose with the noise, and which stayed, by their heights above it now."""
        if_gain = self.heights
        if_transmitter = 10 * np.log10(1 + (10 ** (if_gain / 10) - 1) / rise)
        near = np.minimum(_MATCH_DB, (if_gain - if_transmitter) / 3)
        # The DC spike, which is no reference column, need not follow the gain.
        stayed = (np.abs(heights - if_transmitter) < near) & self._floor.references
        return np.abs(heights - if_gain) < near, stayed


def _blend(old: Floats, new: Floats) -> Floats:
    blended = old + _NEWEST_SHARE * (new - old)
    return np.where(np.isnan(blended), np.fmax(old, new), blended)
