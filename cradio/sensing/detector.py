"""The energy detector that radios and IQ files share: samples in, a level per channel out.

A slot's samples are cut into segments, whose Hann-windowed power spectra are averaged. A
channel's level is the sum of the bins whose centres lie in it: its total power in dBFS, where a
complex tone of amplitude 1 reads 0. The window keeps a strong neighbour out of a quiet channel.
"""

import math
from collections.abc import Sequence
from typing import Final

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.slot.channels import Channel

SILENCE_DB: Final = -200.0
"""The level of samples that are all zero, so that every level in the band is finite."""

BINS_PER_CHANNEL: Final = 16
"""What the narrowest channel gets, where the slot is long enough."""

_MIN_FFT_SIZE = 256
_BATCH_SAMPLES = 1 << 17  # few calls into NumPy, and still within the cache
_DC_BINS = 3  # the Hann window spreads a constant over this many
# The squared correlation of two bins' noise under a Hann window, at 1 and 2 bins apart.
_BIN_CORRELATION = (4 / 9, 1 / 36)


def fft_size_for(sample_rate: float, width_hz: float) -> int:
    """The segment length that resolves a channel of this width."""
    wanted = max(_MIN_FFT_SIZE, BINS_PER_CHANNEL * sample_rate / width_hz)
    return 1 << math.ceil(math.log2(min(wanted, 2.0**62)))


class EnergyDetector:
    """Measures `channels` in slots of `slot_samples` samples, taken around `center_hz`.

    With `notch_dc`, the bins of a zero-IF radio's centre spike are left out, and a channel that
    holds them is scaled up from its other bins. A bare carrier at the very centre is then unseen.
    """

    def __init__(
        self,
        sample_rate: float,
        center_hz: float,
        channels: Sequence[Channel],
        slot_samples: int,
        *,
        notch_dc: bool = False,
    ) -> None:
        if slot_samples < 1:
            raise InputError("a slot is shorter than one sample; make it longer")
        centers, widths = places(channels)
        offsets = centers - center_hz
        self.slot_samples = slot_samples
        self.in_band: NDArray[np.bool_] = np.abs(offsets) + widths / 2 <= sample_rate * 0.500001
        """Which channels lie wholly within the sample rate. The others read NaN."""

        size = fft_size_for(sample_rate, widths[self.in_band].min(initial=sample_rate))
        self.fft_size = size = size if slot_samples >= 2 * size else slot_samples
        # Segments overlap a little where they do not divide the slot.
        self._segments = -(-slot_samples // size)
        self._hop = (slot_samples - size) // max(1, self._segments - 1)
        window = np.hanning(size + 1)[:-1] if size >= 8 else np.ones(size)
        window *= math.sqrt(size / (np.sum(window**2) * self._segments))
        # This turn of phase puts the bins in order of frequency, with DC at size // 2.
        turn = np.exp(2j * np.pi * (size // 2) * np.arange(size) / size)
        self._window = (window * turn).astype(np.complex64)

        def bin_at(offset_hz: NDArray[np.float64]) -> NDArray[np.float64]:
            return np.round(offset_hz * size / sample_rate + size // 2, 6)

        first = np.ceil(bin_at(offsets - widths / 2)).clip(0, size)
        stop = np.ceil(bin_at(offsets + widths / 2)).clip(0, size)
        # A channel so narrow that it falls between two bins takes the nearer one.
        first = np.where(stop > first, first, np.round(bin_at(offsets)).clip(0, size - 1))
        stop = np.maximum(stop, first + 1)
        self.bins: NDArray[np.intp] = (stop - first).astype(np.intp)
        """How many bins make up each channel."""

        dc = slice(max(0, size // 2 - _DC_BINS // 2), size // 2 + _DC_BINS // 2 + 1)
        on_dc = (np.minimum(stop, dc.stop) - np.maximum(first, dc.start)).clip(0)
        self.at_dc: NDArray[np.bool_] = self.in_band & (on_dc > 0)
        """Which channels a spike at the centre would raise."""
        self._notch = dc if notch_dc else slice(0)
        self._bins_used = self.bins - on_dc * notch_dc
        seen = self.in_band & (self._bins_used > 0)
        self._scale = np.where(seen, self.bins / self._bins_used.clip(1), np.nan).astype(np.float32)

        # In order of frequency, the gaps that reduceat also sums add up to one band at most.
        order = np.argsort(first)
        self._edges = np.column_stack([first[order], stop[order]]).ravel().astype(np.intp)
        self._column = 2 * np.argsort(order)

    @property
    def noise_samples(self) -> NDArray[np.float64]:
        """How many independent complex samples of white noise each channel's level averages.

        That level is close to gamma distributed, with this shape. It holds where the segments
        divide the slot.
        """
        used = self._bins_used.clip(1)
        spread = used + sum(
            2 * each * (used - apart).clip(0) for apart, each in enumerate(_BIN_CORRELATION, 1)
        )
        return np.asarray(self._segments * used**2 / spread, np.float64)

    def levels_db(self, samples: NDArray[np.complex64]) -> NDArray[np.float32]:
        """(slots, slot_samples) to (slots, channels); NaN for a slot with a sample not finite."""
        if samples.ndim != 2 or samples.shape[1] != self.slot_samples:
            raise ValueError(f"expected rows of {self.slot_samples} samples, not {samples.shape}")
        power = np.empty((len(samples), len(self.bins)), np.float32)
        step = max(1, _BATCH_SAMPLES // self.slot_samples)
        with np.errstate(invalid="ignore", over="ignore"):
            for start in range(0, len(samples), step):
                spectra = self._spectra(samples[start : start + step])
                sums = np.add.reduceat(spectra, self._edges, axis=1)
                power[start : start + step] = sums[:, self._column]
            power *= self._scale
        power[np.isinf(power)] = np.nan
        np.maximum(power, 10 ** (SILENCE_DB / 10), out=power)
        np.log10(power, out=power)
        power *= 10
        return power

    def _spectra(self, samples: NDArray[np.complex64]) -> NDArray[np.float32]:
        """Each slot's power per bin, and a last column of zeros for a channel to end at."""
        slots, size = len(samples), self.fft_size
        down, across = samples.strides
        segments = as_strided(
            samples, (slots, self._segments, size), (down, self._hop * across, across)
        )
        spectra = np.zeros((slots, size + 1), np.float32)
        step = max(1, _BATCH_SAMPLES // size)
        for start in range(0, self._segments, step):
            bins = np.multiply(segments[:, start : start + step], self._window, order="C")
            np.fft.fft(bins, norm="forward", out=bins)
            parts = bins.view(bins.real.dtype)
            squares = np.einsum("skb,skb->sb", parts, parts)
            spectra[:, :size] += squares[:, ::2] + squares[:, 1::2]
        spectra[:, self._notch] = 0
        return spectra


def places(channels: Sequence[Channel]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The channels' centres and widths in Hz."""
    for channel in channels:
        if channel.center_hz is None or not channel.width_hz:
            raise InputError(
                f"the channel {channel.name!r} cannot be found in samples without its place; "
                "give it a center and a width"
            )
    return (
        np.array([channel.center_hz for channel in channels], np.float64),
        np.array([channel.width_hz for channel in channels], np.float64),
    )
