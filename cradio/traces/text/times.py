"""Recognises dates, times of day and Unix times."""

import math
import re
from typing import Final

from cradio.traces.text.lines import decode

EARLIEST_DATE: Final = 6e8
"""In Unix seconds. A smaller time is taken to count from the start of something."""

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
        if EARLIEST_DATE < number / scale < 5e9:
            return number / scale
    return math.nan
