"""Keeps a running controller's checkpoint up to date, and carries on from it."""

import asyncio
import json
import math
import time
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import structlog

from cradio.background.readahead import in_thread
from cradio.control.loop import AnyLoop
from cradio.daemon.config import Config
from cradio.errors import InputError
from cradio.policies.spec import PolicySpec
from cradio.slot.spectrum import Spectrum
from cradio.slot.stats import Stat
from cradio.storage.checkpoint import Checkpoint, CheckpointFile

log = structlog.get_logger()

_SAVE_SECONDS = 20


def with_saved_seed(config: Config, saved: Checkpoint | None) -> Config:
    """Where the settings give no seed, the one that was drawn for the first run holds."""
    if saved is None or config.settings.seed is not None:
        return config
    return replace(config, seed=saved.run.get("seed", config.seed))


def _describe_run(config: Config, spectrum: Spectrum) -> dict[str, Any]:
    return {
        "policy": str(config.policy),
        "source": config.source.name,
        "channels": [[each.name, each.center_hz, each.width_hz] for each in spectrum.channels],
        "rewards": list(spectrum.rewards),
        "regret_basis": spectrum.basis,
        "seed": config.seed,
        "links": [link.name for link in config.links],
    }


def _difference(saved: Any, now: Any) -> str:
    if isinstance(saved, list) and isinstance(now, list):
        if len(saved) != len(now):
            return f"{len(saved)} of them there, {len(now)} now"
        saved, now = next(pair for pair in zip(saved, now, strict=True) if pair[0] != pair[1])
    return (
        f"{json.dumps(saved, ensure_ascii=False)} there, {json.dumps(now, ensure_ascii=False)} now"
    )


class Keeper:
    def __init__(self, file: CheckpointFile, config: Config, controller: AnyLoop) -> None:
        self._file = file
        self._controller = controller
        self._run = _describe_run(config, controller.scoreboard.spectrum)
        self._writing: Future[None] | None = None
        self._failures = 0
        self._failing = False
        self._saved_at = math.nan
        self.notices: list[str] = []

    def resume(self, saved: Checkpoint) -> None:
        """Raises an InputError rather than use a part of the checkpoint."""
        run = {"links": [], **saved.run}
        try:
            run["policy"] = str(PolicySpec.parse(run["policy"]))  # as this release spells it
        except (InputError, KeyError) as error:
            raise self._file.refusal(f"has an unusable policy ({error})", "install it") from None
        mend = "put the settings back"
        for key, now in self._run.items():
            if run.get(key) != now:
                cause = f"does not match in its {key}: {_difference(run.get(key), now)}"
                raise self._file.refusal(cause, mend)
        try:
            self._controller.restore(saved.state)
        except InputError as error:
            raise self._file.refusal(f"does not match: {error}", mend) from None
        except (LookupError, TypeError, ValueError) as error:
            raise self._file.damaged(repr(error)) from None
        self.notices.append(
            f"resumed from {self._file.path} after slot {self._controller.scoreboard.slots}; "
            "the totals include the earlier runs"
        )

    async def keep_saving(self, interval: float) -> None:
        while True:
            await self._save()
            await asyncio.sleep(interval)

    async def save_last(self) -> None:
        await self._save()
        if self._failing:
            self.notices.append(
                f"the last checkpoint could not be written to {self._file.path}; "
                "a restart goes back to the one before, if there is one"
            )

    async def _save(self) -> None:
        try:
            async with asyncio.timeout(_SAVE_SECONDS):
                # An abandoned save's thread goes on, and two must not share the draft file.
                while self._writing is not None and not self._writing.done():  # noqa: ASYNC110
                    await asyncio.sleep(0.005)
                checkpoint = Checkpoint(self._run, self._controller.snapshot())
                self._writing = in_thread(lambda: self._file.write(checkpoint))
                await asyncio.wrap_future(self._writing)
        except Exception as error:  # a full disk, or a plug-in whose snapshot is not JSON
            self._failures += 1
            self._failing = True
            cause = str(error) or f"the disk did not answer in {_SAVE_SECONDS} s"
            log.error("cannot write the checkpoint", path=str(self._file.path), error=cause)
        else:
            if self._failing:
                log.info("checkpoints are written again", path=str(self._file.path))
            self._failing = False
            self._saved_at = time.time()

    def stats(self) -> list[Stat]:
        return [
            Stat("checkpoint_failures_total", "Checkpoints that were not written.", self._failures),
            Stat("checkpoint_ok", "0 if the last checkpoint was not written.", not self._failing),
            Stat(
                "checkpoint_last_success_timestamp_seconds",
                "When a checkpoint was last written.",
                self._saved_at,
            ),
        ]
