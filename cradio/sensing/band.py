"""What a radio sees from one tuning: windows of samples in, levels and states out."""

import math
from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.sensing.detector import SILENCE_DB, EnergyDetector, fft_size_for, places
from cradio.sensing.noise import RIPPLE, NoiseFloor, threshold_ratio
from cradio.sensing.steps import Change, StepWatch, alike
from cradio.sensing.tuning import Tuning, flat_hz
from cradio.settings.units import format_duration
from cradio.slot.channels import BUSY, IDLE, UNKNOWN, Channel, States

MAX_WINDOW_SAMPLES: Final = 1 << 24

_PROBES = 12  # each still gets its bins from the shortest FFT
_BATCH_WINDOWS = 64
_BATCH_SECONDS, _FEWEST_BATCH_WINDOWS = 0.5, 8  # where windows come slowly
_FARTHEST_THRESHOLD_DB = 40.0  # above the floor; a given one that is higher has no tie to it
_WIDEST_SIGNAL_HZ = 200e6
_SHORTEST_DEFAULT_WINDOW = 1e-3
_DEFAULT_TIME_BANDWIDTH = 100  # about 50 independent samples: noise varies by 0.6 dB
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
    mend = "source.window"
    if seconds is None:
        seconds = max(_SHORTEST_DEFAULT_WINDOW, _DEFAULT_TIME_BANDWIDTH / narrowest)
        if slot:
            seconds, mend = min(seconds, slot / 2), "slot.duration"
    if slot and seconds > slot:
        raise InputError(
            f"source.window of {format_duration(seconds)} is longer than the slot; "
            "shorten it, or lengthen slot.duration"
        )
    if seconds < shortest:
        raise InputError(
            f"a sensing window of {format_duration(seconds)} cannot resolve the narrowest "
            f"channel, which needs {format_duration(shortest)}; lengthen {mend}"
        )
    if seconds * sample_rate > MAX_WINDOW_SAMPLES:
        raise InputError(
            f"a sensing window of {format_duration(seconds)} holds over {MAX_WINDOW_SAMPLES:,} "
            "samples; shorten source.window, lower source.sample_rate, or check the channels' width"
        )
    samples = max(round(seconds * sample_rate), 4 * _PROBES)
    segment = fft_size_for(sample_rate, narrowest)
    return samples - samples % segment if samples >= 2 * segment else samples


class Reading(NamedTuple):
    """One window, over all the channels of the spectrum."""

    levels_db: NDArray[np.float32]
    """NaN outside the band."""
    states: States
    """UNKNOWN outside the band, and while its level is below the floor."""


