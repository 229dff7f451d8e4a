"""Keeps the engine's record on disk, so that grants stay safe through a restart or a crash.

The file holds the blocks and pins, the rules' accounts, and how long the grants given may last. It
does not depend on `[checkpoint]` or `[control]`, since removing those must not end a block. It is
named after the settings file and the node, and its lock shows that a daemon is running them.
"""

import asyncio
import hashlib
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

from cradio.control.clock import now
from cradio.control.controller import Controller
from cradio.daemon.config import Config
from cradio.daemon.saver import Saver
from cradio.engine import record
from cradio.engine.migration import Migration, describe
from cradio.engine.setup import Now
from cradio.errors import InputError
from cradio.slot.stats import Stat
from cradio.storage.checkpoint import Checkpoint, CheckpointFile, InUseError
from cradio.storage.lock import is_locked
from cradio.storage.terminal import some

_REMEDY = "to start without its blocks and airtime accounts"


def _digest(text: object) -> str:
    return hashlib.sha256(os.fsencode(str(text))).hexdigest()[:8]


def _folders(settings: Path) -> Iterator[Path]:
    """Where the file may be, the most wanted first."""
    if service := os.environ.get("STATE_DIRECTORY"):  # systemd sets it
        yield Path(service.partition(":")[0])
    yield settings.parent
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    yield Path(home, "cradio", _digest(settings.parent))


def _exists(path: Path) -> bool:
    """Unlike `Path.exists`, it raises nothing in a folder that is closed to this user."""
    return os.access(path, os.F_OK)


def _can_create_in(folder: Path) -> bool:
    return os.access(next(filter(_exists, (folder, *folder.parents))), os.W_OK)


@cache
def _boot_id() -> str | None:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return None


def _same_node(one: Path, other: Path) -> bool:
    return one.suffixes[-2] == other.suffixes[-2]


def _includes(path: Path, other: Path) -> bool:
    """Whether the run that wrote this file had taken over the other one, and so supersedes it."""
    saved = _file(path).read() if _same_node(path, other) else None
    return saved is not None and other.name in saved.state.get("includes", ())


def _file(path: Path) -> CheckpointFile:
    return CheckpointFile(path, "state file", _REMEDY)


