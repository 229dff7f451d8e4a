"""Loads the settings file, applies the variables that override it, and finds its parts."""

import os
import re
import secrets
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from cradio.control.context import Context
from cradio.control.sink import Sink
from cradio.control.source import Source
from cradio.daemon.tables import ControlSettings, Settings
from cradio.engine.setup import Rule
from cradio.errors import InputError, unknown
from cradio.policies.spec import PolicySpec
from cradio.settings import registry
from cradio.settings.hooks import ignored_hooks
from cradio.settings.section import (
    validate,
)
from cradio.settings.tomlfile import read_toml
from cradio.settings.units import format_time
from cradio.slot.channels import Channel, check_channels, name_matcher
from cradio.slot.links import Link, Objective

_STRAYED = re.compile(r"(?m)(: unknown key '(?:node|seed|objective|channels|links|rules)').*")
_PUT_ABOVE = r"\1; put it above the first [table] of the file"


_Kind = TypeVar("_Kind", Source, Sink)


@dataclass(frozen=True, slots=True)
class Part(Generic[_Kind]):
    """A registered source or sink, with its own settings checked."""

    name: str
    kind: type[_Kind]
    settings: Any

    def build(self, context: Context) -> _Kind:
        return self.kind(self.settings, context)


@dataclass(frozen=True, slots=True)
class Config:
    settings: Settings
    seed: int
    """That of the settings, or else one drawn at random."""
    channels: tuple[Channel, ...]
    policy: PolicySpec
    source: Part[Source]
    sinks: Mapping[str, Part[Sink]]
    notices: list[str]
    path: Path | None = None
    """The settings file, if they come from a regular one."""
    reread: Callable[[], "Config"] | None = None
    """Loads the same file again, where there is one."""
    run: str = field(default_factory=lambda: secrets.token_hex(6))
    """The id of this start of the daemon."""

    @property
    def links(self) -> tuple[Link, ...]:
        return tuple(
            Link(each.name, each.channels, each.dwell, each.retune) for each in self.settings.links
        )

    @property
    def rules(self) -> tuple[Rule, ...]:
        return tuple(Rule(**dict(each)) for each in self.settings.rules)

    @property
    def objective(self) -> Objective:
        return self.settings.objective or ("goodput" if self.settings.links else "idle")

    def context(self, kept: Mapping[str, Sink] | None = None) -> Context:
        """A context with the sinks of the settings: those `kept`, and the others made unopened."""
        slot = self.settings.slot
        sinks: dict[str, Sink] = {}
        context = Context(
            self.settings.node,
            self.seed,
            self.channels,
            slot.duration,
            slot.switch_cost,
            sinks,
            self.links,
            slot.quiet,
            self.run,
        )
        for name, part in self.sinks.items():
            sinks[name] = kept[name] if kept and name in kept else part.build(context)
        return context


def load(path: Path | None, *, policy: str | None = None, seed: int | None = None) -> Config:
    """The file, under the environment, under `policy` and `seed` from the command line."""
    notices: list[str] = []
    tables = read_toml(path, notices) if path else {}
    # It is parsed here so that a mistake in it is not blamed on the file.
    spec = None if policy is None else PolicySpec.parse(policy, load_files=True)
    variables: list[str] = []
    try:
        tables = _lower_keys(tables)
        variables = _override(tables, os.environ)
        folder = path.parent if path else Path()
        config = build(tables, folder=folder, policy=spec, seed=seed)
    except InputError as error:
        origin = " with ".join(filter(None, [str(path or ""), ", ".join(variables)]))
        lines = _STRAYED.sub(_PUT_ABOVE, str(error)).replace("\n", "\n  ")
        raise InputError(f"{origin}: {lines}" if origin else lines) from None
    if path and "source" not in tables:
        notices.append(f"{path} has no [source], so the channels are simulated")
    config.notices.extend(notices)
    if path and path.is_file():
        return replace(config, path=path, reread=partial(load, path, policy=policy, seed=seed))
    return config


def control_socket(path: Path) -> Path:
    """It reads `[control]` alone, so that a mistake in another table cannot hold up a block."""
    if path.is_socket():
        return path
    try:
        tables = _lower_keys(read_toml(path, []))
    except InputError as error:
        way_out = ". The daemon's socket may be named in its place" * path.is_file()
        raise InputError(f"{error}{way_out}") from None
    _override(tables, {k: v for k, v in os.environ.items() if k.startswith("CRADIO_CONTROL__")})
    if "control" not in tables:
        raise InputError(
            f'{path} has no [control] table; add one with socket = "cradio.sock", and restart'
        )
    return validate(ControlSettings, tables["control"], table="control", folder=path.parent).socket


