"""Notices about what keeps a channel busy, where the radio itself may be the cause."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import structlog
from numpy.typing import NDArray

from cradio.sensing import front_end
from cradio.sensing.band import Band
from cradio.sensing.front_end import Feature
from cradio.sensing.noise import STEP
from cradio.settings.units import format_si
from cradio.slot.arrays import Floats

log = structlog.get_logger()

_MOST_NOTICES = 8  # of each kind
_IMAGE_SECONDS, _FEWEST_IMAGE_WINDOWS = 1.0, 32
_CALIBRATE = "run `cradio calibrate` with the antenna off and set source.baseline"


def _ratios(band: Band, spectrum: Floats) -> Floats:
    """A spectrum as a multiple of the noise. Bins that are left out follow their neighbours."""
    floor, bins = band.criteria.floor, np.arange(len(spectrum))
    assert floor is not None
    noise = floor.level * (floor.density if band.baseline is None else band.baseline)
    used = band.detector.weights > 0
    return np.interp(bins, bins[used], (spectrum / noise)[used])


def _name(band: Band, column: int) -> str:
    return repr(band.setup.channels[band.channels[column]].name)


def _hertz(band: Band, hertz: float) -> float:
    """Rounded to about a tenth of a bin."""
    return round(hertz, 1 - math.floor(math.log10(band.detector.periodogram.bin_hz)))


def calibration_notices(bands: Sequence[Band]) -> tuple[list[str], set[int]]:
    """The notices, and the channels that a wide signal filled throughout the calibration."""
    narrow: list[str] = []
    louder: list[str] = []
    filled: set[int] = set()
    for band in bands:
        if (floor := band.criteria.floor) is None or floor.has_baseline:
            continue
        detector, ratios = band.detector, _ratios(band, band.spectrum)
        images = front_end.image_bins(ratios, _ratios(band, band.max_hold))
        features = front_end.above_noise(detector.periodogram, ratios)
        densities = floor.power / floor.columns.bins
        quietest = densities[floor.references].min()
        calibrated = np.isnan(band.criteria.given_db)
        for column in np.flatnonzero(calibrated | band.busy_with(band.spectrum)).tolist():
            first, stop = detector.ranges[:, column]
            if band.never_quiet[column]:
                inside = [each for each in features if each.first < stop and each.stop > first]
                found = max(inside, key=lambda each: each.db, default=None)
                if found and images[found.first : found.stop].mean() >= 0.5:
                    continue  # `ImageMonitor` names it
                if found and (text := _steady_feature(band, found, column)):
                    narrow.append(f"{_name(band, column)}: {text}")
                elif calibrated[column]:
                    filled.add(int(band.channels[column]))
            elif calibrated[column] and (excess := densities[column] / quietest) > STEP:
                louder.append(
                    f"{_name(band, column)}: its level was {10 * math.log10(excess):.1f} dB above "
                    "the quieter parts of the band throughout the calibration, and was taken for "
                    f"noise; a weak steady signal looks the same, so to be sure, {_CALIBRATE}"
                )
    return narrow[:_MOST_NOTICES] + louder[:_MOST_NOTICES], filled


def baseline_notices(bands: Sequence[Band]) -> list[str]:
    """What a baseline from this calibration will hide, strongest first."""
    found = [
        (feature.db, _hertz(band, feature.center_hz))
        for band in bands
        for feature in front_end.above_noise(
            band.detector.periodogram, _ratios(band, band.spectrum)
        )
    ]
    return [
        f"what lies {db:.0f} dB above the noise at {format_si(hertz, 'Hz')} is taken to be the "
        "radio's own; if the antenna was on, take it off and calibrate again"
        for db, hertz in sorted(found, reverse=True)[:_MOST_NOTICES]
    ]


def _steady_feature(band: Band, feature: Feature, column: int) -> str | None:
    """None for one that is as wide as an ordinary transmitter."""
    bin_hz = band.detector.periodogram.bin_hz
    center, width = _hertz(band, feature.center_hz), _hertz(band, feature.width_hz)
    where = f"{format_si(center, 'Hz')}, {feature.db:.0f} dB above the noise"
    fix = f'add "{center / 1e6:.12g}M/{width / 1e3:.12g}k" to source.ignore'
    if np.isnan(band.criteria.given_db[column]):  # a given threshold takes no account of a baseline
        fix += f", or {_CALIBRATE}"
    if abs(center - band.center_hz) <= max(2 * bin_hz, width / 4):
        return (
            f"busy throughout the calibration, from a hump at the centre of the band, {where}; it "
            f"is likely the radio's own noise or DC spike: {fix}"
        )
    if width <= band.detector.bins[column] * bin_hz / 2:
        return (
            f"busy throughout the calibration, from a narrow signal at {where}; if it stays with "
            f"the antenna off, it is a spur of the radio: {fix}"
        )
    return None


class ImageMonitor:
    """Looks for IQ images in the mean spectrum of each second. The reader's thread owns it."""

    def __init__(self) -> None:
        self.notices: dict[int, str] = {}
        """By channel."""
        self._sums: dict[Band, tuple[Floats, Floats, int, float]] = {}
        """The sum and the max hold of the latest spectra, their count and the first one's time."""

    def start(self, bands: Sequence[Band]) -> None:
        """After a calibration."""
        self.notices, self._sums = {}, {}
        for band in bands:
            self._examine(band, band.spectrum, band.max_hold)

    def add(self, band: Band, spectra: NDArray[np.float32], now: float) -> None:
        total, highest, count, began = self._sums.pop(band, (np.zeros(1), np.zeros(1), 0, now))
        highest = np.maximum(highest, spectra.max(axis=0))
        total, count = total + spectra.sum(axis=0), count + len(spectra)
        if now - began < _IMAGE_SECONDS or count < _FEWEST_IMAGE_WINDOWS:
            self._sums[band] = total, highest, count, began
        elif band.floor:
            self._examine(band, total / count, highest)

    def _examine(self, band: Band, spectrum: Floats, highest: Floats) -> None:
        for channel, text in _images(band, spectrum, highest):
            if channel not in self.notices and len(self.notices) < _MOST_NOTICES:
                log.warning("a channel may be busy with an IQ image", what=text)
                self.notices = self.notices | {channel: text}


def _images(band: Band, spectrum: Floats, highest: Floats) -> Iterator[tuple[int, str]]:
    """The channels that are above their floor mostly where a far stronger signal is mirrored."""
    ratios, detector = _ratios(band, spectrum), band.detector
    if not (images := front_end.image_bins(ratios, _ratios(band, highest))).any():
        return
    excess, hertz = (ratios - 1).clip(0), detector.periodogram.frequencies_hz
    for column in np.flatnonzero(band.busy_with(spectrum)).tolist():
        bins = slice(*detector.ranges[:, column])
        mirrored = excess[bins] * images[bins]
        if mirrored.sum() > excess[bins].sum() / 2:
            image = _hertz(band, float(np.average(hertz[bins], weights=mirrored)))
            yield (
                int(band.channels[column]),
                f"{_name(band, column)}: what makes it busy at {format_si(image, 'Hz')} may be the "
                "IQ image of a much stronger signal at "
                f"{format_si(2 * band.center_hz - image, 'Hz')}, across the centre of the band; "
                "it stays busy, so correct the radio's IQ balance, or move the centre or the "
                "channel so that the two do not mirror each other",
            )
