"""Checks keyword arguments. A mistake gets the message that the same flag of a command gets."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import Field

from cradio.errors import InputError, unknown
from cradio.experiments.defaults import SCENARIO_SLOTS, SCENARIO_SLOTS_WITH_LINKS
from cradio.policies.spec import PolicySpec
from cradio.settings.section import Section, validate
from cradio.slot.links import MAX_LINKS
from cradio.traces import TraceOptions

_Model = TypeVar("_Model", bound=Section)


class PlayOptions(Section):
    """What `replay` and `compare` have in common."""

    slots: Annotated[int, Field(ge=1)] | None = None
    seed: Annotated[int, Field(ge=0, lt=2**64)] = 0
    switch_cost: Annotated[int, Field(ge=0)] | None = None
    links: Annotated[int, Field(ge=1, le=MAX_LINKS)] | None = None
    retune: bool = False

    @property
    def link_count(self) -> int:
        """Only a link can move within a slot, so `retune` alone stands for one link."""
        return self.links or int(self.retune)

    @property
    def scenario_slots(self) -> int:
        return self.slots or (SCENARIO_SLOTS_WITH_LINKS if self.link_count else SCENARIO_SLOTS)


def parse_policy(policy: object) -> PolicySpec:
    """The policy comes from the caller's own code or command line, so it may name a file."""
    if not isinstance(policy, str | type):
        raise InputError(
            f'a policy is a name such as "asr:L=0.25", or a class, not a {type(policy).__name__} '
            "object; each run makes its own instance of a class"
        )
    return PolicySpec.parse(policy, load_files=True)


def path_text(path: str | os.PathLike[str]) -> str:
    """No shell has seen a path that Python code gives, so a leading ~ is expanded here."""
    if "\0" in (text := os.fspath(path)):
        raise InputError("a path cannot hold a NUL character")
    return text if os.path.lexists(text) else os.path.expanduser(text)  # noqa: PTH111 (never raises)


def flag(key: str) -> str:
    return "--" + key.removesuffix("_db").replace("_", "-")


def checked(
    model: type[_Model], values: Mapping[str, Any], notices: list[str] | None = None
) -> _Model:
    def as_flag(word: re.Match[str]) -> str:
        return flag(word[0]) if word[0] in model.model_fields else word[0]

    try:
        return validate(model, values, folder=Path(), notices=notices)
    except InputError as error:
        raise InputError(re.sub(r"(?m)^\w+", as_flag, str(error))) from None


def reading_options(given: Mapping[str, Any], others: type[Section] = Section) -> dict[str, Any]:
    """The options for reading a recording that were given, by their keys in the settings.

    `others` has the caller's remaining keywords, which are suggested too after a misspelling.
    """
    keys = {key.removesuffix("_db"): key for key in TraceOptions.model_fields}
    found: dict[str, Any] = {}
    for word, value in given.items():
        if (key := keys.get(word.removesuffix("_db"))) is None:
            raise unknown("option", word, [*others.model_fields, *keys])
        if key in found:
            raise InputError(f"{flag(key)} is given twice; keep one")
        if value is not None and value is not False:
            found[key] = value.tolist() if hasattr(value, "tolist") else value
    return {key: found[key] for key in keys.values() if key in found}


def as_words(options: Mapping[str, Any]) -> list[str]:
    """The flags that stand for these options on a command line."""
    return [
        flag(key) if each is True else f"{flag(key)}={each}"
        for key, value in options.items()
        for each in (value if isinstance(value, list | tuple) else [value])
    ]
