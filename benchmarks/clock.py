"""The slot clock's lateness at 1 ms, beside asyncio's own timers."""

import asyncio
import statistics
import time
from collections.abc import Iterator

from benchmarks.harness import Row
from cradio.control.clock import SlotClock

PERIOD, TICKS, ROUNDS = 0.001, 1000, 5


async def _slot_clock() -> list[float]:
    late = []
    with SlotClock(PERIOD) as clock:
        for tick in range(1, TICKS):
            await clock.wait(tick)
            late.append(time.monotonic() - clock.time_of(tick))
    return late


async def _call_at() -> list[float]:
    loop, late = asyncio.get_running_loop(), []
    start = loop.time()
    for tick in range(1, TICKS):
        woken = loop.create_future()
        loop.call_at(start + tick * PERIOD, woken.set_result, None)
        await woken
        late.append(loop.time() - start - tick * PERIOD)
    return late


def rows() -> Iterator[Row]:
    ours, theirs, busy = [], [], 0.0
    for _ in range(ROUNDS):
        before = time.process_time()
        ours += asyncio.run(_slot_clock())
        busy += time.process_time() - before
        theirs += asyncio.run(_call_at())
    medians = [statistics.median(each) * 1e6 for each in (ours, theirs)]
    yield Row("Median lateness at 1 ms", medians[0], "us", medians[1], "asyncio call_at")
    yield Row("Ticks that came early", sum(late < 0 for late in ours), f"of {len(ours):,}")
    yield Row("The clock's load", 100 * busy / (ROUNDS * TICKS * PERIOD), "% of a core")
