"""The energy detector that radios and IQ recordings share.

A channel's level is the sum of the bins whose centres lie in it: its total power in dBFS. A narrow
or short signal hardly moves that level, so each channel has three kinds of test:

- the whole channel, over all the time that was heard;
- sub-bands of 4, 16, 64, ... bins that overlap by half, for a narrow signal;
- the whole channel in each single segment, for a pulse.

Each kind gets an equal share of the false-alarm rate, and divides it among its tests.
"""

from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.sensing.noise import threshold_ratio
from cradio.sensing.periodogram import MAIN_LOBE_BINS, Periodogram
from cradio.slot.arrays import Floats, Mask
from cradio.slot.channels import Channel

SILENCE_DB: Final = -200.0
"""The level of samples that are all zero, so that every level in the band is finite."""

_SILENCE = 10 ** (SILENCE_DB / 10)
_DC_BINS = 3  # the Hann weighting spreads a constant over this many
_LARGEST_MATRIX = 4096  # channels times bins, up to which a matrix product sums them sooner
_NARROWEST_SUBBAND, _SUBBAND_GROWTH = 4, 4
# No receiver's noise is steadier than about 1%, so averaging more samples than this gains nothing.
_MOST_NOISE_SAMPLES = 10_000
# The tests of one channel often raise a false alarm together, so each may have this many more.
_CORRELATED = 1.1


class Measurement(NamedTuple):
    """Linear powers, with a row for each window."""

    spectra: NDArray[np.float32]
    """Of each bin, before any weighting."""
    peaks: NDArray[np.float32]
    """Of each channel, in its strongest segment."""


class Thresholds(NamedTuple):
    """As multiples of the mean noise."""

    whole: Floats
    subbands: Floats
    peaks: Floats


