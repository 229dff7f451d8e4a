"""The keys of `[source]` that say how remote sensors are judged and combined."""

from collections import Counter
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from cradio.errors import InputError
from cradio.sensing.no_reading import NoReading
from cradio.settings.section import AnyCase, Duration, Name, Section

Mode: TypeAlias = Literal["request", "stream"]

MAX_LISTED = 512


class ListedSensor(Section):
    """One `[[source.sensors]]` table."""

    name: Name
    channels: Annotated[tuple[Name, ...], Field(min_length=1)] | None = None
    """Those that it covers; by default all."""
    links: Annotated[tuple[Name, ...], Field(min_length=1)] | None = None
    """Those that it speaks for; by default all."""
    required: bool = True
    """Whether its channels need its word for a grant."""


class SensorSettings(Section):
    mode: Annotated[Mode, AnyCase] = "request"
    threshold_db: float | None = None
    max_age: Annotated[Duration, Field(gt=0)] = 1.0
    no_reading: NoReading = None
    accept_lag_after: Annotated[Duration, Field(gt=0)] | None = None
    sensors: Annotated[tuple[ListedSensor, ...], Field(max_length=MAX_LISTED)] = ()

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        for name, count in Counter(each.name for each in self.sensors).most_common(1):
            if count > 1:
                raise InputError(f"two sensors are named {name!r}; rename one")
        return self