class Band:
    def __init__(
        self,
        tuning: Tuning,
        channels: Sequence[Channel],
        sample_rate: float,
        window: int,
        *,
        thresholds_db: Sequence[float],
        false_alarm: float,
        notch_dc: bool,
        filter_hz: float | None = None,
    ) -> None:
        """`thresholds_db` has a value for each of `channels`: NaN to calibrate it."""
        self.center_hz = tuning.center_hz
        self.channels: NDArray[np.intp] = np.array(tuning.channels)
        self.window = window
        self._all = len(channels)
        self._own = slice(len(self.channels))

        flat_width = flat_hz(sample_rate, filter_hz)
        width = flat_width / _PROBES
        offsets = (np.arange(_PROBES) - (_PROBES - 1) / 2) * width
        columns = [channels[index] for index in tuning.channels]
        columns += [Channel("probe", self.center_hz + offset, width) for offset in offsets]
        self._detector = EnergyDetector(
            sample_rate, self.center_hz, columns, window, notch_dc=notch_dc
        )
        centers, widths = places(columns)
        flat = np.abs(centers - self.center_hz) + widths / 2 <= flat_width / 2 + 1
        self._witnesses = np.append(flat & ~self._detector.at_dc, False)
        self.at_edge = self.channels[~flat[self._own]]
        self.at_dc = self.channels[self._detector.at_dc[self._own]]
        self.bin_hz = sample_rate / self._detector.fft_size

        self._given_db = np.array(thresholds_db)[self.channels]
        self._ratio = threshold_ratio(self._detector.noise_samples[self._own], false_alarm)
        self.floor: NoiseFloor | None = None
        self._watch: StepWatch | None = None
        self._tied = np.isnan(self._given_db)
        """Which thresholds fall with the floor."""
        self._batch: list[NDArray[np.float32]] = []
        self._batch_began: float | None = None

    def levels_db(self, windows: NDArray[np.complex64]) -> NDArray[np.float32]:
        """Of the channels, the probes and the DC spike, for `calibrate`, `judge` and `learn`."""
        with np.errstate(all="ignore"):
            spike = np.maximum(20 * np.log10(np.abs(windows.mean(axis=1))), SILENCE_DB)
        return np.column_stack([self._detector.levels_db(windows), spike])

    def calibrate(self, levels_db: NDArray[np.float32]) -> None:
        """Forget all that was learned, and start from these windows."""
        detector, powers = self._detector, _linear(levels_db)
        self.floor = NoiseFloor(
            powers,
            np.append(detector.bins, 1),
            np.append(detector.noise_samples, 1),
            self._witnesses,
            probes=np.arange(len(self._witnesses)) >= len(self.channels),
        )
        self._watch = StepWatch(self.floor, powers)
        margin = self._given_db - self.floor_db
        self._tied = np.isnan(margin) | ((margin > 0) & (margin < _FARTHEST_THRESHOLD_DB))
        self._batch, self._batch_began = [], None

    @property
    def floor_db(self) -> NDArray[np.float64]:
        """For each of its channels."""
        if self.floor is None:
            return np.full(len(self.channels), np.nan)
        return np.asarray(10 * np.log10(self.floor.power[self._own]))

    @property
    def threshold_db(self) -> NDArray[np.float64]:
        calibrated = self.floor_db + 10 * np.log10(self._ratio)
        given = self._given_db + self.lowered_db
        return np.asarray(np.where(np.isnan(given), calibrated, given))

    @property
    def lowered_db(self) -> NDArray[np.float64]:
        """What is added to each given threshold, so that a fall of the band hides no signal."""
        level = self.floor.level if self.floor and self.floor.level < 1 / RIPPLE else 1.0
        return np.asarray(10 * math.log10(level) * (self._tied & ~np.isnan(self._given_db)))

    @property
    def doubted_rise(self) -> float | None:
        """While the floor is in doubt: the band's level, as a multiple of it."""
        return self._watch.doubted_rise if self._watch else None

    @property
    def never_quiet(self) -> NDArray[np.intp]:
        """The channels whose threshold rests on the noise beside them."""
        if self.floor is None:
            return self.channels[:0]
        return self.channels.compress(self.floor.assumed[self._own] & np.isnan(self._given_db))

    def judge(self, levels_db: NDArray[np.float32]) -> list[Reading]:
        own, threshold = levels_db[:, self._own], self.threshold_db
        levels = np.full((len(own), self._all), np.nan, np.float32)
        states = np.full(levels.shape, UNKNOWN, np.int8)
        levels[:, self.channels] = own
        judged = np.where(own > threshold, BUSY, np.where(own <= threshold, IDLE, UNKNOWN))
        if self.floor and self._watch:
            if self._watch.doubted_rise:
                judged[:, np.isnan(self._given_db)] = BUSY
            fallen = self.floor.fallen(_linear(levels_db)) | self._watch.falling
            judged[fallen[:, None] & self._tied] = UNKNOWN
        states[:, self.channels] = judged
        return list(map(Reading, levels, states))

    def learn(self, levels_db: NDArray[np.float32], now: float) -> Change | None:
        """Let the floor follow these windows. `now` is in seconds, on any clock."""
        if self._watch is None:
            return None
        if self._batch_began is None:
            self._batch_began = now
        self._batch.extend(levels_db)
        seconds = now - self._batch_began
        enough = _BATCH_WINDOWS if seconds < _BATCH_SECONDS else _FEWEST_BATCH_WINDOWS
        if len(self._batch) < enough:
            return None
        batch, self._batch, self._batch_began = self._batch, [], now
        return self._watch.learn(_linear(np.array(batch)), seconds, now)

    def far_one(self, bands: Sequence["Band"]) -> "Band | None":
        """One that no transmitter fills together with this one."""
        far = max(bands, key=lambda band: abs(band.center_hz - self.center_hz))
        return far if abs(far.center_hz - self.center_hz) > _WIDEST_SIGNAL_HZ else None

    def settle_doubt(self, far: "Band", levels_db: NDArray[np.float32]) -> Change | None:
        """Follow a doubted rise if these windows of the far band have moved as much."""
        if not (self.floor and self._watch and far.floor and (rise := self.doubted_rise)):
            return None
        there = far.floor.level * far.floor.shift(_linear(levels_db))
        return self._watch.accept_rise() if alike(there, self.floor.level * rise) else None


def compare_floors(bands: Sequence[Band]) -> None:
    """A signal that fills a whole band looks like noise from there, but not from another band."""
    floors = [(band.floor, band.bin_hz) for band in bands if band.floor is not None]
    lowest = min((floor.density / bin_hz for floor, bin_hz in floors), default=math.inf)
    for floor, bin_hz in floors:
        if floor.density / bin_hz > lowest * _SPREAD_BETWEEN_TUNINGS:
            floor.assume(lowest * bin_hz)


def _linear(levels_db: NDArray[np.float32]) -> NDArray[np.float64]:
    return np.power(10, levels_db / 10, dtype=np.float64)
