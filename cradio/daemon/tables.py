"""The tables of the settings file that the core owns, and their keys."""

import contextlib
import socket
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cradio.control.clock import check_period
from cradio.errors import InputError
from cradio.settings.section import (
    AnyCase,
    Bitrate,
    Duration,
    FilePath,
    Frequency,
    Name,
    Section,
    ShortDuration,
)
from cradio.slot.channels import MAX_CHANNELS
from cradio.slot.links import MAX_LINKS, Objective

MAX_RULES = 256
_LONGEST_SECONDS = 10**8


def _parse_listen(value: object) -> tuple[str, int] | None:
    text = str(value).strip().lower()
    if text in ("off", "false", ""):
        return None
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) <= 65535):
        raise InputError(f'{value!r} is not an address; write it like "127.0.0.1:9473", or "off"')
    return host.strip("[]") or "127.0.0.1", int(port)


def _parse_share(value: object) -> float:
    text = "".join(str(value).split())
    try:
        share = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        share = -1
    if not 0 < share <= 1:
        raise InputError(
            f'{value!r} is not a share above 0 and up to 100%; write it like "1%" or 0.01'
        )
    if share == 1 and not text.endswith("%"):
        raise InputError(f'{value!r} could mean 1% or 100%; write it like "1%"')
    return share


def _parse_moment(value: object) -> float:
    """Returns Unix time. A time without a zone could be hours off, so it is refused."""
    moment = value
    with contextlib.suppress(ValueError):
        moment = datetime.fromisoformat(value.strip()) if isinstance(value, str) else value
    if not isinstance(moment, datetime) or moment.tzinfo is None:
        raise InputError(
            f"{str(value)!r} is not a date and time with a zone; write it like 2027-01-15T18:00:00Z"
        )
    return moment.timestamp()


class SlotSettings(Section):
    duration: Annotated[ShortDuration, AfterValidator(check_period)] | None = None
    timeout: Annotated[Duration, Field(gt=0, le=86400)] = 1.0
    switch_cost: Annotated[int, Field(ge=0, le=10**6)] | None = None
    quiet: Annotated[ShortDuration, Field(ge=0, le=86400)] = 0.0
    deaf_after: Annotated[Duration, Field(gt=0, le=10**7)] | None = None


class ChannelSettings(Section):
    name: Name
    center: Frequency | None = None
    width: Annotated[Frequency, Field(gt=0)] | None = None
    bitrate: Bitrate | None = None


class LinkSettings(Section):
    name: Name
    channels: Annotated[tuple[Name, ...], Field(min_length=1, max_length=MAX_CHANNELS)] = ()
    dwell: Annotated[Duration, Field(ge=0, le=10**7)] = 0.0
    retune: Annotated[ShortDuration, Field(ge=0, le=86400)] | None = None


class RuleSettings(Section):
    channels: Annotated[tuple[Name, ...], Field(min_length=1, max_length=MAX_CHANNELS)] = ()
    hold_off: Annotated[ShortDuration, Field(ge=0, le=_LONGEST_SECONDS)] = 0.0
    duty_cycle: Annotated[float, BeforeValidator(_parse_share)] | None = None
    window: Annotated[Duration, Field(gt=0, le=_LONGEST_SECONDS)] = 3600.0
    until: Annotated[float, BeforeValidator(_parse_moment)] | None = None

    @model_validator(mode="after")
    def _check_effect(self) -> Self:
        if self.duty_cycle is None and "window" in self.model_fields_set:
            raise InputError("a window belongs to a duty cycle; add duty_cycle")
        if not self.model_fields_set - {"channels"}:
            raise InputError("this rule limits nothing; give hold_off, duty_cycle or until")
        return self


class MetricsSettings(Section):
    listen: Annotated[tuple[str, int] | None, BeforeValidator(_parse_listen)] = ("127.0.0.1", 9473)


class CheckpointSettings(Section):
    path: FilePath
    interval: Annotated[Duration, Field(gt=0)] = 10.0


class DecisionsSettings(Section):
    path: FilePath


class ControlSettings(Section):
    socket: FilePath = Field(Path("cradio.sock"), validate_default=True)


class LogSettings(Section):
    level: Annotated[Literal["debug", "info", "warning", "error"], AnyCase] = "info"
    format: Annotated[Literal["auto", "console", "json"], AnyCase] = "auto"


class Settings(Section):
    """The tables that the core owns. `policy` and `source` are checked by what they name."""

    node: Name = Field(default_factory=socket.gethostname)
    seed: Annotated[int, Field(ge=0, lt=2**64)] | None = None
    slot: SlotSettings = SlotSettings()
    policy: dict[str, Any] = Field(default_factory=dict, repr=False)
    channels: Annotated[tuple[ChannelSettings, ...], Field(max_length=MAX_CHANNELS)] = ()
    links: Annotated[tuple[LinkSettings, ...], Field(max_length=MAX_LINKS)] = ()
    rules: Annotated[tuple[RuleSettings, ...], Field(max_length=MAX_RULES)] = ()
    objective: Annotated[Objective, AnyCase] | None = None
    source: dict[str, Any] = Field(default_factory=dict, repr=False)
    metrics: MetricsSettings = MetricsSettings()
    checkpoint: CheckpointSettings | None = None
    decisions: DecisionsSettings | None = None
    control: ControlSettings | None = None
    log: LogSettings = LogSettings()
