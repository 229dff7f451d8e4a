"""Long work on the event loop, a slice at a time, so that a slot waits for one slice at most.

A thread would do worse. It holds the interpreter all the same, and takes it again whenever the
slot lets go of it, which is at each system call and at most calls of NumPy.
"""

import asyncio
import time
from collections.abc import Iterable
from typing import TypeVar

_T = TypeVar("_T")
_SLICE_SECONDS = 0.0001
_SHARE = 1 / 8
"""Of the time that others took since the last slice, so that a loop at full speed starves none."""


async def in_slices(pieces: Iterable[_T]) -> list[_T]:
    """All the pieces. Making one should take about a tenth of a millisecond."""
    made = []
    until = time.monotonic() + _SLICE_SECONDS
    for piece in pieces:
        made.append(piece)
        if (paused := time.monotonic()) > until:
            await asyncio.sleep(0)
            now = time.monotonic()
            until = now + max(_SLICE_SECONDS, _SHARE * (now - paused))
    return made
