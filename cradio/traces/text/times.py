"""The length of a slot, from the times that a recording gives its rows.

Only the differences matter, so time zones and the order of day and month do not.
"""

import math
import re
from collections.abc import Iterable
from typing import Final

import numpy as np

from cradio.traces.text.lines import decode

TIMES_USED: Final = 256

CLOCK: Final = re.compile(
    r"(?<![\d:+])(\d{1,3}):(\d\d)(?::(\d\d))?([.,]\d+)?(?:\s*([ap])\.?m\b)?", re.I
)
# Other ways to write a time of day, with the same groups.
OTHER_CLOCKS: Final = [
    re.compile(pattern + r"([.,]\d+)?()")
    for pattern in (
        r"\d{8}[T_ -](\d\d)(\d\d)(\d\d)",
        r"\d[-/.]\d{1,4}[T_ ]+(\d\d?)[-._](\d\d)[-._](\d\d)",
        r"(?<!\d)(\d\d?) ?h ?(\d\d) ?m(?:in)? ?(\d\d)",
    )
]
_DATE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?![\d.])|\d\d?[- .]+[a-z]{3,9}[- .,]+\d{2,4}"
    r"|[a-z]{3,9}\.? \d\d?,? \d{4}",
    re.IGNORECASE,
)


def is_time(cell: bytes) -> bool:
    """Whether it is written as a date or a time of day."""
    text = decode(cell[:64])
    dated = _DATE.match(text) or any(each.search(text) for each in (CLOCK, *OTHER_CLOCKS))
    return bool(dated) and len(cell) < 48 and len(re.findall(r"[^\W\d]{2,}", text)) <= 3


def from_epoch(number: float) -> float:
    """Seconds, from a Unix time in seconds, milliseconds, microseconds or nanoseconds; else NaN."""
    for scale in (1, 1e3, 1e6, 1e9):
        if 6e8 < number / scale < 5e9:
            return number / scale
    return math.nan


class Timing:
    """Collects the times of the first slots."""

    def __init__(self) -> None:
        self._times: list[float] = []

    @property
    def wanted(self) -> int:
        return TIMES_USED - len(self._times)

    def add(self, times: Iterable[float]) -> None:
        self._times.extend(times)

    def slot_seconds(self) -> float | None:
        """The usual step, or the mean one where coarse stamps make it vary. Pauses are left out."""
        with np.errstate(all="ignore"):
            steps = np.diff(np.array(self._times, np.float64))
        steps = steps[(steps >= 0) & (steps < 1e9)]
        if not (steps > 0).any():
            return None
        usual = float(np.sort(steps[steps > 0])[(np.count_nonzero(steps) - 1) // 2])
        steps = steps[steps <= 5 * usual]
        if np.mean(np.abs(steps - usual) <= usual / 100) > 0.9:
            steps = steps[np.abs(steps - usual) <= usual / 100]
        return float(f"{steps.mean():.5g}")
