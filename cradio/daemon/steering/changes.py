"""Sorts the differences between two settings: those that a reload applies, and the others."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from cradio.daemon.config import Config

_RESTART = ("node", "policy file", "metrics", "control", "decisions", "checkpoint.path")
_NEW_CHECKPOINT = ("seed", "policy", "source.kind", "source.path")
"""A change of these needs a restart with a new checkpoint."""
_WITHOUT_NEW_PARTS = ("log", "checkpoint")
"""A change of these leaves the source, the sinks and the engine as they are."""


@dataclass(frozen=True, slots=True)
class Changes:
    """It names keys but never their values, which may be secret."""

    config: Config
    """The new settings, with the old value of each key that must wait."""
    applied: list[str]
    waiting: list[str]

    @property
    def need_parts(self) -> bool:
        return any(not _under(key, _WITHOUT_NEW_PARTS) for key in self.applied)

    @property
    def end_checkpoint(self) -> list[str]:
        kept = self.config.settings.checkpoint
        return [key for key in self.waiting if kept and _under(key, _NEW_CHECKPOINT)]


def _under(key: str, tables: tuple[str, ...]) -> bool:
    return key in tables or key.partition(".")[0] in tables


def _keys(config: Config) -> dict[str, Any]:
    """The values are the parsed ones, so that writing one in another way is no change."""
    source = {"kind": config.source.name, **dict(config.source.settings)}
    sinks = {name: part.settings for name, part in config.sinks.items()}
    own = {"policy": str(config.policy), "source": source, "objective": config.objective}
    own["policy file"] = config.policy.code
    return dict(config.settings) | own | sinks


def _differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    for name in {**old, **new}:
        before, after = old.get(name), new.get(name)
        if isinstance(before, BaseModel | dict) and isinstance(after, BaseModel | dict):
            before, after = dict(before), dict(after)
            keys = [key for key in before | after if before.get(key) != after.get(key)]
            yield from (f"{name}.{key}" for key in (["kind"] if "kind" in keys else keys))
        elif before != after:
            yield name


def sort(old: Config, new: Config, *, logs_decisions: bool) -> Changes:
    changed = list(_differences(_keys(old), _keys(new)))
    waiting = [
        key for key in changed if _under(key, _RESTART + _NEW_CHECKPOINT) or key == "checkpoint"
    ]
    if logs_decisions and bool(old.links) != bool(new.links):  # that log's columns would differ
        waiting += [key for key in changed if key in ("links", "objective")]
    recording = getattr(old.source.settings, "path", None)
    piped = isinstance(recording, Path) and (str(recording) == "-" or recording.is_fifo())
    if piped or {"source.kind", "source.path"}.intersection(changed):
        # The rest was written for another source, or needs this one opened again.
        waiting += [key for key in changed if not _under(key, _WITHOUT_NEW_PARTS)]
        old_tables = {"log": new.settings.log, "checkpoint": new.settings.checkpoint}
        new = replace(old, settings=old.settings.model_copy(update=old_tables))

    tables = {key.partition(".")[0] for key in waiting}.intersection(dict(old.settings))
    old_tables = {name: getattr(old.settings, name) for name in tables}
    if old.settings.checkpoint and (kept := new.settings.checkpoint):
        old_tables["checkpoint"] = kept.model_copy(update={"path": old.settings.checkpoint.path})
    settings = new.settings.model_copy(update=old_tables)
    return Changes(
        replace(new, settings=settings, seed=old.seed, policy=old.policy, run=old.run),
        [key for key in changed if key not in waiting],
        [key for key in changed if key in waiting],
    )
