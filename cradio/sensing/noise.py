"""The noise floor of each part of a band, and the threshold that gives a false-alarm rate.

All powers here are linear. Rows are windows, and columns are parts of the band: the channels,
and probes that tile the band whether or not a channel is there. The *witnesses* are the columns
in its flat part, where equal noise means equal power per bin.

A column's own past cannot tell noise from a transmitter that never stops, so the columns vouch
for each other. At the start, one that stays well above the quietest witnesses is taken to be
busy. Later, a busy column learns nothing from itself and only follows what the band does as a
whole.
"""

import math
from statistics import NormalDist
from typing import Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

Powers: TypeAlias = NDArray[np.float64]

RIPPLE: Final = 2.0
"""3 dB: how far noise may lie above its expected level before it is taken for a signal."""

_QUIET_GATE = 1e-3  # cutting noise off at this false-alarm rate leaves its mean all but unchanged
_MEMORY_SECONDS = 30.0
_FASTEST_DRIFT_DB_PER_SECOND = 0.5
_LONGEST_STEP_DB = 1.0
_FEWEST_WITNESSES = 3
_FEWEST_WINDOWS = 4
# Hann-windowed bins are correlated, which skews their sum this much more than a gamma variable
# of the same variance: mean(w^6) mean(w^2) / mean(w^4)^2.
_EXTRA_SKEW = 1.131


def threshold_ratio(noise_samples: Powers, false_alarm: float) -> Powers:
    """The multiple of the mean that noise alone exceeds with this probability.

    It is the Wilson-Hilferty quantile of a gamma variable, matched in three moments.
    """
    z = -NormalDist().inv_cdf(false_alarm)
    shape = noise_samples / _EXTRA_SKEW**2
    quantile = (1 - 1 / (9 * shape) + z / (3 * np.sqrt(shape))) ** 3
    return np.asarray(1 + (quantile - 1) / _EXTRA_SKEW)


def _quietest(powers: Powers, gate: Powers) -> tuple[Powers, NDArray[np.intp]]:
    """The mean of each column's lowest class of windows, and how many they are."""
    mean = np.quantile(powers, 0.03, axis=0, method="higher")
    for _ in range(8):
        quiet = powers <= mean * gate
        count = quiet.sum(axis=0)
        mean = (powers * quiet).sum(axis=0) / count
    return mean, count


class NoiseFloor:
    def __init__(
        self,
        powers: Powers,
        bins: NDArray[np.intp],
        noise_samples: Powers,
        witnesses: NDArray[np.bool_],
    ) -> None:
        """Calibrate on `powers`, in which any column may be busy for some or all of the time."""
        self._bins = bins
        self._witnesses = witnesses
        self._gate = threshold_ratio(noise_samples, _QUIET_GATE)
        self.power, count = _quietest(powers, self._gate)
        self._weight = count.astype(np.float64)
        self.assumed = np.zeros(len(bins), np.bool_)
        """Which columns have not been seen quiet, and have the floor of the band."""

        densities = (self.power / bins)[witnesses]
        self.density = float(densities[densities <= densities.min() * math.sqrt(RIPPLE)].mean())
        """The noise in one bin at the start, by the quietest witnesses."""
        self.assume(self.density)

    def assume(self, density: float) -> None:
        """Take the columns that lie well above this noise per bin for busy."""
        expected = density * self._bins
        loud = self.assumed | (self.power > expected * RIPPLE)
        self.power = np.where(loud, expected, self.power)
        self._weight[loud] = 0
        self.assumed = loud

    def follow(self, powers: Powers, seconds: float) -> None:
        """Learn from a batch of windows, `seconds` after the batch before."""
        quiet, count = _quietest(powers, self._gate)
        seen = count >= _FEWEST_WINDOWS
        ratio = quiet / self.power
        near = seen & self._witnesses & ~self.assumed & (ratio < RIPPLE)
        if near.sum() >= _FEWEST_WITNESSES:
            step = 10 ** (min(_FASTEST_DRIFT_DB_PER_SECOND * seconds, _LONGEST_STEP_DB) / 10)
            self.power = self.power * np.clip(np.median(ratio[near]), 1 / step, step)

        # Half way to the threshold in dB: a transmitter that is seen half the time is not noise.
        limit = np.where(self.assumed, RIPPLE, np.sqrt(self._gate))
        count = count * (seen & (quiet <= self.power * limit))
        self._weight = self._weight * math.exp(-seconds / _MEMORY_SECONDS) + count
        self.power = self.power * (quiet / self.power) ** (count / self._weight.clip(1))
        self.assumed = self.assumed & (count == 0)
