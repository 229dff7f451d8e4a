"""The energy detector, applied to an IQ recording.

A recording has no calibration, and its threshold is chosen later from the levels. So the sub-band
and pulse tests compare each part of a channel with that channel's own mean in the same slot, and
the DC spike is found from the first slots.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cradio.sensing.detector import SILENCE_DB, EnergyDetector, Measurement, decibels
from cradio.sensing.noise import RIPPLE, STEP, threshold_ratio
from cradio.slot.arrays import Floats, Mask
from cradio.slot.channels import Channel

_FALSE_ALARM = 1e-4
# What a strong signal leaks into a distant sub-band, and into a segment in which it is switched.
_STEADY_LEAKAGE, _KEYING_LEAKAGE = 1e-6, 1e-3
_EDGE_BINS = 3
_FEWEST_SEGMENTS_FOR_SPIKE = 8
_SPIKE_WANDER = 10.0  # a power at DC that is this far from the spike's is something else


class RecordingDetector:
    def __init__(
        self,
        sample_rate: float,
        center_hz: float,
        channels: Sequence[Channel],
        slot_samples: int,
        *,
        notch_dc: bool,
    ) -> None:
        self._detector = detector = EnergyDetector(
            sample_rate, center_hz, channels, slot_samples, notch_dc=True
        )
        self.in_band = detector.in_band
        self._at_dc = np.flatnonzero(detector.at_dc[detector.channels])
        self._spike: float | None = None if notch_dc else 0.0
        self.spike_db: float | None = None
        """The power of the DC spike, once one has been found."""
        self.notched = self._at_dc[:0]
        """The channels that it is left out of."""

        # The margins allow for noise that is not flat.
        limits = detector.thresholds(_FALSE_ALARM)
        shares = detector.bins[detector.subbands] / detector.bins[detector.parents]
        self._subband_limits = shares * (limits.subbands * STEP).clip(RIPPLE)
        self._peak_limits = (limits.peaks * STEP).clip(RIPPLE)

        # Sub-bands keep off a channel's edges, and its level hardly shows a carrier there.
        periodogram, (first, stop) = detector.periodogram, detector.ranges[:, detector.channels]
        steps = np.arange(_EDGE_BINS)
        inside = np.array([first[:, None] + steps, stop[:, None] - 1 - steps])
        # A carrier just inside the edge may be strongest in the next bin, so that one is skipped.
        outside = np.array([first[:, None] - 2 - steps, stop[:, None] + 1 + steps])
        self._edge_bins = np.array([inside, outside]) % periodogram.size
        """By inside or outside, lower or upper edge, and channel."""
        samples = periodogram.noise_samples(np.array([_EDGE_BINS]), periodogram.segments)
        limit = (threshold_ratio(samples, _FALSE_ALARM / 100) * STEP).clip(RIPPLE)
        self._edge_limits = limit * _EDGE_BINS / (stop - first)

    def __call__(self, slots: NDArray[np.complex64]) -> tuple[NDArray[np.float32], Mask]:
        """Each channel's level in each slot, and whether it holds a narrow or a short signal."""
        measurement = self._detector.measure(slots)
        powers = self._detector.powers(measurement.spectra)
        with np.errstate(invalid="ignore", over="ignore"):
            found = self._stands_out(measurement, powers)
            levels = powers[:, self._detector.channels]
            if len(self._at_dc):
                self._put_back_dc(measurement.spectra, levels)
        return decibels(levels), found

    def _stands_out(self, measurement: Measurement, powers: Floats) -> Mask:
        detector, (spectra, peaks) = self._detector, measurement
        # A channel that lies mostly outside the receiver's filter has a mean below the noise.
        sample = np.sort(spectra[:: 1 + len(spectra) // 4], axis=None)
        usual = np.nan_to_num(sample[len(sample) // 2]) * detector.bins[detector.channels]
        means = np.maximum(powers[:, detector.channels], usual)
        total = spectra.sum(axis=1, keepdims=True) + 10 ** (SILENCE_DB / 10) / _STEADY_LEAKAGE
        limits = means[:, detector.parents] * self._subband_limits + _STEADY_LEAKAGE * total
        narrow = detector.any_subband(powers[:, detector.subbands] > limits)
        # An adjacent channel's signal also leaks into the edge, but is stronger outside it.
        bins = self._edge_bins
        inside, outside = np.moveaxis((spectra[:, bins] * detector.weights[bins]).sum(-1), 0, 2)
        limits = means * self._edge_limits + _STEADY_LEAKAGE * total
        narrow |= (inside > np.maximum(limits, outside)).any(axis=0)
        strongest = np.fmax.reduce(peaks, axis=1, keepdims=True, initial=0) + total
        short = peaks > means * self._peak_limits + _KEYING_LEAKAGE * strongest
        return np.asarray(narrow | short)

    def _put_back_dc(self, spectra: NDArray[np.float32], levels: Floats) -> None:
        """Only a spike is left out of `levels`, so a keyed carrier at the centre is seen."""
        detector, at_dc = self._detector, self._at_dc
        ranges = detector.ranges[:, at_dc].T
        whole = np.column_stack([spectra[:, first:stop].sum(axis=1) for first, stop in ranges])
        whole[np.isinf(whole)] = np.nan
        dc, notched = spectra[:, detector.dc_bins].sum(axis=1), levels[:, at_dc]
        heard = np.flatnonzero(np.isfinite(dc) & (dc > 10 ** (SILENCE_DB / 10)))
        enough = len(heard) * detector.periodogram.segments >= _FEWEST_SEGMENTS_FOR_SPIKE
        if self._spike is None and enough:
            # In the quietest slots, no transmitter's own carrier is mistaken for the spike.
            quiet = heard[np.argsort(whole[heard].sum(axis=1))[: len(heard) // 4 + 1]]
            raised = whole[quiet].sum(axis=0) > STEP * notched[quiet].sum(axis=0)
            self._spike = float(np.median(dc[quiet])) if raised.any() else 0.0
            if raised.any():
                self.spike_db, self.notched = 10 * np.log10(self._spike), at_dc[raised]
        if self._spike and len(heard) and np.median(dc[heard]) < self._spike / _SPIKE_WANDER:
            self._spike = 0.0  # it was a carrier, since it has ended
        spike_alone = (dc < _SPIKE_WANDER * (self._spike or 0.0))[:, None] & ~np.isnan(notched)
        levels[:, at_dc] = np.where(spike_alone, notched, whole)