class StateFile(ExitStack):
    """It does nothing for settings that come from no file. Leaving it releases its lock."""

    _controller: Controller

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._config = config
        self._paths: list[Path] = []
        if config.path:
            name = f"{config.path.name}.{_digest(config.settings.node)}.state"
            self._paths = [folder.absolute() / name for folder in _folders(config.path.resolve())]
        self.path = next((each for each in self._paths if _can_create_in(each.parent)), None)
        self._saver: Saver | None = None
        self._given_up = not config.path
        self._included: set[str] = set()  # the names of the files that this run took over
        self._renewing = asyncio.Lock()
        self.notices: list[str] = []

    @property
    def _publishes_grants(self) -> bool:
        return bool(self._config.links and self._config.sinks)

    @property
    def is_needed(self) -> bool:
        config = self._config
        wanted = config.settings.control or config.rules or self._publishes_grants
        return not self._given_up and bool(wanted or any(map(_exists, self._paths)))

    def claim(self, config: Config) -> None:
        """Take the lock if these settings need the file, or raise an InputError."""
        self._config = config
        if self._saver or not self.is_needed:
            return
        try:
            if self.path is None:
                folders = some([str(each.parent) for each in self._paths])
                raise InputError(f"cannot write a state file in any of {folders}")
            with suppress(OSError):  # taking the lock says what is wrong
                self.path.parent.mkdir(parents=True, exist_ok=True)
            self._saver = Saver(self.enter_context(_file(self.path)))
        except InputError as error:
            if isinstance(error, InUseError) and self._publishes_grants:
                raise InputError(
                    f"another cradio is already running as the node {self._config.settings.node!r} "
                    "with these settings; stop it, or give this one another node name"
                ) from None
            if self._config.rules and self._publishes_grants:
                raise InputError(
                    f"{error}. Rules need that file to hold through a restart"
                ) from None
            self._given_up = True
            cause = str(error).partition(";")[0]
            self.notices.append(
                f"{cause}, so blocks are kept only in the checkpoint or beside the socket"
            )

    def resume(self, controller: Controller) -> None:
        own = next((each for each in (self.path, *self._paths) if each and _exists(each)), None)
        written = own.stat().st_mtime if own else -math.inf
        newer = [p for p in self._related() if p.stat().st_mtime > written and not is_locked(p)]
        if own and not (self._publishes_grants and any(_includes(each, own) for each in newer)):
            self._resume_from(own, controller)
        for other in newer:
            self._consider(other, controller)
        blocked = list(controller.engine.overrides.snapshot()["blocked"])
        if blocked and not self._config.settings.control:
            self.notices.append(
                f"still blocked from an earlier run: {some(blocked)}; add a [control] table to "
                "unblock with cradio ctl"
            )

    def _resume_from(self, path: Path, controller: Controller) -> None:
        if saved := (file := _file(path)).read():
            try:
                migration = Migration(saved.run, controller.engine)
                seconds, exact = record.elapsed(saved.state["clock"], _boot_id(), moment := now())
                record.resume(
                    controller.engine,
                    migration,
                    saved.state["record"],
                    moment,
                    seconds,
                    exact=exact,
                )
            except (LookupError, TypeError, ValueError) as error:
                raise file.damaged(repr(error)) from None
            self._included |= {path.name, *saved.state.get("includes", ())}
            self.notices += migration.notices
            rules = controller.engine.rules
            if "may_grant" in saved.state["record"] and rules and rules.has_memory:
                self.notices.append(
                    "the last run has not stopped cleanly, so every hold-off starts anew, and its "
                    "last seconds count as airtime; cradio ctl status shows what is left"
                )

    def _related(self) -> list[Path]:
        """The state files of this node's other settings, and of these settings' other nodes."""
        if not (self.path and self._config.path):
            return []
        return [
            path
            for path in sorted(self.path.parent.glob("*.????????.state"))
            if path != self.path
            and (_same_node(path, self.path) or path.name.startswith(f"{self._config.path.name}."))
        ]

    def _consider(self, other: Path, controller: Controller) -> None:
        """What a node has promised holds also after its settings were renamed or copied."""
        assert self.path
        if _same_node(other, self.path) and self._publishes_grants:
            self._resume_from(other, controller)
            self.notices.append(f"this node last ran with other settings; it also obeys {other}")
            return
        with suppress(InputError, LookupError, TypeError):
            saved = _file(other).read()
            if saved and (names := list(saved.state["record"]["overrides"]["blocked"])):
                self.notices.append(
                    f"{other} has blocks of {some(names)} for another settings file or node name; "
                    f"to take them over, rename it to {self.path.name}"
                )

    def watch(self, config: Config, controller: Controller) -> None:
        self._config, self._controller = config, controller

    async def renew(self) -> bool:
        """Write the record ahead of the coming grants. Returns whether it is on disk."""
        async with self._renewing:
            controller = self._controller
            if self._saver is None:
                return True
            grants, until = controller.engine.grants, -math.inf

            def take() -> Checkpoint:
                nonlocal until
                opening, until = record.opening(controller.engine, moment := now())
                return self._checkpoint(controller, opening, moment)

            if saved := await self._saver.save(controller, take):
                grants.recorded_until = until
            return saved

    async def before_slots(self) -> None:
        if self._saver:
            self._controller.engine.grants.recorded_until = -math.inf
            await self.renew()

    async def keep_renewing(self) -> None:
        while True:
            await asyncio.sleep(record.RENEW_SECONDS)
            engine = self._controller.engine
            if self._saver and record.needs_renewal(engine):
                await self.renew()

    async def save_last(self) -> None:
        """The slots have ended, so the next run need not assume the worst."""
        controller = self._controller

        def take() -> Checkpoint:
            moment = now()
            return self._checkpoint(controller, record.closing(controller.engine, moment), moment)

        if self._saver:
            await self._saver.save(controller, take)

    def _checkpoint(
        self, controller: Controller, taken: Mapping[str, Any], moment: Now
    ) -> Checkpoint:
        clock = {"boot": _boot_id(), **moment._asdict()}
        state = {"record": taken, "clock": clock, "includes": sorted(self._included)}
        return Checkpoint(describe(controller.engine), state)

    def stats(self) -> list[Stat]:
        about = "0 if the state file could not be written."
        return [Stat("state_file_ok", about, not self._saver.failing)] if self._saver else []