class EnergyDetector:
    """Measures `channels` in windows of `slot_samples` samples, taken around `center_hz`.

    `powers` has a column for each channel, then for each of `probes`, then for each sub-band.
    Probes are ranges that are measured but not tested.

    `weights` scales each bin. A bin of weight 0 is left out, and a range that holds it is scaled up
    from its other bins. `notch_dc` leaves out a zero-IF radio's centre spike in that way, and with
    it a bare carrier at the very centre.
    """

    def __init__(
        self,
        sample_rate: float,
        center_hz: float,
        channels: Sequence[Channel],
        slot_samples: int,
        *,
        notch_dc: bool = False,
        probes: Sequence[Channel] = (),
        weights: Floats | None = None,
    ) -> None:
        if slot_samples < 1:
            raise InputError("a slot is shorter than one sample; make it longer")
        centers, widths = places([*channels, *probes])
        self.slot_samples = slot_samples
        self.channels = own = slice(len(channels))
        in_band = np.abs(centers - center_hz) + widths / 2 <= sample_rate * 0.500001
        self.in_band: Mask = in_band[own]
        """Which channels lie wholly within the sample rate. The others read NaN."""
        narrowest = widths[own][self.in_band].min(initial=sample_rate)
        self.periodogram = Periodogram(sample_rate, center_hz, slot_samples, narrowest)
        self.fft_size = size = self.periodogram.size

        self.dc_bins = dc = slice(max(0, size // 2 - _DC_BINS // 2), size // 2 + _DC_BINS // 2 + 1)
        self.weights = np.ones(size) if weights is None else weights.copy()
        if notch_dc:
            self.weights[dc] = 0
        ranges = self.periodogram.bins_of(centers, widths)
        subbands, self.parents = self._subbands(ranges[:, own])
        """For each sub-band, its channel. They are in order of their channels."""
        self.subbands = slice(len(centers), len(centers) + len(self.parents))
        self.ranges = first, stop = np.hstack([ranges, subbands])
        """Rows of each column's first bin, and of the bin after its last."""
        self.bins: NDArray[np.intp] = stop - first
        self.bins_used = _sums(self.weights > 0, first, stop).astype(np.intp)
        in_band = np.append(in_band, np.ones(len(self.parents), np.bool_))
        self.at_dc: Mask = in_band & (first < dc.stop) & (stop > dc.start)
        """Which columns a spike at the centre would raise."""
        seen = in_band & (self.bins_used > 0)
        self._scale = np.where(seen, self.bins / self.bins_used.clip(1), np.nan)

        self._divided, self._first_subband = np.unique(self.parents, return_index=True)
        self._part_weights = self.weights.astype(np.float32).repeat(2)
        self._matrix: NDArray[np.float32] | None = None
        if len(channels) * size <= _LARGEST_MATRIX:
            index = np.arange(size).repeat(2)[:, None]
            self._matrix = self._part_weights[:, None] * (index >= first[own]) * (index < stop[own])
        # `reduceat` sums from each index to the next. In order of frequency, the gaps that it also
        # sums add up to one band at most. It cannot reach past the last value, so a channel at the
        # very top of the band lacks half a bin in the pulse test.
        order = np.argsort(first[own])
        self._edges = (2 * ranges[:, order].T.ravel()).clip(max=2 * size - 1)
        self._sum_of_channel = 2 * np.argsort(order)

    def _subbands(self, channels: NDArray[np.intp]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """They stay clear of a channel's edges, where an adjacent channel's signal leaks in."""
        found: list[tuple[int, int, int]] = []
        for channel in np.flatnonzero(self.in_band).tolist():
            first, stop = channels[:, channel].tolist()
            low, high = first + MAIN_LOBE_BINS, stop - MAIN_LOBE_BINS
            width = _NARROWEST_SUBBAND
            while 2 * width <= high - low:
                starts = [*range(low, high - width, width // 2), high - width]
                found += [(start, start + width, channel) for start in starts]
                width *= _SUBBAND_GROWTH
        table = np.array(found, np.intp).reshape(-1, 3).T
        table = table[:, 2 * _sums(self.weights > 0, table[0], table[1]) >= table[1] - table[0]]
        return table[:2], table[2]

    def measure(self, windows: NDArray[np.complex64]) -> Measurement:
        """The windows are rows of `slot_samples` samples."""
        if windows.ndim != 2 or windows.shape[1] != self.slot_samples:
            raise ValueError(f"expected rows of {self.slot_samples} samples, not {windows.shape}")
        parts = np.zeros((len(windows), 2 * self.fft_size), np.float32)
        peaks = np.zeros((len(windows), self.channels.stop), np.float32)
        with np.errstate(invalid="ignore", over="ignore"):
            for rows, squares in self.periodogram.squares(windows):
                parts[rows] += np.ones(squares.shape[1], np.float32) @ squares  # a quick sum
                np.maximum(peaks[rows], self._channel_sums(squares).max(axis=1), out=peaks[rows])
            scale = self._scale[self.channels] * self.periodogram.segments
            return Measurement(parts[:, ::2] + parts[:, 1::2], peaks * scale.astype(np.float32))

    def _channel_sums(self, squares: NDArray[np.float32]) -> NDArray[np.float32]:
        """From (windows, segments, 2 x bins) to weighted sums as (windows, segments, channels)."""
        if self._matrix is not None:
            sums = squares.reshape(-1, squares.shape[2]) @ self._matrix
            return sums.reshape(*squares.shape[:2], -1)
        squares *= self._part_weights
        return np.add.reduceat(squares, self._edges, axis=2)[:, :, self._sum_of_channel]

    def powers(self, spectra: NDArray[np.floating]) -> Floats:
        """Of the columns, in each spectrum. A window with a sample that is not finite gives NaN."""
        with np.errstate(invalid="ignore", over="ignore"):
            powers = _sums(spectra * self.weights, *self.ranges) * self._scale
        powers[np.isinf(powers)] = np.nan
        return np.maximum(powers, _SILENCE, out=powers)

    def noise_samples(self, windows: int = 1) -> Floats:
        """How many independent samples of white noise each column averages in so many windows."""
        return self.periodogram.noise_samples(self.bins_used, windows * self.periodogram.segments)

    def flatness(self, noise: Floats) -> Floats:
        """The share of each column's independent samples that noise of this spectrum leaves it."""
        weighted = noise * self.weights
        sums, squares = _sums(weighted, *self.ranges), _sums(weighted**2, *self.ranges)
        return np.asarray(sums**2 / (squares * self.bins_used).clip(1e-300)).clip(0.1, 1)

    def thresholds(
        self,
        false_alarm: float,
        windows: int = 1,
        flatness: Floats | float = 1.0,
        certainty: float = 1.0,
    ) -> Thresholds:
        """With these, noise in so many windows in a row makes a channel busy at this rate.

        `flatness` and `certainty` scale each column's number of independent samples. They are
        below 1 where the noise is not flat, and where its floor is not known exactly.
        """
        own, segments = self.channels, windows * self.periodogram.segments
        samples = (self.noise_samples(windows) * flatness * certainty).clip(1, _MOST_NOISE_SAMPLES)
        in_segment = (self.periodogram.noise_samples(self.bins_used, 1) * flatness)[own].clip(1)
        subbands = np.bincount(self.parents, minlength=own.stop)
        kinds = 1 + (subbands > 0) + (segments > 1)
        share = -np.expm1(np.log1p(-false_alarm) / kinds) * np.where(kinds > 1, _CORRELATED, 1)
        return Thresholds(
            threshold_ratio(samples[own], share),
            threshold_ratio(samples[self.subbands], (share / subbands.clip(1))[self.parents]),
            threshold_ratio(in_segment, share / segments),
        )

    def any_subband(self, flags: Mask) -> Mask:
        """From flags by sub-band along the last axis, to flags by channel."""
        found = np.zeros((*flags.shape[:-1], self.channels.stop), np.bool_)
        if len(self._divided):
            found[..., self._divided] = np.logical_or.reduceat(flags, self._first_subband, axis=-1)
        return found


def _sums(values: Floats | Mask, first: NDArray[np.intp], stop: NDArray[np.intp]) -> Floats:
    """Over each range of the last axis. The ranges may overlap."""
    running = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=running[..., 1:])
    return running.take(stop, axis=-1) - running.take(first, axis=-1)


def decibels(powers: Floats) -> NDArray[np.float32]:
    return np.asarray(10 * np.log10(np.maximum(powers, _SILENCE)), np.float32)


def places(channels: Sequence[Channel]) -> tuple[Floats, Floats]:
    """The channels' centres and widths in Hz."""
    for channel in channels:
        if channel.center_hz is None or not channel.width_hz:
            raise InputError(
                f"the channel {channel.name!r} cannot be found in samples without its frequency; "
                "give it a center and a width"
            )
    return (
        np.array([channel.center_hz for channel in channels], np.float64),
        np.array([channel.width_hz for channel in channels], np.float64),
    )
