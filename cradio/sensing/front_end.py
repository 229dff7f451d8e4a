"""What a radio's front end adds to a spectrum: spurs, a hump of noise at the centre, and IQ images.

None of them can be told from a transmitter for certain. So the functions that find them only give
the grounds for a notice, and the channel stays busy until the user has named the cause.
"""

from typing import NamedTuple

import numpy as np

from cradio.sensing.noise import RIPPLE, STEP
from cradio.sensing.periodogram import MAIN_LOBE_BINS, Periodogram
from cradio.sensing.tuning import Ranges
from cradio.slot.arrays import Floats, Mask

_NEGLIGIBLE_LEAKAGE = 0.1  # of the noise in a bin
_MOST_LEAKAGE_BINS = 16
_IMAGE_REJECTION = (10**1.7, 10**7.0)  # from a badly balanced radio to a calibrated one
_NOISE_MAX_HOLD = 4.0  # about what noise alone reaches in some window
_LEAST_IMAGE = 0.1  # of the noise: a weaker image makes no channel busy


class Feature(NamedTuple):
    """A range of frequencies that lies above the noise."""

    center_hz: float
    width_hz: float
    """Of the bins within 10 dB of its highest."""
    db: float
    """How far its highest bin is above the noise."""
    first: int
    stop: int
    """Its first bin, and the bin after its last."""


def without_ignored(
    periodogram: Periodogram, ignore: Ranges, spectrum: Floats | None = None
) -> Floats:
    """Weights of 0 for the bins that a spur in the ignored ranges reaches, and of 1 for the rest.

    Given a `spectrum`, a strong spur takes as many bins as the Hann window's side lobes spread it
    over.
    """
    weights = np.ones(periodogram.size)
    hertz = periodogram.frequencies_hz
    for low, high in ignore:
        distance = np.maximum(low - hertz, hertz - high) / periodogram.bin_hz
        reached = distance < MAIN_LOBE_BINS
        if spectrum is not None and (inside := distance <= 0.5).any():
            lobes = distance.clip(MAIN_LOBE_BINS)
            leakage = spectrum[inside].max() / (np.pi * lobes * (lobes**2 - 1)) ** 2
            strong = leakage > _NEGLIGIBLE_LEAKAGE * np.median(spectrum)
            reached |= strong & (distance < _MOST_LEAKAGE_BINS)
        weights[reached] = 0
    return weights


def whitening(baseline: Floats) -> Floats:
    """Weights that scale a baseline's spurs and humps down to its usual noise.

    Left as they are, they would outweigh the rest of their channel and hide weak signals in it.
    """
    usual = np.median(baseline)
    return np.where(baseline > usual * STEP, usual / baseline, 1.0)


def above_noise(periodogram: Periodogram, ratios: Floats) -> list[Feature]:
    """What lies further above the noise than the ripple of a passband explains.

    `ratios` is a spectrum as a multiple of the noise.
    """
    runs = np.flatnonzero(np.diff(ratios > RIPPLE, prepend=False, append=False)).reshape(-1, 2)
    hertz, found = periodogram.frequencies_hz, []
    for first, stop in runs.tolist():
        run = ratios[first:stop]
        center = float(np.average(hertz[first:stop], weights=run))
        width = int((run > run.max() / 10).sum()) * periodogram.bin_hz
        found.append(Feature(center, width, float(10 * np.log10(run.max())), first, stop))
    return found


def image_bins(ratios: Floats, highest: Floats) -> Mask:
    """The bins that may hold the IQ image of a much stronger signal across the centre.

    It takes the mean spectrum and the max hold, as multiples of the noise. The max hold rules out a
    signal that is weak on average only because it is seldom on.
    """
    size = len(ratios)
    mirror = (2 * (size // 2) - np.arange(size)) % size
    excess, mirrored = ratios - 1, ratios[mirror]
    least, most = _IMAGE_REJECTION
    weaker = (mirrored > least * excess) & (highest[mirror] > least * (highest - _NOISE_MAX_HOLD))
    return (excess > _LEAST_IMAGE) & weaker & (mirrored < most * excess)
