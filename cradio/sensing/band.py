"""What a radio sees from one tuning: it measures windows of samples and learns their noise."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.sensing import front_end
from cradio.sensing.criteria import Criteria, Tests
from cradio.sensing.detector import EnergyDetector, Measurement, places
from cradio.sensing.noise import RIPPLE, STEP, Columns, NoiseFloor, quietest
from cradio.sensing.periodogram import fft_size_for
from cradio.sensing.steps import Change, StepDetector, alike
from cradio.sensing.tuning import Ranges, Tuning, flat_hz
from cradio.settings.units import format_duration
from cradio.slot.arrays import Floats, Mask
from cradio.slot.channels import BUSY, Channel

MAX_WINDOW_SAMPLES: Final = 1 << 24

_PROBES = 12  # each still gets its bins from the shortest FFT
_BATCH_WINDOWS = 64
_USUAL_WINDOWS = 12  # in a slot of 10 ms
_BATCH_SECONDS, _FEWEST_BATCH_WINDOWS = 0.5, 8  # where windows come slowly
_FARTHEST_THRESHOLD_DB = 40.0  # a given threshold further above the floor does not fall with it
_WIDEST_SIGNAL_HZ = 200e6
# A long slot gets longer windows, so that there are not too many to keep.
_SHORTEST_DEFAULT_WINDOW, _LONGEST_DEFAULT_WINDOW, _WINDOWS_A_SLOT = 1e-3, 0.016, 500
_DEFAULT_TIME_BANDWIDTH = 100  # so that the noise of the narrowest channel varies by 0.5 dB
_LEAST_TIME_BANDWIDTH = 8
# A tuning whose quietest part is 6 dB above another's is filled by a signal.
_SPREAD_BETWEEN_TUNINGS = 4.0


def window_samples(
    channels: Sequence[Channel], sample_rate: float, seconds: float | None, slot: float | None
) -> int:
    """The length of a sensing window: `seconds`, or what suits the channels and the slot.

    It is rounded to whole FFT segments, for which the detector knows how noise is distributed.
    """
    narrowest = float(places(channels)[1].min())
    shortest = _LEAST_TIME_BANDWIDTH / narrowest
    key = "source.window"
    if seconds is None:
        seconds = max(_SHORTEST_DEFAULT_WINDOW, _DEFAULT_TIME_BANDWIDTH / narrowest)
        if slot:
            seconds = max(seconds, min(slot / _WINDOWS_A_SLOT, _LONGEST_DEFAULT_WINDOW))
            seconds, key = min(seconds, slot / 2), "slot.duration"
    if slot and seconds > slot:
        raise InputError(
            f"source.window of {format_duration(seconds)} is longer than the slot; "
            "shorten it, or lengthen slot.duration"
        )
    if seconds < shortest:
        raise InputError(
            f"a sensing window of {format_duration(seconds)} cannot resolve the narrowest "
            f"channel, which needs {format_duration(shortest)}; lengthen {key}"
        )
    if seconds * sample_rate > MAX_WINDOW_SAMPLES:
        raise InputError(
            f"a sensing window of {format_duration(seconds)} holds over {MAX_WINDOW_SAMPLES:,} "
            "samples; shorten source.window, lower source.sample_rate, or check the channels' width"
        )
    samples = max(round(seconds * sample_rate), 4 * _PROBES)
    segment = fft_size_for(sample_rate, narrowest)
    return samples - samples % segment if samples >= 2 * segment else samples


@dataclass(frozen=True, slots=True)
class Setup:
    """What all the bands of one radio share."""

    channels: Sequence[Channel]
    sample_rate: float
    window: int
    """In samples."""
    thresholds_db: Sequence[float]
    """For each channel; NaN where it is to be calibrated."""
    false_alarm: float
    notch_dc: bool = True
    filter_hz: float | None = None
    ignore: Ranges = ()


class Band:
    """One thread calls its methods and uses `floor`. Others may read the other attributes.

    Those are always replaced whole.

    `powers` gives a row for each window: the detector's columns, the DC spike, and the channels'
    peaks. The noise floor has a value for all of those but the peaks.
    """

    def __init__(self, tuning: Tuning, setup: Setup) -> None:
        self.center_hz, self.setup = tuning.center_hz, setup
        self.channels: NDArray[np.intp] = np.array(tuning.channels)
        self._own = [setup.channels[index] for index in tuning.channels]
        self._given_db = np.array(setup.thresholds_db)[self.channels]

        flat_width = flat_hz(setup.sample_rate, setup.filter_hz)
        width = flat_width / _PROBES
        offsets = (np.arange(_PROBES) - (_PROBES - 1) / 2) * width
        self._probes = [Channel("probe", self.center_hz + each, width) for each in offsets]
        centers, widths = places(self._own)
        flat = np.abs(centers - self.center_hz) + widths / 2 <= flat_width / 2 + 1
        self.at_edge = self.channels[~flat]
        self.detector = self._detector(None)
        self.at_dc = self.channels[self.detector.at_dc[self.detector.channels]]
        self._use_weights(front_end.without_ignored(self.detector.periodogram, setup.ignore))

        self.baseline: Floats | None = None
        """The spectrum of the radio's own noise. Set it before `calibrate`."""
        self.spectrum = self.max_hold = np.full(self.detector.fft_size, np.nan)
        """The mean and the highest power of each bin, during the calibration."""
        self.intermittent = self.channels[:0]
        """The channels in which a signal came and went during the calibration."""
        self.never_quiet = np.zeros(len(self.channels), np.bool_)
        """Which of its channels were busy throughout the calibration, in whole or in part."""
        self.floor: NoiseFloor | None = None
        self._steps: StepDetector | None = None
        self._follows_floor = np.isnan(self._given_db)
        """Which channels' thresholds are lowered when the floor falls."""
        self._tests = Tests(self.detector, setup.false_alarm)
        self._batch: list[Floats] = []
        self._batch_began: float | None = None
        self.criteria = self._criteria()

    def _detector(self, weights: Floats | None) -> EnergyDetector:
        setup = self.setup
        return EnergyDetector(
            setup.sample_rate,
            self.center_hz,
            self._own,
            setup.window,
            notch_dc=setup.notch_dc,
            probes=self._probes,
            weights=weights,
        )

    def _use_weights(self, weights: Floats) -> None:
        detector = self._detector(weights)
        used = detector.bins_used[: detector.subbands.start] > 0
        if not used[detector.channels].all():
            raise InputError(
                f"nothing is left of the channel {self._own[used.argmin()].name!r} to listen to; "
                "narrow source.ignore, or keep the channel off the centre of the band"
            )
        if not used.all():
            kept = used[detector.channels.stop :]
            self._probes = [each for each, keep in zip(self._probes, kept, strict=True) if keep]
            detector = self._detector(weights)
        self.detector = detector

    def _columns(self) -> Columns:
        detector = self.detector
        index = np.arange(len(detector.bins) + 1)
        probes = (index >= len(self.channels)) & (index < detector.subbands.start)
        subbands = (index >= detector.subbands.start) & (index < len(detector.bins))
        flat = probes.copy()
        flat[detector.channels] = ~np.isin(self.channels, self.at_edge)
        references = flat & ~np.append(detector.at_dc, True)
        if not references.any():
            raise InputError("source.ignore leaves too little of the band to find its noise in")
        bins, samples = np.append(detector.bins, 1), np.append(detector.noise_samples(), 1)
        return Columns(bins, samples, references, probes, subbands)

    def powers(self, measurement: Measurement) -> Floats:
        """What `learn` and the criteria take."""
        return np.hstack([self._floor_columns(measurement.spectra), measurement.peaks])

    def _floor_columns(self, spectra: NDArray[np.floating]) -> Floats:
        spike = spectra[:, self.detector.fft_size // 2].clip(1e-20)
        return np.column_stack([self.detector.powers(spectra), spike])

    def calibrate(self, spectra: NDArray[np.float32], *, trust_level: bool = False) -> None:
        """Forget all that was learned, and start from the spectra of these windows.

        A baseline is moved to their level if that is at most 1 dB higher, or with `trust_level`.
        """
        periodogram = self.detector.periodogram
        self.spectrum, self.max_hold = spectra.mean(axis=0, dtype=float), spectra.max(axis=0)
        weights = front_end.without_ignored(periodogram, self.setup.ignore, self.spectrum)
        if self.baseline is not None:
            weights *= np.where(self._bins_with_given(), 1, front_end.whitening(self.baseline))
        self._use_weights(weights)
        columns, powers = self._columns(), self._floor_columns(spectra)
        known = None if self.baseline is None else self._floor_columns(self.baseline[None])[0]
        self.floor = floor = NoiseFloor(powers, columns, known)
        self._steps = StepDetector(floor, powers)
        if known is not None and ((shift := floor.shift(powers)) <= STEP or trust_level):
            floor.scale(shift)
            if trust_level or shift < 1 / STEP:
                self._steps = StepDetector(floor, powers)
        elif known is not None:
            self._steps.doubt(shift)

        without_signals = self.spectrum.clip(max=floor.density * RIPPLE)
        flatness = self.detector.flatness(
            without_signals if self.baseline is None else self.baseline
        )
        self._tests = Tests(self.detector, self.setup.false_alarm, flatness, len(spectra))
        raised = powers.mean(axis=0) > quietest(powers, floor.gate)[0] * STEP
        self.intermittent = self.channels[self._in_channels(raised)]
        self.never_quiet = self._in_channels(floor.assumed)
        margin = self._given_db - 10 * np.log10(floor.power[self.detector.channels])
        self._follows_floor = np.isnan(margin) | ((margin > 0) & (margin < _FARTHEST_THRESHOLD_DB))
        self._batch, self._batch_began = [], None
        self.criteria = self._criteria()

    def _bins_with_given(self) -> Mask:
        """A given threshold applies to a channel's true power, so its bins are not whitened."""
        given = np.zeros(self.detector.fft_size, np.bool_)
        for first, stop in self.detector.ranges.T[np.flatnonzero(~np.isnan(self._given_db))]:
            given[first:stop] = True
        return given

    def _in_channels(self, flags: Mask) -> Mask:
        """Which channels are flagged, as a whole or in one of their sub-bands."""
        detector = self.detector
        return flags[detector.channels] | detector.any_subband(flags[detector.subbands])

    def _criteria(self) -> Criteria:
        steps = self._steps
        return Criteria(
            self._tests,
            self.channels,
            len(self.setup.channels),
            copy.copy(self.floor),
            self._given_db,
            self._follows_floor,
            steps.doubted_rise if steps else None,
            falling=bool(steps and steps.falling),
        )

    def assume_noise(self, density: float) -> None:
        """Take what lies well above this noise per bin for a signal."""
        assert self.floor is not None
        self.floor.assume(density)
        self.never_quiet = self._in_channels(self.floor.assumed)
        self.criteria = self._criteria()

    def busy_with(self, spectrum: Floats) -> Mask:
        """Which of its channels a slot would find busy, if it heard this mean spectrum."""
        peaks = np.zeros((1, len(self.channels)))
        row = np.hstack([self._floor_columns(spectrum[None]), peaks])
        reading = self.criteria.judge(row.repeat(_USUAL_WINDOWS, axis=0))
        return np.asarray(reading.states[self.channels] == BUSY)

    def learn(self, powers: Floats, now: float) -> Change | None:
        """Let the floor follow these windows. `now` is in seconds, on any clock."""
        if self._steps is None:
            return None
        if self._batch_began is None:
            self._batch_began = now
        self._batch.extend(powers[:, : -len(self.channels)])
        seconds = now - self._batch_began
        enough = _BATCH_WINDOWS if seconds < _BATCH_SECONDS else _FEWEST_BATCH_WINDOWS
        if len(self._batch) < enough:
            return None
        batch, self._batch, self._batch_began = self._batch, [], now
        change = self._steps.learn(np.array(batch), seconds, now)
        self.criteria = self._criteria()
        return change

    def distant_band(self, bands: Sequence["Band"]) -> "Band | None":
        """A band so far away that no transmitter fills both it and this one."""
        far = max(bands, key=lambda band: abs(band.center_hz - self.center_hz))
        return far if abs(far.center_hz - self.center_hz) > _WIDEST_SIGNAL_HZ else None

    def settle_doubt(self, far: "Band", spectra: NDArray[np.float32]) -> Change | None:
        """Follow a doubted rise if these spectra of the distant band have risen as much."""
        if not (self.floor and self._steps and far.floor and (rise := self._steps.doubted_rise)):
            return None
        there = far.floor.level * far.floor.shift(far._floor_columns(spectra))
        if not alike(there, self.floor.level * rise):
            return None
        change = self._steps.accept_rise()
        self.criteria = self._criteria()
        return change


def compare_floors(bands: Sequence[Band]) -> None:
    """A signal that fills a whole band looks like noise from there, but not from another band."""
    bin_hz = {band: band.detector.periodogram.bin_hz for band in bands}
    per_hz = {
        band: band.floor.density / bin_hz[band]
        for band in bands
        if band.floor and not band.floor.has_baseline
    }
    lowest = min(per_hz.values(), default=math.inf)
    for band, density in per_hz.items():
        if density > lowest * _SPREAD_BETWEEN_TUNINGS:
            band.assume_noise(lowest * bin_hz[band])
