"""Runs long work on the event loop in short time slices, so that a slot waits for one at most.

A thread would delay the slots more. It too holds the interpreter's lock, and takes it back whenever
the slot releases it, which happens at each system call and at most calls of NumPy.
"""

import asyncio
import time
from collections.abc import Iterable
from typing import TypeVar

_T = TypeVar("_T")
_SLICE_SECONDS = 0.0001
_SHARE = 1 / 8
"""A slice lasts at least this share of the pause before it, so that slots at full speed, which
seldom yield, cannot starve the work."""


async def collect_in_time_slices(chunks: Iterable[_T]) -> list[_T]:
    """Returns all the chunks. Making one should take about a tenth of a millisecond."""
    made = []
    until = time.monotonic() + _SLICE_SECONDS
    for chunk in chunks:
        made.append(chunk)
        if (paused := time.monotonic()) > until:
            await asyncio.sleep(0)
            now = time.monotonic()
            until = now + max(_SLICE_SECONDS, _SHARE * (now - paused))
    return made
