"""Welch's power spectrum of a window of samples, and the statistics of its noise.

A window is cut into Hann-weighted segments that overlap by half or more, so that a pulse at the
edge of one segment lies in the middle of the next. The Hann weighting keeps a strong neighbour out
of a quiet channel. Powers are linear, and a complex tone of amplitude 1 has a total power of 1.
"""

import math
from collections.abc import Iterator
from typing import Any, Final

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from cradio.slot.arrays import Floats

BINS_PER_CHANNEL: Final = 16
"""What the narrowest channel gets, where the window is long enough."""
MAIN_LOBE_BINS: Final = 2
"""How far the Hann weighting spreads a tone to each side."""

_MIN_FFT_SIZE = 256
_BATCH_SAMPLES = 1 << 17  # few calls into NumPy, and still within the cache
_CORRELATED_BINS = 4  # the noise in bins that lie further apart is independent


def fft_size_for(sample_rate: float, width_hz: float) -> int:
    """The segment length that resolves a channel of this width."""
    wanted = max(_MIN_FFT_SIZE, BINS_PER_CHANNEL * sample_rate / width_hz)
    return 1 << math.ceil(math.log2(min(wanted, 2.0**62)))


class Periodogram:
    """Bins are in order of frequency, with the centre frequency in bin `size // 2`."""

    def __init__(
        self, sample_rate: float, center_hz: float, window_samples: int, narrowest_hz: float
    ) -> None:
        size = fft_size_for(sample_rate, narrowest_hz)
        self.size = size = size if window_samples >= 2 * size else window_samples
        self.center_hz, self.bin_hz = center_hz, sample_rate / size
        half = max(1, size // 2)
        self.segments = 1 + math.ceil((window_samples - size) / half)
        self._hop = (window_samples - size) // (self.segments - 1) if self.segments > 1 else half
        self.stride = self.segments * self._hop
        """Windows that begin this many samples apart continue each other's segments."""

        taper = np.hanning(size + 1)[:-1] if size >= 8 else np.ones(size)
        taper /= math.sqrt(np.sum(taper**2))
        # The squared correlation of two bins' noise by their distance, within one segment and
        # between one segment and the next.
        shared = np.zeros(size)
        shared[self._hop :] = taper[self._hop :] * taper[: size - self._hop]
        self._correlation = np.abs(np.fft.fft([taper**2, shared])[:, :_CORRELATED_BINS]) ** 2
        # This turn of phase puts the bins in order of frequency.
        turn = np.exp(2j * np.pi * (size // 2) * np.arange(size) / size)
        self._taper = (taper * turn * math.sqrt(size / self.segments)).astype(np.complex64)
        self._scratch = np.empty((2, 0, size), np.complex64)

    @property
    def frequencies_hz(self) -> Floats:
        return self.center_hz + (np.arange(self.size, dtype=float) - self.size // 2) * self.bin_hz

    def bins_of(self, centers_hz: Floats, widths_hz: Floats) -> NDArray[np.intp]:
        """Rows of the first bin whose centre lies in each range, and of the bin after the last."""

        def position(hertz: Floats) -> Floats:
            return np.round((hertz - self.center_hz) / self.bin_hz + self.size // 2, 6)

        first = np.ceil(position(centers_hz - widths_hz / 2)).clip(0, self.size)
        stop = np.ceil(position(centers_hz + widths_hz / 2)).clip(0, self.size)
        # A range so narrow that it falls between two bins takes the nearer one.
        nearest = np.round(position(centers_hz)).clip(0, self.size - 1)
        first = np.where(stop > first, first, nearest)
        return np.array([first, np.maximum(stop, first + 1)], np.intp)

    def noise_samples(self, bins: NDArray[np.intp], segments: int) -> Floats:
        """How many independent samples of white noise a sum over so many bins and segments holds.

        The sum is close to gamma distributed, with this shape.
        """
        bins = bins.clip(1)
        apart = np.arange(self._correlation.shape[1])
        pairs = (bins[:, None] - apart).clip(0) * np.where(apart, 2, 1)
        within, between = self._correlation
        variance = (pairs * (within + 2 * (1 - 1 / segments) * between)).sum(axis=1)
        return np.asarray(segments * bins.astype(float) ** 2 / variance)

    def squares(
        self, windows: NDArray[np.complex64]
    ) -> Iterator[tuple[slice, NDArray[np.float32]]]:
        """Batches of each segment's squared I and Q by bin, with the windows that they belong to.

        A batch has the shape (windows, segments, 2 x size). Summed over all of a window's segments
        and over I and Q, the squares are its spectrum.
        """
        size, (down, across) = self.size, windows.strides
        shape = (len(windows), self.segments, size)
        segments = as_strided(windows, shape, (down, self._hop * across, across))
        most = max(1, _BATCH_SAMPLES // size)
        step = max(1, most // self.segments)
        # NumPy's FFT is quickest on the rows of one matrix, and copies its input to work in place.
        if self._scratch.shape[1] < (room := min(most, len(windows) * self.segments)):
            self._scratch = np.empty((2, room, size), np.complex64)
        tapered, bins = self._scratch
        for start in range(0, len(windows), step):
            rows = slice(start, start + step)
            for first in range(0, self.segments, most):
                batch = segments[rows, first : first + most]
                count = batch.shape[0] * batch.shape[1]
                np.multiply(batch, self._taper, out=tapered[:count].reshape(batch.shape))
                out: Any = bins[:count]  # NumPy's annotations allow only double precision
                np.fft.fft(tapered[:count], norm="forward", out=out)
                parts = bins[:count].view(np.float32).reshape(len(batch), -1, 2 * size)
                yield rows, np.square(parts, out=parts)
