"""Tells the placeholders that drivers write for "no reading", such as -128, from real levels.

Recordings and live sensors share this rule and its option, `no_reading`. A number is a placeholder
only if it lies apart from all the other levels, since -128 dBm is a real level on a quiet receiver.
"""

import math
import re
from collections import deque
from collections.abc import Sequence
from typing import Annotated, Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator

_NEGATIVE = (-127, -128, -255, -999, -999.9, -999.99, -1000, -9999, -32768, -99999, -9.9e37)
PLACEHOLDERS: Final = frozenset((*_NEGATIVE, 127, 255, 999, 9999, 65535, 9.91e37))
"""What drivers and loggers are known to write. Beside levels in dBm, they also write 0, 1 or -1."""
IMPOSSIBLE_DBM: Final = (-200, 90)
"""No receiver reports a level at or beyond either of these."""

_APART_DB = 6  # between a known placeholder and the nearest level
_FAR_DB = 12  # the same, for any other number
_LOW_DBM = -110  # a rare whole number from here down may be a placeholder
_LEVELS_KEPT = 256


def without_db(value: object) -> object:
    """Lets a user write a level with its unit, as in "-85 dBm"."""
    if not isinstance(value, str):
        return value
    return re.sub(r"(?i)db(m|fs)?$", "", value.strip().replace("\N{MINUS SIGN}", "-")).strip()


def _as_numbers(value: object) -> object:
    items = [value] if isinstance(value, str | int | float) else value
    if not isinstance(items, list | tuple):
        return items
    words = [word for item in items for word in str(item).lower().split(",")]
    # NaN and -inf are never readings, so they need not be listed.
    return [without_db(word) for word in words if word.strip() not in ("none", "-inf", "nan")]


NoReading: TypeAlias = Annotated[tuple[float, ...], BeforeValidator(_as_numbers)] | None
"""The option: a number, a list of numbers, or "none". By default (None) the values decide."""


def are_dbm(low: float, high: float) -> bool:
    """Whether levels from `low` to `high` look like received power in dBm."""
    return high < -_APART_DB and low < -45


def find_placeholders(values: NDArray[Any]) -> tuple[list[float], NDArray[Any]]:
    """The numbers that would be placeholders among `values`, and the distinct levels in order."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    candidates = [0, 1, -1, *PLACEHOLDERS, *_outliers(distinct, counts)]
    levels = distinct[~np.isin(distinct, np.array(candidates, distinct.dtype))]
    if not len(levels):
        return [each for each in candidates if each < -1], levels
    low, high = float(levels[0]), float(levels[-1])
    two_classes = high - low > 2 * _FAR_DB  # otherwise a high number may be the clipped signals
    return [
        each
        for each in candidates
        if (each not in (0, 1) and each < low - _APART_DB)
        or (are_dbm(low, high) and each > high + _APART_DB)
        or (high < 200 and each > 900)
        or (two_classes and each in PLACEHOLDERS and each > 2 * high - low)
    ], levels


def _outliers(distinct: NDArray[Any], counts: NDArray[np.intp]) -> list[float]:
    """Of the distinct values in rising order, those at either end that lie far from the rest."""
    if len(distinct) < 4:
        return []
    found: list[float] = []
    under, over = IMPOSSIBLE_DBM
    for at in range(min(4, len(distinct) - 3)):
        value, rest = float(distinct[at]), distinct[at + 1 :]
        # A frequent value is the noise floor, unless the rest is wide enough to include one.
        rare = 5 * counts[at] < counts.sum() and value % 1 == 0 and value <= _LOW_DBM
        impossible = value < -900 or (value <= under and rest[-1] - rest[0] > 2 * _FAR_DB)
        if rest[0] - value < _FAR_DB or not (rare or impossible or value in PLACEHOLDERS):
            break
        found.append(value)
    if distinct[len(distinct) // 2] < 0:
        found += [each for each in distinct[-3:].tolist() if each >= over]
    return found


class PlaceholderFilter:
    """Applies the rule to one sensor's levels as they arrive, judging by its latest levels."""

    def __init__(self, no_reading: Sequence[float] | None) -> None:
        self._given = no_reading
        self._latest: deque[float] = deque(maxlen=_LEVELS_KEPT)

    def is_reading(self, level_db: float) -> bool:
        if math.isnan(level_db) or level_db == -math.inf:
            return False
        if self._given is not None:
            return level_db not in self._given
        if level_db <= IMPOSSIBLE_DBM[0]:
            return False
        self._latest.append(level_db)
        ordinary = level_db < -1 and (level_db > _LOW_DBM or level_db % 1 != 0)
        return ordinary or level_db not in find_placeholders(np.array(self._latest, float))[0]
