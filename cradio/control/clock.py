"""The slot clock: absolute deadlines, so that lateness never adds up to drift."""

import asyncio
import contextlib
import ctypes
import math
import os
import sys
import time
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from cradio.engine.setup import Now
from cradio.errors import InputError
from cradio.settings.units import format_duration

DEFAULT_SLOT_SECONDS = 0.01
SHORTEST_SLOT = 50e-6
LONGEST_SLOT = 86400.0
_NANO = 10**9


def now() -> Now:
    """The wall clock is read first, so that the Unix end of a grant errs early."""
    return Now(time.time(), time.monotonic())


@dataclass(slots=True)
class Lateness:
    """A histogram of how long after its deadline each slot began, in seconds."""

    bounds: Sequence[float] = (5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.1, 1, math.inf)
    counts: list[int] = field(default_factory=lambda: [0] * 11)
    total: float = 0.0

    def add(self, seconds: float) -> None:
        self.counts[bisect_left(self.bounds, seconds)] += 1
        self.total += seconds


def check_period(seconds: float) -> float:
    if seconds and not SHORTEST_SLOT <= seconds <= LONGEST_SLOT:
        raise InputError(
            f"a slot of {format_duration(seconds)} cannot be paced; give a duration from "
            f"{format_duration(SHORTEST_SLOT)} to {format_duration(LONGEST_SLOT)}, "
            "or 0 for full speed"
        )
    return seconds


def _periodic_timer(start_ns: int, period_ns: int) -> int | None:
    """A Linux timerfd that is readable at each slot's start, or None where there is none.

    The event loop's own timers round up to a millisecond, which is a whole slot for some users.
    """
    if sys.platform != "linux":
        return None
    libc = ctypes.CDLL(None)
    timer: int = libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
    if timer < 0:
        return None
    interval_and_start = (ctypes.c_long * 4)(*divmod(period_ns, _NANO), *divmod(start_ns, _NANO))
    absolute = 1
    if libc.timerfd_settime(timer, absolute, interval_and_start, None) < 0:
        os.close(timer)
        return None
    return timer


class SlotClock:
    """Tick n is at the time of entry plus n periods."""

    def __init__(self, period: float) -> None:
        self._period_ns = round(check_period(period) * _NANO)
        self._waiter: asyncio.Future[None] | None = None

    def __enter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        self._start_ns = time.monotonic_ns()
        self._timer = _periodic_timer(self._start_ns, self._period_ns)
        if self._timer is not None:
            self._loop.add_reader(self._timer, self._on_tick, self._timer)
        return self

    def __exit__(self, *_: object) -> None:
        if self._timer is not None:
            self._loop.remove_reader(self._timer)
            os.close(self._timer)

    def _on_tick(self, timer: int) -> None:
        with contextlib.suppress(BlockingIOError):
            os.read(timer, 8)
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)

    def current(self) -> int:
        """The last tick that has passed."""
        return (time.monotonic_ns() - self._start_ns) // self._period_ns

    def time_of(self, tick: int) -> float:
        """On the clock of `time.monotonic` and of the event loop."""
        return (self._start_ns + tick * self._period_ns) / _NANO

    async def wait(self, tick: int) -> None:
        """Return at the tick, never before. It always suspends, so a late loop starves nothing."""
        if self.current() >= tick:
            await asyncio.sleep(0)
        while self.current() < tick:
            if self._timer is None:
                await asyncio.sleep(self.time_of(tick) - time.monotonic())
            else:
                self._waiter = self._loop.create_future()
                await self._waiter
