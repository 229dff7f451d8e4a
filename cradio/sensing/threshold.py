"""A threshold for recorded levels, from their noise floor.

The noise is the lowest class of levels, however small a share it is: a fixed percentile would take
a station that fills most of the band for noise. The threshold lies in the first valley of the
histogram that is clear of that class.
"""

from dataclasses import dataclass
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from cradio.sensing.detector import SILENCE_DB
from cradio.slot.channels import UNKNOWN, States

LEAST_MARGIN_DB: Final = 3.0
MOST_MARGIN_DB: Final = 12.0
"""How far above the floor the threshold lies."""
_SPREADS = 4
_STEP_DB = 0.1
_FEWEST_SIGNALS = 0.001  # of the levels: fewer above the threshold may be the noise's own tail
_NO_CLASSES = "the levels show no two classes"

_Sorted = NDArray[np.float64]


@dataclass(frozen=True, slots=True)
class Threshold:
    threshold_db: float
    floor_db: float | None = None
    doubt: str = ""
    """Why it may be wrong."""


def states_of(levels_db: NDArray[np.float32], thresholds_db: NDArray[Any]) -> States:
    """Busy above the threshold; a level that was written as the threshold itself is idle."""
    states = (levels_db <= thresholds_db.astype(np.float32)).astype(np.int8)
    states[np.isnan(levels_db)] = UNKNOWN
    return states


def choose_threshold(levels_db: NDArray[Any]) -> Threshold:
    """NaN stands for no data, and infinity for a signal too strong to measure."""
    levels = np.sort(levels_db[~np.isnan(levels_db)].astype(np.float64))
    heard = levels[levels > SILENCE_DB + 1]
    if not np.isfinite(heard).any():
        return Threshold(0.0, None, f"{_NO_CLASSES}, for none of them could be measured")
    usual = _above_lowest_class(heard, 0.02)
    if not usual.doubt:
        return usual
    if len(heard) < 0.98 * len(levels):  # a signal that was made without noise
        return Threshold(round(heard[0] - MOST_MARGIN_DB, 1), None, "silence was taken for noise")
    rare = _above_lowest_class(heard, 0.001)
    return rare if not rare.doubt and rare.threshold_db < usual.threshold_db - 10 else usual


def _above_lowest_class(levels: _Sorted, start_share: float) -> Threshold:
    floor, margin = float(levels[int(start_share * len(levels))]), LEAST_MARGIN_DB
    if np.isinf(floor):
        floor = float(levels[0])
    count = 0
    for _ in range(50):
        before, count = count, int(np.searchsorted(levels, floor + margin, "right"))
        if count == before:
            break
        # Signals only add, so the lower half of the class tells its spread.
        floor = float(levels[count // 2])
        spread = floor - levels[int(0.16 * count)]
        margin = float(np.clip(_SPREADS * spread, LEAST_MARGIN_DB, MOST_MARGIN_DB))
    tried = floor + np.arange(margin, MOST_MARGIN_DB + _STEP_DB / 2, _STEP_DB)
    reach = margin / 3
    if np.searchsorted(levels, tried[0] + reach) >= (1 - _FEWEST_SIGNALS) * len(levels):
        doubt = (
            f"{_NO_CLASSES}, so all were taken for noise, though a signal that fills every "
            "channel all the time looks the same"
        )
        return Threshold(round(float(tried[0]), 1), floor, doubt)
    tried = tried[tried <= max(tried[0], levels[int((1 - _FEWEST_SIGNALS) * len(levels))] - reach)]
    crowd = _near(levels, tried, reach)
    low = crowd <= 1.5 * crowd.min() + _FEWEST_SIGNALS * len(levels)
    first = int(low.argmax())
    valley = first + (int(np.append(low[first:], False).argmin()) - 1) // 2
    shallow = crowd[valley] > _near(levels, np.array([floor]), reach)[0] / 2
    doubt = f"{_NO_CLASSES}, so the threshold cuts through the middle of them" if shallow else ""
    return Threshold(round(float(tried[valley]), 1), floor, doubt)


def _near(levels: _Sorted, places: NDArray[np.float64], reach: float) -> NDArray[np.intp]:
    return np.searchsorted(levels, places + reach) - np.searchsorted(levels, places - reach)
