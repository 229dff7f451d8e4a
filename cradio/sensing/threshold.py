"""Chooses a threshold for recorded levels from their histogram.

The noise is the lowest class of levels, however small its share: a fixed percentile would mistake
a station that fills most of the band for noise. The threshold lies in the first valley of the
histogram above that class.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from cradio.sensing.detector import SILENCE_DB
from cradio.slot.arrays import Floats
from cradio.slot.channels import UNKNOWN, States

LEAST_MARGIN_DB: Final = 3.0
MOST_MARGIN_DB: Final = 12.0
"""How far above the noise floor `choose_threshold` puts the threshold."""
ALL_NOISE: Final = (
    "the levels show no two classes, so all were taken for noise, though a signal that fills "
    "every channel all the time looks the same"
)
NO_VALLEY: Final = "the levels show no two classes, so the threshold cuts through one of them"

_MARGIN_SIGMAS = 4
_STEP_DB = 0.1
_FEWEST_SIGNALS = 0.001  # as a share of the levels; fewer may be the upper tail of the noise
_FEWEST_LEVELS, _ENOUGH_LEVELS = 32, 1 << 15  # to judge the shape of a histogram
_WIDE_SIGMA_DB = 2.5
_STRETCH_SLOTS = 100
# Histograms from fine to coarse: the parts into which each cuts the range of the levels, and the
# standard errors by which a peak must exceed a valley. A finer one has more chances to err.
_SCALES = {128: 3.5, 64: 3.5, 32: 3.2, 16: 2.8, 8: 2.4}


@dataclass(frozen=True, slots=True)
class Threshold:
    threshold_db: float
    floor_db: float | None = None
    doubt: str = ""
    """Why it may be wrong."""


def states_of(levels_db: NDArray[np.float32], thresholds_db: NDArray[Any]) -> States:
    """A level above the threshold is busy, and one that equals it is idle."""
    states = (levels_db <= thresholds_db.astype(np.float32)).astype(np.int8)
    states[np.isnan(levels_db)] = UNKNOWN
    return states


def choose_threshold(levels_db: NDArray[Any]) -> Threshold:
    """NaN stands for no data, and infinity for a signal too strong to measure."""
    levels = np.sort(levels_db[~np.isnan(levels_db)].astype(np.float64))
    measured = levels[levels > SILENCE_DB + 1]
    if not np.isfinite(measured).any():
        return Threshold(0.0, None, "the levels show no two classes, since none could be measured")
    usual = _above_lowest_class(measured, 0.02)
    if not usual.doubt:
        return usual
    if len(measured) < 0.98 * len(levels):  # a signal that was generated without noise
        threshold = round(measured[0] - MOST_MARGIN_DB, 1)
        return Threshold(threshold, None, "levels of zero power were taken for the noise")
    rare = _above_lowest_class(measured, 0.001)
    return rare if not rare.doubt and rare.threshold_db < usual.threshold_db - 10 else usual


def _above_lowest_class(levels: Floats, start_share: float) -> Threshold:
    """Grows the noise class upward from the `start_share` quantile of the sorted levels."""
    floor, margin = float(levels[int(start_share * len(levels))]), LEAST_MARGIN_DB
    if np.isinf(floor):
        floor = float(levels[0])
    count = 0
    for _ in range(50):
        before, count = count, int(np.searchsorted(levels, floor + margin, "right"))
        if count == before:
            break
        floor, sigma = center_and_sigma(levels[: max(count, 1)])
        margin = float(np.clip(_MARGIN_SIGMAS * sigma, LEAST_MARGIN_DB, MOST_MARGIN_DB))
    tried = floor + np.arange(margin, MOST_MARGIN_DB + _STEP_DB / 2, _STEP_DB)
    reach = margin / 3
    if np.searchsorted(levels, tried[0] + reach) >= (1 - _FEWEST_SIGNALS) * len(levels):
        return Threshold(round(float(tried[0]), 1), floor, ALL_NOISE)
    tried = tried[tried <= max(tried[0], levels[int((1 - _FEWEST_SIGNALS) * len(levels))] - reach)]
    counts = _counts_near(levels, tried, reach)
    valley = _middle_of_first_run(counts <= 1.5 * counts.min() + _FEWEST_SIGNALS * len(levels))
    shallow = counts[valley] > _counts_near(levels, np.array([floor]), reach)[0] / 2
    return Threshold(round(float(tried[valley]), 1), floor, NO_VALLEY if shallow else "")


def center_and_sigma(levels: Floats) -> tuple[float, float]:
    """The median and standard deviation of one class of sorted levels.

    Signals only add power, so the deviation is measured on the lower half of the class.
    """
    center = float(levels[len(levels) // 2])
    return center, center - float(levels[int(0.16 * len(levels))])


def sample_of(levels: NDArray[Any]) -> Floats:
    """Enough finite levels to show the shape of the histogram, sorted."""
    if levels.size > _ENOUGH_LEVELS:  # picked at random, since traffic may be periodic
        levels = levels.take(np.random.default_rng(0).integers(levels.size, size=_ENOUGH_LEVELS))
    return np.sort(levels[np.isfinite(levels) & (levels != SILENCE_DB)].astype(np.float64))


def above_wide_noise(
    levels: NDArray[Any], sample: Floats, usual: Threshold, *, in_db: bool
) -> Threshold | None:
    """The first valley, at any scale, where the `usual` threshold falls short of it.

    That happens when the noise is several dB wide, or the levels are not in dB at all. `levels`
    has a row for each slot, and `sample` is `sample_of` them.
    """
    # Where a scale stops at 0, the lower tail of the noise piles up there, like a class of its own.
    zeros = np.searchsorted(sample, 0, "right") if len(sample) and sample[0] == 0 else 0
    piled = 0 < zeros < len(sample) / 4 and sample[zeros] <= 1
    if (valley := _first_valley(sample[zeros:] if piled else sample)) is None:
        return None
    noise = sample[sample <= valley]
    in_db = in_db and noise[len(noise) // 2] >= SILENCE_DB  # lower ones may be hundredths of a dBm
    if in_db and not _is_wide_class(noise, levels, usual):
        return None
    return Threshold(float(f"{valley:.4g}"), float(np.median(noise)))


def _is_wide_class(noise: Floats, levels: NDArray[Any], usual: Threshold) -> bool:
    """Whether the `noise` below a valley is one class, through which the `usual` threshold cuts."""
    floor, sigma = center_and_sigma(noise)
    if clipped := noise[0] == 0 == noise[len(noise) // 100]:  # the scale stops at 0
        sigma = max(sigma, float(noise[int(0.84 * len(noise))]) - floor)
    top = min(floor + 3.3 * sigma, noise[-1 - len(noise) // 1000])
    if sigma <= _WIDE_SIGMA_DB or usual.threshold_db >= top or usual.floor_db is None:
        return False
    # Narrow noise under many weak signals is wide too, but has a peak where a bell has its tail.
    bell = 0.2 * len(noise) * np.exp(-(((usual.floor_db - floor) / sigma) ** 2) / 2)
    peak = np.count_nonzero(np.abs(noise - usual.floor_db) <= sigma / 4)
    # A floor that drifts is wide too, but changes little from one slot to the next.
    first = levels[: max(2, _ENOUGH_LEVELS // levels.shape[1])]
    steps = np.abs(np.diff(np.where(first <= top, first, np.nan).clip(noise[0]), axis=0))
    drifts = np.count_nonzero(steps < sigma / 2) > 0.6 * np.count_nonzero(steps >= 0) + 3
    return bool(
        clipped or not (drifts or peak > 2 * bell + 3 * np.sqrt(bell + 1) + len(noise) / 30)
    )


def _first_valley(levels: Floats) -> float | None:
    """The lowest place that has clearly fewer levels near it than a peak on each side."""
    if len(levels) < _FEWEST_LEVELS:
        return None
    places = np.linspace(*_range(levels), 257)
    counts = np.array(list(_counts_at_each_scale(levels, places)))
    errors = np.array(list(_SCALES.values()))[:, None]

    def exceed(peaks: NDArray[np.intp], dips: NDArray[np.intp]) -> NDArray[np.bool_]:
        clear = (peaks > 2 * dips) & (peaks - dips > errors * np.sqrt(peaks + dips))
        return np.asarray(clear.any(axis=0))

    # The valley starts where the counts have clearly fallen, and ends where they clearly rise.
    if not (fallen := exceed(np.maximum.accumulate(counts, axis=1), counts)).any():
        return None
    start = int(fallen.argmax())
    counts = counts[:, start:]
    if not (risen := exceed(counts, np.minimum.accumulate(counts, axis=1))).any():
        return None
    within = counts[3, : risen.argmax()]
    lowest = within <= 1.5 * within.min() + _FEWEST_SIGNALS * len(levels)
    return float(places[start + _middle_of_first_run(lowest)])


def cuts_a_class(levels: Floats, threshold: float) -> bool:
    """Whether, at every scale, the sorted levels are nearly as dense at the threshold as below."""
    below = int(np.searchsorted(levels, threshold, "right"))
    if len(levels) < _FEWEST_LEVELS or not 0 < below < len(levels):
        return False
    low, high = _range(levels)
    gap = levels[below] - levels[below - 1]
    if below < max(8, len(levels) / 25):  # so few are a class only if they lie far from the rest
        return bool(gap < (high - low) / 4)
    if gap >= (high - low) / 8:
        return False
    # Weak signals may fill much of a valley, but not where the noise itself reaches it.
    floor, sigma = center_and_sigma(levels[:below])
    share = 0.5 if threshold > floor + 2.3 * sigma else 0.15
    return all(
        counts[-1] + 1.5 * np.sqrt(counts[-1] + 1) > share * counts.max()
        for counts in _counts_at_each_scale(levels, np.linspace(low, threshold, 129))
    )


def hides_a_floor(levels: NDArray[Any], threshold: float) -> bool:
    """Whether some channels, or some slots, have a higher noise floor that lies over `threshold`.

    Such a channel is not idle for a long stretch. There, its lowest levels are a class a little
    over the threshold, and signals come and go above them.
    """
    size = max(_STRETCH_SLOTS, len(levels) // 4)
    whole = levels[: len(levels) // size * size].T.reshape(-1, size)
    stretches = whole[(whole <= threshold).mean(axis=1) < 0.01]
    busy = sample_of(stretches)
    if len(busy) < _FEWEST_LEVELS or (second := choose_threshold(busy)).doubt:
        return False
    top = second.threshold_db
    if second.floor_db is None or top - threshold > 2 * MOST_MARGIN_DB or cuts_a_class(busy, top):
        return False
    # If other slots have such levels between idle ones, they are a weak signal and no floor.
    lower, upper = np.minimum(levels[:-1], levels[1:]), np.maximum(levels[:-1], levels[1:])
    to_idle = (lower <= threshold) & (np.abs(upper - second.floor_db) < LEAST_MARGIN_DB / 2)
    return bool(np.count_nonzero(np.diff(stretches > top)) >= 12 + 10 * np.count_nonzero(to_idle))


def _range(levels: Floats) -> tuple[float, float]:
    outliers = int(_FEWEST_SIGNALS * len(levels))
    return float(levels[outliers]), float(levels[-1 - outliers])


def _counts_at_each_scale(levels: Floats, places: Floats) -> Iterator[NDArray[np.intp]]:
    """Histograms from fine to coarse. None is finer than the resolution of the levels."""
    low, high = _range(levels)
    steps = np.diff(levels)
    resolution = float(np.median(steps[steps > 0])) if steps.any() else 1.0
    for parts in _SCALES:
        # A whole number of steps keeps rounded levels from making a comb of the counts.
        reach = np.ceil((high - low) / parts / resolution) * resolution
        yield _counts_near(levels, places, reach)


def _counts_near(levels: Floats, places: Floats, reach: float) -> NDArray[np.intp]:
    return np.searchsorted(levels, places + reach) - np.searchsorted(levels, places - reach)


def _middle_of_first_run(mask: NDArray[np.bool_]) -> int:
    first = int(mask.argmax())
    return first + (int(np.append(mask[first:], False).argmin()) - 1) // 2
