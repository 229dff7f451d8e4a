"""A policy by name, with its options checked: what `asr:L=0.25,guard=false` stands for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from cradio.errors import InputError
from cradio.policies.base import Policy, Problem
from cradio.settings import registry
from cradio.settings.section import Section, validate


@dataclass(frozen=True, slots=True)
class PolicySpec:
    name: str
    kind: type[Policy]
    options: Section

    @classmethod
    def parse(cls, text: str, more_options: Mapping[str, object] | None = None) -> Self:
        name, _, listed = text.partition(":")
        name = name.strip().lower()
        pairs: list[tuple[str, object]] = []
        for item in filter(str.strip, listed.split(",")):
            key, equals, value = item.partition("=")
            if not equals:
                raise InputError(
                    f"in the policy {text!r}, {item.strip()!r} is not key=value; "
                    "write it like asr:L=0.25,guard=false"
                )
            pairs.append((key.strip(), value.strip()))
        pairs += (more_options or {}).items()
        if len(dict(pairs)) < len(pairs):
            raise InputError(f"an option of the policy {text!r} is given twice; keep one")
        kind = registry.load("policies", name, "policy")
        return cls(name, kind, validate(kind.Options, dict(pairs), table=f"policy {name}"))

    def __str__(self) -> str:
        """The shortest text that parses to this spec."""
        changed = self.options.model_dump(mode="json", by_alias=True, exclude_defaults=True)
        listed = ",".join(f"{key}={_spell(value)}" for key, value in changed.items())
        return f"{self.name}:{listed}" if listed else self.name

    def build(self, problem: Problem) -> Policy:
        return self.kind(problem, self.options)


def _spell(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
