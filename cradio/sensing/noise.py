"""The noise floor of each part of a band, and the threshold that gives a false-alarm rate.

All powers here are linear. Rows are windows, and columns are parts of the band: the channels, their
sub-bands, and probes that tile the band whether or not a channel is there. The *reference* columns
are the channels and probes in its flat part, where equal noise means equal power per bin.

A column's own past cannot tell noise from a transmitter that never stops, so the columns are
compared with each other. At the start, one that stays well above the quietest references is taken
to be busy. Later, a busy column learns nothing from its own level and only follows what the band
does as a whole. This file follows drift, and `steps` decides about sudden changes.
"""

import math
from statistics import NormalDist
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cradio.slot.arrays import Floats, Mask

RIPPLE: Final = 2.0
"""3 dB: how far noise may lie above its expected level before it is taken for a signal."""

STEP: Final = 10**0.1
"""1 dB: a smaller change of the whole band is drift."""

_QUIET_GATE = 1e-3  # cutting noise off at this false-alarm rate leaves its mean all but unchanged
_MEMORY_SECONDS = 30.0
_FEWEST_WINDOWS = 4
# A window has fallen if one reference is lower than noise ever is, or several are unusually low.
_NEVER, _UNUSUAL, _SEVERAL = 1e-8, 0.005, 4
_SELDOM = 1e-4
# Hann-windowed bins are correlated, which skews their sum this much more than a gamma variable
# of the same variance: mean(w^6) mean(w^2) / mean(w^4)^2.
_EXTRA_SKEW = 1.131


def threshold_ratio(noise_samples: Floats, false_alarm: Floats | float) -> Floats:
    """The multiple of the mean that noise alone exceeds with this probability.

    It is the Wilson-Hilferty quantile of a gamma variable, matched in three moments.
    """
    rates, which = np.unique(false_alarm, return_inverse=True)
    z = np.array([-NormalDist().inv_cdf(rate) for rate in rates])[which]
    quantile = _gamma_quantile(noise_samples / _EXTRA_SKEW**2, z)
    return np.asarray(1 + (quantile - 1) / _EXTRA_SKEW)


def _low_ratio(noise_samples: Floats, chance: float) -> Floats:
    """The multiple of the mean that noise stays below with at most this probability.

    Matching the skew would cut the lower tail short.
    """
    return _gamma_quantile(noise_samples, NormalDist().inv_cdf(chance))


def _gamma_quantile(shape: Floats, z: Floats | float) -> Floats:
    return np.asarray((1 - 1 / (9 * shape) + z / (3 * np.sqrt(shape))) ** 3)


def quietest(powers: Floats, gate: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """The mean of each column's lowest class of windows, and how many they are."""
    lowest = math.ceil(0.03 * (len(powers) - 1))
    mean = np.partition(powers, lowest, axis=0)[lowest]
    count = np.zeros(len(mean), np.intp)
    for _ in range(8):
        quiet = powers <= mean * gate
        before, count = count, quiet.sum(axis=0)
        if (count == before).all():
            break
        mean = (powers * quiet).sum(axis=0) / count
    return mean, count


class Columns(NamedTuple):
    bins: NDArray[np.intp]
    noise_samples: Floats
    """How many independent samples of noise each averages in one window."""
    references: Mask
    probes: Mask
    subbands: Mask


class NoiseFloor:
    """Its arrays are replaced and never changed in place, so a shallow copy stays as it was."""

    def __init__(self, powers: Floats, columns: Columns, baseline: Floats | None = None) -> None:
        """Calibrate on `powers`, in which any column may be busy for some or all of the time.

        A `baseline` is each column's known noise. The floor then keeps that shape, and only its
        level can move.
        """
        bins, noise_samples, references, probes, _ = self.columns = columns
        self.references = references
        self.has_baseline = baseline is not None
        self.gate = threshold_ratio(noise_samples, _QUIET_GATE)
        """The multiple of its floor up to which a column is quiet."""
        self._never = _low_ratio(noise_samples, _NEVER).clip(0, 1 / RIPPLE)[references]
        # Only probes are counted, since they share no bins and so are not low together by chance.
        self._unusual = (_low_ratio(noise_samples, _UNUSUAL).clip(0, 1 / STEP) * probes)[references]
        self.power, count = quietest(powers, self.gate)
        if baseline is not None:
            self.power = baseline
        self._weight = count.astype(np.float64)
        self.assumed = np.zeros(len(bins), np.bool_)
        """Which columns have not been seen quiet, and have the floor of the band."""
        self.level = 1.0
        """How far the band as a whole has moved since the calibration."""

        densities = (self.power / bins)[references]
        self.density = float(densities[densities <= densities.min() * math.sqrt(RIPPLE)].mean())
        """The noise in one bin at the start, by the quietest references."""
        if baseline is None:
            self.assume(self.density)

    def assume(self, density: float) -> None:
        """Take the columns that lie well above this noise per bin for busy."""
        expected = density * self.columns.bins
        loud = self.assumed | (self.power > expected * RIPPLE)
        self.power = np.where(loud, expected, self.power)
        self._weight = np.where(loud, 0, self._weight)
        self.assumed = loud

    def fallen(self, powers: Floats) -> Mask:
        """Which windows lie below the floor. A transmitter may be below its threshold in them."""
        ratios = powers[:, self.references] / self.power[self.references]
        several = (ratios < self._unusual).sum(axis=1) >= _SEVERAL
        return np.asarray(several | (ratios < self._never).any(axis=1))

    def shift(self, powers: Floats) -> float:
        """The noise in these windows, as a multiple of the floor.

        It has risen only as far as every reference has, since a transmitter can raise the others.
        """
        quiet, count = quietest(powers[:, self.references], self.gate[self.references])
        ratios = quiet / self.power[self.references]
        samples = count * self.columns.noise_samples[self.references]
        error = np.exp(2.5 / np.sqrt(samples))
        # The lowest of many noisy columns is biased low, so each is taken at its upper bound.
        lowest = (ratios / _low_ratio(samples, _SELDOM).clip(1e-3)).min()
        alike = ratios / error <= lowest
        shift = float(np.average(ratios[alike], weights=samples[alike]))
        if shift > 1:
            return 1.0 if self.assumed[self.references].all() else shift
        # A few columns fall alone when a faint signal that was in their calibration ends.
        return min(1.0, float(np.median(ratios[alike | (ratios <= shift * RIPPLE)])))

    def scale(self, shift: float) -> None:
        self.power = self.power * shift
        self.level *= shift

    def follow(self, powers: Floats, seconds: float) -> None:
        """Let each quiet column learn from a batch of windows, `seconds` after the batch before."""
        if self.has_baseline:
            return
        quiet, count = quietest(powers, self.gate)
        # The limit is half way to the threshold in dB, so that a transmitter that is detected only
        # half the time is not learned as noise.
        limit = np.where(self.assumed, RIPPLE, np.sqrt(self.gate))
        count = count * ((count >= _FEWEST_WINDOWS) & (quiet <= self.power * limit))
        self._weight = self._weight * math.exp(-seconds / _MEMORY_SECONDS) + count
        moves = (quiet / self.power) ** (count / self._weight.clip(1))
        if (learned := self.references & ~self.assumed & (count > 0)).any():
            self.level *= float(np.exp(np.log(moves[learned]).mean()))
        self.power = self.power * moves
        self.assumed = self.assumed & (count == 0)
