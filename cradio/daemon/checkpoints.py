"""Keeps a running node's checkpoint up to date, and resumes from it.

A node that can be steered but has no checkpoint keeps its blocks and pins beside its socket, in a
checkpoint of nothing else.
"""

import asyncio
import contextlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from cradio.control.controller import Controller
from cradio.control.source import Source
from cradio.daemon.config import Config
from cradio.daemon.saver import Saver
from cradio.engine.migration import Migration, describe
from cradio.errors import InputError
from cradio.settings.hooks import hook
from cradio.slot.stats import Stat
from cradio.storage.checkpoint import Checkpoint, CheckpointFile

_REMEDY = "put the settings back"


def describe_run(config: Config, controller: Controller) -> dict[str, Any]:
    own = {"policy": str(config.policy), "source": config.source.name, "seed": config.seed}
    return own | describe(controller.engine)


def resume_source(controller: Controller, channels: Any, snapshot: Any, *, strict: bool) -> None:
    """`channels` are those described with the snapshot of the earlier source.

    If `strict`, the same channels must also come from the same recording or scenario.
    """
    if channels == describe(controller.engine)["channels"]:
        try:
            return controller.source.restore(snapshot)
        except InputError:
            if strict:
                raise
    return hook(controller.source, Source.adopt)(snapshot)


def _difference(saved: Any, now: Any) -> str:
    if isinstance(saved, list) and isinstance(now, list):
        if len(saved) != len(now):
            return f"{len(saved)} of them there, {len(now)} now"
        saved, now = next(pair for pair in zip(saved, now, strict=True) if pair[0] != pair[1])
    return (
        f"{json.dumps(saved, ensure_ascii=False)} there, {json.dumps(now, ensure_ascii=False)} now"
    )


class Checkpoints:
    """The caller enters `file` before anything is saved, and then calls `read`."""

    _controller: Controller

    def __init__(self, config: Config) -> None:
        self._config = config
        table, control = config.settings.checkpoint, config.settings.control
        self._keeps_all = table is not None
        self._overrides_file = CheckpointFile(Path(f"{control.socket}.orders")) if control else None
        self.file = CheckpointFile(table.path) if table else self._overrides_file
        self._saver = Saver(self.file) if self.file else None
        self.resumes = False
        self._saved: Checkpoint | None = None
        self._interval_changed = asyncio.Event()
        self.notices: list[str] = []

    def read(self) -> Config:
        """Returns the settings. If they give no seed, the one drawn for the first run holds."""
        self._saved = saved = self.file.read() if self._keeps_all and self.file else None
        self.resumes = saved is not None
        if saved is None:
            self._saved = self._overrides_file.read() if self._overrides_file else None
        elif self._config.settings.seed is None:
            self._config = replace(self._config, seed=saved.run.get("seed", self._config.seed))
        return self._config

    def resume(self, controller: Controller) -> None:
        """Raises an InputError rather than use a checkpoint of another run."""
        saved, self._saved = self._saved, None
        file = self.file if self.resumes else self._overrides_file
        if saved is None or file is None:
            return
        run = describe_run(self._config, controller)
        if self.resumes:
            self._check_same_run(file, saved, run)
        try:
            migration = Migration(saved.run, controller.engine)
            if self.resumes:
                if not migration.channels.to:
                    cause = _difference(saved.run["channels"], run["channels"])
                    raise InputError(f"it shares none of its channels: {cause}")
                migration.learning(saved.state, self._config.policy)
                resume_source(controller, saved.run["channels"], saved.state["source"], strict=True)
            if "orders" in saved.state:
                migration.overrides(saved.state["orders"])
        except InputError as error:
            raise file.refusal(f"does not match: {error}", _REMEDY) from None
        except (LookupError, TypeError, ValueError) as error:
            raise file.damaged(repr(error)) from None
        if self.resumes:
            self.notices.append(
                f"resumed from {file.path} after slot {controller.scoreboard.slots}; "
                "the totals include the earlier runs"
            )
        self.notices += migration.notices

    def _check_same_run(self, file: CheckpointFile, saved: Checkpoint, now: dict[str, Any]) -> None:
        for key in ("policy", "source", "rewards", "seed"):
            then = saved.run.get(key)
            if not (self._config.policy.matches(then) if key == "policy" else then == now[key]):
                cause = f"does not match in its {key}: {_difference(then, now[key])}"
                raise file.refusal(cause, _REMEDY)

    def watch(self, config: Config, controller: Controller) -> None:
        if config.settings.checkpoint != self._config.settings.checkpoint:
            self._interval_changed.set()
        self._config, self._controller = config, controller
        self._run = describe_run(config, controller)

    async def keep_saving(self) -> None:
        if self._keeps_all and await self.save() and self._overrides_file:
            with contextlib.suppress(OSError):  # what it held is in the checkpoint now
                self._overrides_file.path.unlink()
        while table := self._config.settings.checkpoint:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(table.interval):
                    await self._interval_changed.wait()
            self._interval_changed.clear()
            await self.save()

    async def save_last(self) -> None:
        if (saver := self._saver) and (self._keeps_all or saver.failing) and not await self.save():
            self.notices.append(
                f"the last checkpoint could not be written to {saver.file.path}; "
                "a restart goes back to the one before, if there is one"
            )

    def _take(self) -> Checkpoint:
        engine, source = self._controller.engine, self._controller.source
        if self._keeps_all:
            return Checkpoint(self._run, engine.snapshot() | {"source": source.snapshot()})
        return Checkpoint(self._run, {"orders": engine.overrides.snapshot()})

    async def save(self) -> bool:
        """Returns whether the present state is now on disk, as far as it is kept at all."""
        return self._saver is None or await self._saver.save(self._controller, self._take)

    def stats(self) -> list[Stat]:
        if not (self._keeps_all and (saver := self._saver)):
            return []
        return [
            Stat("checkpoint_failures_total", "Checkpoints that were not written.", saver.failures),
            Stat("checkpoint_ok", "0 if the last checkpoint was not written.", not saver.failing),
            Stat(
                "checkpoint_last_success_timestamp_seconds",
                "When a checkpoint was last written.",
                saver.saved_at,
            ),
        ]
