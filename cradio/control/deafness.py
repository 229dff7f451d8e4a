"""Notices that no slot has been observed for too long, whatever the reason."""

import asyncio
import time
from collections.abc import Callable
from typing import Final

DEFAULT_SECONDS: Final = 2.0
DEFAULT_SLOTS: Final = 20


class Deafness:
    def __init__(self, after: float, changed: Callable[[], None]) -> None:
        self.after = after
        self.deaf = False
        self.spells = 0
        self.heard_at = time.monotonic()
        """The loop sets this with each observed slot, and calls `end` if the node was deaf."""
        self._changed = changed

    async def watch(self) -> None:
        """It has a task of its own, since a source that hangs holds up the slots."""
        self.heard_at = time.monotonic()
        while True:
            left = self.heard_at + self.after - time.monotonic()
            if left <= 0 and not self.deaf:
                self.deaf = True
                self.spells += 1
                self._changed()
            await asyncio.sleep(left if left > 0 else self.after)

    def end(self) -> None:
        self.deaf = False
        self._changed()
