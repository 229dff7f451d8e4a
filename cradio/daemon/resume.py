"""Keeps a running controller's checkpoint up to date, and carries on from it.

A node that can be steered and has no checkpoint still keeps its orders: in a checkpoint of nothing
else, beside its socket.
"""

import asyncio
import contextlib
import json
import math
import time
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any

import structlog

from cradio.background.readahead import in_thread
from cradio.background.slices import in_slices
from cradio.control.loop import AnyLoop
from cradio.daemon.carry import Carry, describe_run
from cradio.daemon.config import Config
from cradio.errors import InputError
from cradio.policies.spec import PolicySpec
from cradio.slot.stats import Stat
from cradio.storage.checkpoint import Checkpoint, CheckpointFile, Encoded

log = structlog.get_logger()

_SAVE_SECONDS = 20
_MEND = "put the settings back"


def _difference(saved: Any, now: Any) -> str:
    if isinstance(saved, list) and isinstance(now, list):
        if len(saved) != len(now):
            return f"{len(saved)} of them there, {len(now)} now"
        saved, now = next(pair for pair in zip(saved, now, strict=True) if pair[0] != pair[1])
    return (
        f"{json.dumps(saved, ensure_ascii=False)} there, {json.dumps(now, ensure_ascii=False)} now"
    )


def _check_same_run(file: CheckpointFile, saved: Checkpoint, now: dict[str, Any]) -> None:
    run = dict(saved.run)
    try:
        run["policy"] = str(PolicySpec.parse(run["policy"]))  # as this release spells it
    except (InputError, KeyError) as error:
        raise file.refusal(f"has an unusable policy ({error})", "install it") from None
    for key in ("policy", "source", "rewards", "seed"):
        if run.get(key) != now[key]:
            cause = f"does not match in its {key}: {_difference(run.get(key), now[key])}"
            raise file.refusal(cause, _MEND)


class Keeper:
    """Its caller enters `file` before anything is saved, and then has it `read`."""

    _controller: AnyLoop

    def __init__(self, config: Config) -> None:
        self._config = config
        kept, control = config.settings.checkpoint, config.settings.control
        self._whole = kept is not None
        self._orders_file = CheckpointFile(Path(f"{control.socket}.orders")) if control else None
        self.file = CheckpointFile(kept.path) if kept else self._orders_file
        self.resumes = False
        self._saved: Checkpoint | None = None
        self._writing: Future[None] | None = None
        self._saving = asyncio.Lock()
        self._replanned = asyncio.Event()
        self._failures = 0
        self._failing = False
        self._saved_at = math.nan
        self.notices: list[str] = []

    def read(self) -> Config:
        """The settings. Where they give no seed, the one that was drawn for the first run holds."""
        self._saved = saved = self.file.read() if self._whole and self.file else None
        self.resumes = saved is not None
        if saved is None:
            self._saved = self._orders_file.read() if self._orders_file else None
        elif self._config.settings.seed is None:
            self._config = replace(self._config, seed=saved.run.get("seed", self._config.seed))
        return self._config

    def resume(self, controller: AnyLoop) -> None:
        """Raises an InputError rather than use a checkpoint of another run."""
        saved, self._saved = self._saved, None
        file = self.file if self.resumes else self._orders_file
        if saved is None or file is None:
            return
        run = describe_run(self._config, controller.scoreboard.spectrum)
        if self.resumes:
            _check_same_run(file, saved, run)
        try:
            carry = Carry(saved, self._config, controller)
            if self.resumes:
                if not carry.channels.to:
                    cause = _difference(saved.run["channels"], run["channels"])
                    raise InputError(f"it shares none of its channels: {cause}")
                carry.learning()
                carry.place(strict=True)
            carry.orders()
        except InputError as error:
            raise file.refusal(f"does not match: {error}", _MEND) from None
        except (LookupError, TypeError, ValueError) as error:
            raise file.damaged(repr(error)) from None
        if self.resumes:
            self.notices.append(
                f"resumed from {file.path} after slot {controller.scoreboard.slots}; "
                "the totals include the earlier runs"
            )
        self.notices += carry.notices

    def watch(self, config: Config, controller: AnyLoop) -> None:
        if config.settings.checkpoint != self._config.settings.checkpoint:
            self._replanned.set()
        self._config, self._controller = config, controller
        self._run = describe_run(config, controller.scoreboard.spectrum)

    async def keep_saving(self) -> None:
        if self._whole and await self.save() and self._orders_file:
            with contextlib.suppress(OSError):  # what it held is in the checkpoint now
                self._orders_file.path.unlink()
        while kept := self._config.settings.checkpoint:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(kept.interval):
                    await self._replanned.wait()
            self._replanned.clear()
            await self.save()

    async def save_last(self) -> None:
        if self.file and (self._whole or self._failing) and not await self.save():
            self.notices.append(
                f"the last checkpoint could not be written to {self.file.path}; "
                "a restart goes back to the one before, if there is one"
            )

    def _state(self) -> dict[str, Any]:
        controller = self._controller
        return controller.snapshot() if self._whole else {"orders": controller.orders.snapshot()}

    async def save(self) -> bool:
        """Whether the present state is now on disk, as far as it is kept at all."""
        if (file := self.file) is None:
            return True
        try:
            async with asyncio.timeout(_SAVE_SECONDS), self._saving:
                # An abandoned save's thread goes on, and two must not share the draft file.
                while self._writing is not None and not self._writing.done():  # noqa: ASYNC110
                    await asyncio.sleep(0.005)
                await self._controller.lull()
                encoded = Encoded(Checkpoint(self._run, self._state()))
                await in_slices(encoded.steps)
                self._writing = in_thread(lambda: file.write(encoded))
                await asyncio.wrap_future(self._writing)
        except Exception as error:  # a full disk, or a plug-in whose snapshot is not JSON
            self._failures += 1
            self._failing = True
            cause = str(error) or f"the disk did not answer in {_SAVE_SECONDS} s"
            log.error("cannot write the checkpoint", path=str(file.path), error=cause)
        else:
            if self._failing:
                log.info("checkpoints are written again", path=str(file.path))
            self._failing = False
            self._saved_at = time.time()
        return not self._failing

    def stats(self) -> list[Stat]:
        if not self._whole:
            return []
        return [
            Stat("checkpoint_failures_total", "Checkpoints that were not written.", self._failures),
            Stat("checkpoint_ok", "0 if the last checkpoint was not written.", not self._failing),
            Stat(
                "checkpoint_last_success_timestamp_seconds",
                "When a checkpoint was last written.",
                self._saved_at,
            ),
        ]
