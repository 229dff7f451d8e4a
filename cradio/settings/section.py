"""What every table of settings is made of: the base model, field types and error messages."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from cradio.errors import InputError, unknown
from cradio.settings import units
from cradio.slot.channels import check_name

_LEAST_LIKELY_CENTER_HZ = 100e3  # 60 GHz, written in MHz, is below it
_LEAST_LIKELY_HZ = 1e3
_LEAST_SUSPECT_SECONDS = 10


class Section(BaseModel):
    """A table of settings. An unknown key is an error that suggests the nearest one."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        hide_input_in_errors=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, data: Any) -> Any:
        # Case is ignored because environment variables cannot keep it.
        if not isinstance(data, Mapping):
            return data
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        spelling = {key.lower(): key for key in keys}
        matched = {}
        for key, value in data.items():
            known = spelling.get(str(key).lower())
            if known is None:
                raise unknown("key", str(key), keys)
            if known in matched:
                raise InputError(f"the key {known!r} is given twice; keep one")
            matched[known] = value
        return matched


def _from_folder(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise InputError("a path cannot hold a NUL character")
    if str(path) == "-" or not info.context:
        return path
    try:
        return Path(info.context["folder"], path.expanduser())
    except RuntimeError:  # "~name" where no such user exists is an ordinary file name
        return Path(info.context["folder"], path)


def _note_doubt(info: ValidationInfo, key: str, written: str, advice: str) -> None:
    if info.context:
        info.context.get("doubts", {}).setdefault(key, []).append((written, advice))


def _hertz(parse: Callable[[object], float]) -> BeforeValidator:
    """Notes a bare number that is too small to be meant as hertz. A unit settles it."""

    def read(value: object, info: ValidationInfo) -> float:
        hertz, key = parse(value), info.field_name or "a frequency"
        least = _LEAST_LIKELY_CENTER_HZ if "center" in key else _LEAST_LIKELY_HZ
        if 0 < hertz < least and not str(value).strip()[-1].isalpha():
            number = f"{hertz:.12g}"
            advice = (
                f"has no unit and is taken as {number} Hz; "
                f'write "{number} MHz" or "{number} kHz" if that is meant, or else "{number} Hz"'
            )
            _note_doubt(info, key, number, advice)
        return hertz

    return BeforeValidator(read)


def _short_duration(value: object, info: ValidationInfo) -> float:
    """Notes minutes written as `m`, and many seconds without a unit. Milliseconds are likelier."""
    seconds, text = units.parse_duration(value), str(value).strip().lower()
    in_minutes = text.endswith("m")
    if (in_minutes and seconds) or (text[-1].isdigit() and seconds >= _LEAST_SUSPECT_SECONDS):
        number, unit = (text[:-1].strip(), "min") if in_minutes else (text, "s")
        advice = (
            f"is taken as {number} {'minutes' if in_minutes else 'seconds'}, which may be a typo; "
            f'write "{number}ms" if milliseconds are meant, or else "{number}{unit}"'
        )
        _note_doubt(
            info, info.field_name or "a duration", f'"{text}"' if in_minutes else text, advice
        )
    return seconds


def _lower(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


AnyCase = BeforeValidator(_lower)
"""For a choice of words: `Annotated[Literal["request", "stream"], AnyCase]`."""

Frequency = Annotated[float, _hertz(units.parse_frequency)]
SampleRate = Annotated[float, _hertz(units.parse_sample_rate), Field(gt=0)]
Bitrate = Annotated[float, BeforeValidator(units.parse_bitrate), Field(gt=0)]
Duration = Annotated[float, BeforeValidator(units.parse_duration)]
ShortDuration = Annotated[float, BeforeValidator(_short_duration)]
"""A duration that is usually given in milliseconds."""
Name = Annotated[str, AfterValidator(check_name)]
Port = Annotated[int, Field(ge=1, le=65535)]
FilePath = Annotated[Path, AfterValidator(_from_folder)]
"""A relative path starts at the folder of the file that gives it."""

_Model = TypeVar("_Model", bound=BaseModel)
_MAX_PROBLEMS_SHOWN = 10


def validate(
    model: type[_Model],
    data: object,
    *,
    table: str = "",
    folder: Path = Path(),
    notices: list[str] | None = None,
) -> _Model:
    """Build `model` from `data`, or raise an InputError that names each bad key, never its value.

    `table` is put before each key, as in `source.port`. `notices` gets what is allowed but
    probably not meant.
    """
    doubts: dict[str, list[tuple[str, str]]] = {}
    try:
        made = model.model_validate(data, context={"folder": folder, "doubts": doubts})
    except ValidationError as error:
        problems = [
            _describe(table, each["loc"], each["type"], each["msg"])
            for each in error.errors()[:_MAX_PROBLEMS_SHOWN]
        ]
        raise InputError("\n".join(problems)) from None
    if notices is not None:
        notices += [_doubt(table, key, values) for key, values in doubts.items()]
    return made


def _doubt(table: str, key: str, values: list[tuple[str, str]]) -> str:
    written, advice = values[0]
    more = f" (and {len(values) - 1} more like it)" if len(values) > 1 else ""
    return f"{f'{table}.{key}'.lstrip('.')} = {written}{more} {advice}"


def _describe(table: str, location: tuple[int | str, ...], kind: str, message: str) -> str:
    place = table
    for step in location:
        place += f"[{step + 1}]" if isinstance(step, int) else f".{step}"
    if kind == "missing":
        message = "this key is required; add it"
    elif kind in ("model_type", "dict_type"):
        message = "should be a table of keys"
    elif kind == "tuple_type":
        message = 'should be a list; write names as ["a"], and each table under [[double brackets]]'
    elif kind == "too_short":
        message = "this list is empty; fill it, or leave the key out"
    message = message.removeprefix("Value error, ").removeprefix("Input ")
    return f"{place.lstrip('.')}: {message}" if place else message
