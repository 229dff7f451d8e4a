"""Writes a checkpoint file again and again, without holding up the slots."""

import asyncio
import math
import time
from collections.abc import Callable
from concurrent.futures import Future

from cradio.background.log import log
from cradio.background.readahead import in_thread
from cradio.background.time_slicing import collect_in_time_slices
from cradio.control.controller import Controller
from cradio.storage.checkpoint import Checkpoint, CheckpointFile, Encoded

_SAVE_SECONDS = 20


class Saver:
    def __init__(self, file: CheckpointFile) -> None:
        self.file = file
        self.failures = 0
        self.failing = False
        self.saved_at = math.nan
        self._writing: Future[None] | None = None
        self._lock = asyncio.Lock()

    async def save(self, controller: Controller, take: Callable[[], Checkpoint]) -> bool:
        """Returns whether it is on disk. `take` is called between two of the controller's slots."""
        file = self.file
        try:
            async with asyncio.timeout(_SAVE_SECONDS), self._lock:
                # An abandoned save's thread goes on, and two must not share the draft file.
                while self._writing is not None and not self._writing.done():  # noqa: ASYNC110
                    await asyncio.sleep(0.005)
                await controller.between_slots()
                encoded = Encoded(take())
                await collect_in_time_slices(encoded.steps)
                self._writing = in_thread(lambda: file.write(encoded))
                await asyncio.wrap_future(self._writing)
        except Exception as error:  # a full disk, or a plug-in whose snapshot is not JSON
            self.failures += 1
            self.failing = True
            cause = str(error) or f"the disk did not answer in {_SAVE_SECONDS} s"
            log.error(f"cannot write the {file.noun}", path=str(file.path), error=cause)
        else:
            if self.failing:
                log.info(f"{file.noun}s are written again", path=str(file.path))
            self.failing = False
            self.saved_at = time.time()
        return not self.failing
