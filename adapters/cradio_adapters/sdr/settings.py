"""The keys of `[source]` that every kind of radio has."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from cradio.errors import InputError, unknown
from cradio.settings.section import (
    Duration,
    FilePath,
    Frequency,
    SampleRate,
    Section,
    ShortDuration,
)
from cradio.settings.units import parse_frequency
from cradio.slot.channels import Channel

_MOST_IGNORED = 1000


def _decibels(value: Any) -> float:
    text = str(value).strip().lower().replace("\N{MINUS SIGN}", "-")
    try:
        number = float(text.removesuffix("fs").removesuffix("db"))
    except ValueError:
        number = math.nan
    if not abs(number) <= 300:
        raise InputError(f"{value!r} is not a number of dB; write it like -42.5 or 30")
    return number


def _decibels_or_table(value: Any) -> float | dict[str, float]:
    if isinstance(value, Mapping):
        return {str(name): _decibels(each) for name, each in value.items()}
    return _decibels(value)


def _threshold(value: Any) -> float | dict[str, float] | None:
    return None if str(value).strip().lower() in ("auto", "none") else _decibels_or_table(value)


def _manual(value: Any) -> Any:
    if str(value).strip().lower() in ("auto", "agc", "automatic"):
        raise InputError(
            "automatic gain moves the noise floor under the threshold; give a gain in dB, like 30"
        )
    return value


def _ranges(value: Any) -> list[tuple[float, float]]:
    items = value.split(",") if isinstance(value, str) else value
    if not isinstance(items, list | tuple) or len(items) > _MOST_IGNORED:
        raise InputError(f'give a list of at most {_MOST_IGNORED} ranges, like ["433.92M/5k"]')
    return [_range(item) for item in items]


def _range(item: object) -> tuple[float, float]:
    parts = str(item).split("/")
    if len(parts) != 2:
        raise InputError(f'{item!r} is not a centre and a width; write it like "433.92M/5k"')
    center, width = map(parse_frequency, parts)
    return center - width / 2, center + width / 2


Gain = Annotated[float, BeforeValidator(_decibels), BeforeValidator(_manual)]
Gains = Annotated[
    float | dict[str, float], BeforeValidator(_decibels_or_table), BeforeValidator(_manual)
]
"""The overall gain, or that of each named stage."""
Bandwidth = Annotated[Frequency, Field(ge=1e3)]
Ppm = Annotated[float, Field(ge=-1000, le=1000)]
Rate = Annotated[SampleRate, Field(le=1e10)]


class RadioSettings(Section):
    threshold_db: Annotated[float | dict[str, float] | None, BeforeValidator(_threshold)] = None
    """In dBFS, for all channels or by name. A channel without one is calibrated."""
    false_alarm: Annotated[float, Field(ge=1e-9, lt=0.5)] = 0.001
    window: Annotated[ShortDuration, Field(gt=0, le=10)] | None = None
    settle: Annotated[ShortDuration, Field(le=10)] | None = None
    notch_dc: bool = True
    baseline: FilePath | None = None
    """A file that `cradio calibrate` wrote."""
    ignore: Annotated[tuple[tuple[float, float], ...], BeforeValidator(_ranges)] = ()
    """The radio's own spurs. Each is given as "centre/width", and kept as its two edges."""
    accept_lag_after: Annotated[Duration, Field(gt=0)] | None = None

    def thresholds_db(self, channels: Sequence[Channel]) -> list[float]:
        """For each channel; NaN where none is given."""
        given = self.threshold_db
        if not isinstance(given, dict):
            return [math.nan if given is None else given] * len(channels)
        names = [channel.name for channel in channels]
        for name in given.keys() - set(names):
            raise InputError(f"source.threshold_db: {unknown('channel', name, names)}")
        return [given.get(name, math.nan) for name in names]
