"""What a user may say about a recording, on the command line or in the settings."""

import re
from typing import Annotated, Final, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from cradio.errors import unknown
from cradio.sensing.no_reading import NoReading, without_db
from cradio.settings.section import AnyCase, Duration, Frequency, SampleRate, Section

RAW_IQ: Final = {
    "cu8": "cu8",
    "cs8": "ci8",
    "cu16": "cu16_le",
    "cs16": "ci16_le",
    "cf32": "cf32_le",
}
"""The formats of raw samples, with the name that SigMF gives each."""
SWEEP_WRITERS: Final = ("rtl_power", "hackrf_sweep", "soapy_power")
SELF_DESCRIBING: Final = ("npz", "mat", "hdf5", "parquet", "xlsx", "wav", "gnuradio_meta")
"""These formats are recognised by their content, whatever --format says."""
_TABLES = ("table", "json", "key_value", "npy")
_OTHER_SWEEPS = ("hackrf_sweep_bin", "soapy_power_bin", "rtl_power_fftw")
FORMATS: Final = (*_TABLES, *SWEEP_WRITERS, *_OTHER_SWEEPS, "sigmf", *RAW_IQ, *SELF_DESCRIBING)
_ALIASES = {"rx_power": "rtl_power", "cfile": "cf32", "ci8": "cs8", "ci16": "cs16"}
# Universal Radio Hacker's endings count the bits of I and Q together.
_ALIASES |= {"complex16u": "cu8", "complex16s": "cs8", "complex32u": "cu16", "complex32s": "cs16"}
_ALIASES |= {"complex": "cf32"}
_UNIT_ALIASES = {"dbm": "db", "dbfs": "db", "mw": "linear", "w": "linear", "%": "percent"}


def _usual_unit(name: object) -> object:
    name = str(name).strip().lower().replace("_", "-")
    return _UNIT_ALIASES.get(name, name)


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


def _as_text(value: object) -> object:
    return str(value) if type(value) is int else value


_Level = Annotated[float, BeforeValidator(without_db), Field(ge=-1e30, le=1e30)]
_Unit = Literal["db", "negated-db", "linear", "energy", "percent"]
_Name = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]


class TraceOptions(Section):
    channels: Annotated[tuple[str, ...], BeforeValidator(_as_items)] = ()
    """Ranges, centre/width pairs, presets or column names; an item may list several."""
    threshold_db: _Level | None = None
    level_unit: Annotated[_Unit, BeforeValidator(_usual_unit)] | None = None
    one_means: Annotated[Literal["idle", "busy"], AnyCase] | None = None
    transpose: bool = False
    time_column: _Name | None = None
    channel_column: _Name | None = None
    level_column: _Name | None = None
    """Each is a heading or a number from 1. The first two may be "none"."""
    no_reading: NoReading = None
    """The numbers that stand for no reading. With "none", every number is a reading."""
    array: _Name | None = None
    """Which array or sheet to read."""
    slot: Annotated[Duration, Field(ge=1e-9, le=1e9)] | None = None
    center: Annotated[Frequency, Field(le=1e13)] | None = None
    sample_rate: Annotated[SampleRate, Field(ge=1e-3, le=1e12)] | None = None
    stream: Annotated[int, Field(ge=0)] | None = None
    """Which of a SigMF recording's interleaved streams to read, from 0."""
    keep_dc: bool = False
    """Whether a DC spike in IQ samples stays in the levels."""
    format: Annotated[str, AfterValidator(_known_format)] | None = None
