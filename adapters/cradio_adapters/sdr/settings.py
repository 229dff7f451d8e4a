"""The keys of `[source]` that every kind of radio has."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from cradio.errors import InputError, unknown
from cradio.settings.section import Duration, Frequency, SampleRate, Section
from cradio.slot.channels import Channel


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
    window: Annotated[Duration, Field(gt=0, le=10)] | None = None
    settle: Annotated[Duration, Field(le=10)] | None = None
    notch_dc: bool = True

    def thresholds_db(self, channels: Sequence[Channel]) -> list[float]:
        """For each channel; NaN where none is given."""
        given = self.threshold_db
        if not isinstance(given, dict):
            return [math.nan if given is None else given] * len(channels)
        names = [channel.name for channel in channels]
        for name in given.keys() - set(names):
            raise InputError(f"source.threshold_db: {unknown('channel', name, names)}")
        return [given.get(name, math.nan) for name in names]