def log_table() -> dict[str, Any]:
    """`[log]` as the environment gives it, for a command that takes nothing else from it."""
    tables: dict[str, Any] = {}
    _override(tables, {k: v for k, v in os.environ.items() if k.startswith("CRADIO_LOG__")})
    return dict(tables.get("log", {}))


def build(
    tables: Mapping[str, Any],
    *,
    folder: Path = Path(),
    policy: str | PolicySpec | None = None,
    seed: int | None = None,
) -> Config:
    """Check the tables of a settings file. Relative paths start at `folder`."""
    core = dict(tables) if seed is None else {**tables, "seed": seed}
    sinks: dict[str, Part[Sink]] = {}
    notices: list[str] = []
    for name in tables:
        if name in Settings.model_fields:
            continue
        if name not in registry.registered("sinks"):
            raise unknown("key", name, [*Settings.model_fields, *registry.registered("sinks")])
        kind = registry.load("sinks", name, "sink")
        own = validate(kind.Settings, core.pop(name), table=name, folder=folder, notices=notices)
        sinks[name] = Part(name, kind, own)
        notices += ignored_hooks(kind, Sink)
    settings = validate(Settings, core, folder=folder, notices=notices)

    channels = tuple(Channel(c.name, c.center, c.width, c.bitrate) for c in settings.channels)
    if channels:
        check_channels(channels)
    for name, count in Counter(link.name for link in settings.links).most_common(1):
        if count > 1:
            raise InputError(f"two links are named {name!r}; rename one")
    settings = _with_matched_names(settings)
    options = _lower_keys(settings.policy)
    if policy is None:
        name = str(options.pop("name", "asr"))
        spec = PolicySpec.parse(name, options, load_files=True, folder=folder)
    else:
        spec = PolicySpec.parse(policy, load_files=True) if isinstance(policy, str) else policy
    if settings.checkpoint:
        spec.require_checkpoints()
    notices += spec.notices
    notices += [
        f"the permit of rule {number} ended at {format_time(rule.until)}, "
        "so its channels get no grant"
        for number, rule in enumerate(settings.rules, 1)
        if rule.until is not None and rule.until <= time.time()
    ]
    source = _source(settings.source or {"kind": "simulated"}, folder, notices)
    seed = secrets.randbits(31) if settings.seed is None else settings.seed
    return Config(settings, seed, channels, spec, source, sinks, notices)


def _with_matched_names(settings: Settings) -> Settings:
    match = name_matcher(channel.name for channel in settings.channels)
    tables = {
        key: tuple(
            each.model_copy(update={"channels": tuple(map(match, each.channels))})
            for each in getattr(settings, key)
        )
        for key in ("links", "rules")
    }
    return settings.model_copy(update=tables)


def _source(table: Mapping[str, Any], folder: Path, notices: list[str]) -> Part[Source]:
    keys = _lower_keys(table)
    if "kind" not in keys:
        kinds = ", ".join(sorted(registry.registered("sources")))
        raise InputError(f"source.kind: this key is required; choose from {kinds}")
    name = str(keys.pop("kind")).strip().lower()
    kind = registry.load("sources", name, "source kind")
    own = validate(kind.Settings, keys, table="source", folder=folder, notices=notices)
    notices += ignored_hooks(kind, Source)
    return Part(name, kind, own)


def _lower_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() in lowered:
            raise InputError(f"the key {key!r} is given twice; keep one")
        lowered[key.lower()] = value
    return lowered


def _override(tables: dict[str, Any], environment: Mapping[str, str]) -> list[str]:
    """Apply variables such as CRADIO_MQTT__PASSWORD, and return their names."""
    applied = []
    # Passwords go last: one that is left in the environment must not switch its table on.
    for variable in sorted(environment, key=lambda name: (name.endswith("PASSWORD"), name)):
        *parents, key = variable.removeprefix("CRADIO_").lower().split("__")
        if not variable.startswith("CRADIO_") or not (parents or key in ("node", "seed")):
            continue
        if key == "password" and parents[0] not in tables:
            continue
        table = tables
        for parent in parents:
            inner = table.get(parent, {})
            if not isinstance(inner, dict):
                raise InputError(f"{variable} cannot be set: {parent!r} is not a table")
            if parent == "source" and not inner:
                inner = {"kind": "simulated"}
            table[parent] = _lower_keys(inner)
            table = table[parent]
        table[key] = environment[variable]
        applied.append(variable)
    return applied
