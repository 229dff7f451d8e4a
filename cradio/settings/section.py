"""What every table of settings is made of: the base model, field types and error messages."""

from collections.abc import Mapping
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


def _lower(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


AnyCase = BeforeValidator(_lower)
"""For a choice of words: `Annotated[Literal["request", "stream"], AnyCase]`."""

Frequency = Annotated[float, BeforeValidator(units.parse_frequency)]
SampleRate = Annotated[float, BeforeValidator(units.parse_sample_rate), Field(gt=0)]
Bitrate = Annotated[float, BeforeValidator(units.parse_bitrate), Field(gt=0)]
Duration = Annotated[float, BeforeValidator(units.parse_duration)]
Name = Annotated[str, AfterValidator(check_name)]
Port = Annotated[int, Field(ge=1, le=65535)]
FilePath = Annotated[Path, AfterValidator(_from_folder)]
"""A relative path starts at the folder of the file that gives it."""

_Model = TypeVar("_Model", bound=BaseModel)
_MAX_PROBLEMS_SHOWN = 10


def validate(
    model: type[_Model], data: object, *, table: str = "", folder: Path = Path()
) -> _Model:
    """Build `model` from `data`, or raise an InputError that names each bad key, never its value.

    `table` is put before each key, as in `source.port`.
    """
    try:
        return model.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        problems = [
            _describe(table, each["loc"], each["type"], each["msg"])
            for each in error.errors()[:_MAX_PROBLEMS_SHOWN]
        ]
        raise InputError("\n".join(problems)) from None


def _describe(table: str, location: tuple[int | str, ...], kind: str, message: str) -> str:
    place = table
    for step in location:
        place += f"[{step + 1}]" if isinstance(step, int) else f".{step}"
    if kind == "missing":
        message = "this key is required; add it"
    elif kind in ("model_type", "dict_type"):
        message = "should be a table of keys"
    message = message.removeprefix("Value error, ").removeprefix("Input ")
    return f"{place.lstrip('.')}: {message}" if place else message
