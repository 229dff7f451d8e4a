"""Turns SIGINT and SIGTERM into the cancellation of one coroutine, and passes SIGHUP on."""

import asyncio
import gc
import os
import signal
import sys
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

_T = TypeVar("_T")


def run_until_stopped(
    work: Coroutine[Any, Any, _T], reload: Callable[[], None] = lambda: None
) -> _T | None:
    """The coroutine's result, or None if it was stopped and did not catch its cancellation.

    Later signals are ignored, so that an impatient Ctrl-C cannot cost the last checkpoint. Every
    step of closing down has a time limit.
    """
    # A thread that reads ahead or draws would otherwise keep the slot loop waiting for 5 ms.
    sys.setswitchinterval(0.0002)
    gc.freeze()  # a full collection of all that was imported would take several slots
    return asyncio.run(_until_stopped(work, reload))


async def _until_stopped(work: Coroutine[Any, Any, _T], reload: Callable[[], None]) -> _T | None:
    task = asyncio.create_task(work)
    stopped = False

    def stop() -> None:
        nonlocal stopped
        if not stopped:
            stopped = True
            task.cancel()

    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGINT, stop)
    loop.add_signal_handler(signal.SIGTERM, stop)
    # On a terminal SIGHUP means that the terminal has closed, unless under nohup. Elsewhere it asks
    # for a reload. One from logrotate is harmless, since unchanged settings change nothing.
    attached = os.isatty(2) and signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN
    loop.add_signal_handler(signal.SIGHUP, stop if attached else reload)
    await asyncio.wait([task])
    if not attached:  # closing the loop would restore the default action, which ends the process
        loop.remove_signal_handler(signal.SIGHUP)
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    if stopped:  # the summary is still to be printed
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.remove_signal_handler(number)
            signal.signal(number, signal.SIG_IGN)
    return None if stopped and task.cancelled() else task.result()
