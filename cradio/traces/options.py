"""What a user may say about a recording, on the command line or in the settings."""

import re
from typing import Annotated, Final, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from cradio.errors import unknown
from cradio.settings.section import AnyCase, Duration, Frequency, SampleRate, Section

RAW_IQ: Final = {"cu8": "cu8", "cs8": "ci8", "cs16": "ci16_le", "cf32": "cf32_le"}
"""The formats of raw samples, with the name that SigMF gives each."""
SWEEP_WRITERS: Final = ("rtl_power", "hackrf_sweep", "soapy_power")
SELF_DESCRIBING: Final = ("npz", "mat", "hdf5", "parquet", "xlsx", "wav", "gnuradio_meta")
"""Their content tells them, whatever --format says."""
FORMATS: Final = (
    "table",
    "npy",
    *SWEEP_WRITERS,
    "hackrf_sweep_bin",
    "soapy_power_bin",
    "rtl_power_fftw",
    "sigmf",
    *RAW_IQ,
    *SELF_DESCRIBING,
)
_ALIASES = {"rx_power": "rtl_power", "cfile": "cf32", "ci8": "cs8", "ci16": "cs16"}


def _usual_name(name: str) -> str:
    name = name.strip().lower().lstrip(".").replace("-", "_").removesuffix("_le")
    return _ALIASES.get(name, name)


def raw_format_of(file_name: str) -> str | None:
    """The format of raw samples that a file's name states."""
    if re.fullmatch(r"gqrx_.*_fc\.raw", file_name):
        return "cf32"
    ending = _usual_name(file_name.rpartition(".")[2])
    return ending if ending in RAW_IQ else None


def _known_format(name: str) -> str:
    if (name := _usual_name(name)) not in FORMATS:
        raise unknown("format", name, FORMATS)
    return name


def _as_items(value: object) -> object:
    return [value] if isinstance(value, str | int | float) else value


def _without_unit(value: object) -> object:
    if not isinstance(value, str):
        return value
    return re.sub(r"(?i)db(m|fs)?$", "", value.strip().replace("\N{MINUS SIGN}", "-")).strip()


def _as_marks(value: object) -> object:
    items = _as_items(value)
    if not isinstance(items, list | tuple):
        return items
    words = [word for item in items for word in str(item).lower().split(",")]
    # A cell of -inf is no reading in any case.
    return [_without_unit(word) for word in words if word.strip() not in ("none", "-inf", "nan")]


def _as_text(value: object) -> object:
    return str(value) if type(value) is int else value


_Name = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]


class TraceOptions(Section):
    channels: Annotated[tuple[str, ...], BeforeValidator(_as_items)] = ()
    """Ranges, centre/width pairs, presets or column names; an item may list several."""
    threshold_db: Annotated[float, BeforeValidator(_without_unit)] | None = Field(
        default=None, ge=-1e30, le=1e30
    )
    one_means: Annotated[Literal["idle", "busy"], AnyCase] | None = None
    transpose: bool = False
    time_column: _Name | None = None
    channel_column: _Name | None = None
    level_column: _Name | None = None
    """Each is a heading or a number from 1. The first two may be "none"."""
    no_reading: Annotated[tuple[float, ...], BeforeValidator(_as_marks)] | None = None
    """The numbers that stand for no reading. With "none", every number is a reading."""
    array: _Name | None = None
    """Which array or sheet to read."""
    slot: Annotated[Duration, Field(ge=1e-9, le=1e9)] | None = None
    center: Annotated[Frequency, Field(le=1e13)] | None = None
    sample_rate: Annotated[SampleRate, Field(ge=1e-3, le=1e12)] | None = None
    stream: Annotated[int, Field(ge=0)] | None = None
    """Which of a SigMF recording's interleaved streams to read, from 0."""
    format: Annotated[str, AfterValidator(_known_format)] | None = None
