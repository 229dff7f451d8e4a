"""Frequencies, rates and durations as people write them."""

import math
import re
from collections.abc import Mapping
from datetime import datetime
from decimal import Decimal

from cradio.errors import InputError

_QUANTITY = re.compile(r"\+?((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?)\s*(\D*)", re.ASCII)
# Case is ignored, so "m" is mega: nobody tunes a radio in millihertz.
_PREFIXES = {"": "1", "k": "1e3", "m": "1e6", "g": "1e9"}


def _prefixed(*units: str) -> dict[str, str]:
    return {prefix + unit: scale for prefix, scale in _PREFIXES.items() for unit in ("", *units)}


_HERTZ = _prefixed("hz")
_SAMPLES = _prefixed("hz", "sps", "s/s", "sa/s")
_BITS = _prefixed("bps", "bit", "bit/s", "bits/s", "b/s")
_SECONDS = {
    unit: scale
    for units, scale in (
        ("ns", "1e-9"),
        ("us \N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s usec", "1e-6"),
        ("ms msec millisecond milliseconds", "1e-3"),
        ("s sec secs second seconds", "1"),
        ("m min mins minute minutes", "60"),
        ("h hr hour hours", "3600"),
        ("d day days", "86400"),
    )
    for unit in units.split()
} | {"": "1"}


def _parse(value: object, scales: Mapping[str, str], expected: str) -> float:
    match = _QUANTITY.fullmatch(" ".join(str(value).lower().split()))
    if match and match[2] in scales:
        # Decimal keeps "433.92M" at exactly 433920000.
        number = float(Decimal(match[1]) * Decimal(scales[match[2]]))
        if math.isfinite(number):
            return number
    raise InputError(f"{value!r} is not {expected}")


def parse_frequency(value: object) -> float:
    """Hertz, zero or more."""
    return _parse(value, _HERTZ, "a frequency; write it like 433.92M, 433.92 MHz or 2.4e9")


def parse_sample_rate(value: object) -> float:
    """Samples a second."""
    return _parse(value, _SAMPLES, "a sample rate; write it like 2.048M, 250 kS/s or 2e6")


def parse_bitrate(value: object) -> float:
    """Bits a second."""
    if re.search(r"B(ps|/s)\s*$", str(value)):
        raise InputError(f"{value!r} may mean bytes; give bits, like 400 kbit/s")
    return _parse(value, _BITS, "a bit rate; write it like 50k, 250 kbit/s or 1e6")


def parse_duration(value: object) -> float:
    """Seconds, zero or more."""
    return _parse(value, _SECONDS, "a duration; write it like 10ms, 0.5s or 2min")


def format_si(value: float, unit: str, digits: int = 9) -> str:
    """`433.92 MHz` for (433920000, "Hz"), to `digits` significant digits."""
    value = float(f"{value:.{digits}g}")
    for prefix, scale in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if abs(value) >= scale:
            return f"{value / scale:.12g} {prefix}{unit}"
    return f"{value:.12g} {unit}"


def format_duration(seconds: float) -> str:
    for unit, scale in (("d", 86400), ("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3)):
        if seconds >= scale:
            return f"{seconds / scale:.4g} {unit}"
    return f"{seconds * 1e6:.4g} us"


def format_time(unix_seconds: float) -> str:
    """In the host's time zone."""
    return datetime.fromtimestamp(unix_seconds).astimezone().strftime("%Y-%m-%d %H:%M:%S %Z")
