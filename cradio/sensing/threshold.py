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
_FEWEST_LEVELS, _ENOUGH_LEVELS = 64, 1 << 15  # to judge the shape of a histogram
_WIDE_SIGMA_DB = 2.5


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
    if (valley := _first_valley(sample)) is None:
        return None
    noise = sample[sample <= valley]
    floor, sigma = center_and_sigma(noise)
    if in_db:
        # A scale that stops at 0 cuts off the lower half of its noise.
        clipped = noise[len(noise) // 20] == 0 == noise[0]
        sigma = float(noise[int(0.84 * len(noise))]) - floor if clipped else sigma
        # Narrow noise under many weak signals is wide too, but has no lower tail.
        has_tail = clipped or floor - sigma - noise[len(noise) // 40] > sigma / 3
        # So is a drifting floor, but it changes little from one slot to the next.
        first = levels[: max(2, _ENOUGH_LEVELS // levels.shape[1])]
        steps = np.abs(np.diff(np.where(first <= valley, first, np.nan).clip(noise[0]), axis=0))
        drifts = np.count_nonzero(steps < sigma / 2) > 0.6 * np.count_nonzero(steps >= 0)
        cut = usual.threshold_db < min(floor + 3.3 * sigma, noise[-1 - len(noise) // 1000])
        if not (cut and sigma > _WIDE_SIGMA_DB and has_tail and (clipped or not drifts)):
            return None
    return Threshold(float(f"{valley:.4g}"), floor)


def _first_valley(levels: Floats) -> float | None:
    """The lowest place that has clearly fewer levels near it than a peak on each side."""
    if len(levels) < _FEWEST_LEVELS:
        return None
    places = np.linspace(*_range(levels), 257)
    in_valley = np.zeros(len(places), np.bool_)
    scales = list(_counts_at_each_scale(levels, places))
    for counts in scales:
        peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
        in_valley |= (2 * counts < peaks) & (peaks - counts > 3.5 * np.sqrt(peaks + counts))
    if not in_valley.any():
        return None
    first = int(in_valley.argmax())
    counts = scales[2][first : first + int(np.append(in_valley[first:], False).argmin())]
    lowest = counts <= 1.5 * counts.min() + _FEWEST_SIGNALS * len(levels)
    return float(places[first + _middle_of_first_run(lowest)])


def cuts_a_class(levels: Floats, threshold: float) -> bool:
    """Whether, at every scale, the sorted levels are nearly as dense at the threshold as below."""
    below = int(np.searchsorted(levels, threshold, "right"))
    if len(levels) < _FEWEST_LEVELS or not 0 < below < len(levels):
        return False
    low, high = _range(levels)
    if levels[below] - levels[below - 1] >= (high - low) / 8:
        return False
    # Weak signals may fill much of a valley, but not where the noise itself reaches it.
    floor, sigma = center_and_sigma(levels[:below])
    share = 0.5 if threshold > floor + 2.3 * sigma else 0.15
    return all(
        counts[-1] + 1.5 * np.sqrt(counts[-1] + 1) > share * counts.max()
        for counts in _counts_at_each_scale(levels, np.linspace(low, threshold, 129))
    )


def _range(levels: Floats) -> tuple[float, float]:
    outliers = int(_FEWEST_SIGNALS * len(levels))
    return float(levels[outliers]), float(levels[-1 - outliers])


def _counts_at_each_scale(levels: Floats, places: Floats) -> Iterator[NDArray[np.intp]]:
    """Histograms from fine to coarse. None is finer than the resolution of the levels."""
    low, high = _range(levels)
    steps = np.diff(levels)
    resolution = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    for parts in (128, 64, 32, 16, 8):
        yield _counts_near(levels, places, max((high - low) / parts, 1.01 * resolution))


def _counts_near(levels: Floats, places: Floats, reach: float) -> NDArray[np.intp]:
    return np.searchsorted(levels, places + reach) - np.searchsorted(levels, places - reach)


def _middle_of_first_run(mask: NDArray[np.bool_]) -> int:
    first = int(mask.argmax())
    return first + (int(np.append(mask[first:], False).argmin()) - 1) // 2
